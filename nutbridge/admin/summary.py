"""A UPS's variables as a person wants to read them."""

import re
import sys
from collections.abc import Iterator

from nutbridge.battery.estimator import CALIBRATED, CONFIGURED, FIRST_GUESS, LOWER_BOUND
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.variables import number
from nutbridge.state.battery_variables import (
    BASES,
    RUNTIME_SOURCE,
    SOURCE,
    SOURCES,
    runtime_is_lower_bound,
)
from nutbridge.state.status import ALARM_SEPARATOR

_STATES = {
    "FSD": "shutting down",
    "OL": "on mains",
    "OB": "on battery",
    "LB": "battery low",
    "HB": "battery high",
    "RB": "battery needs replacing",
    "CHRG": "charging",
    "DISCHRG": "discharging",
    "BYPASS": "on bypass",
    "CAL": "testing the battery",
    "OFF": "output off",
    "OVER": "overloaded",
    "TRIM": "lowering the mains voltage",
    "BOOST": "raising the mains voltage",
    "ALARM": "alarm",
    "WAIT": "waiting for data",
}
_TO_NEUTRAL, _BETWEEN, _LINES = (
    ("L1-N", "L2-N", "L3-N"),
    ("L1-L2", "L2-L3", "L3-L1"),
    ("L1", "L2", "L3"),
)
_ROWS = (
    ("Input V", "input.{}.voltage", _TO_NEUTRAL),
    ("Input V, L-L", "input.{}.voltage", _BETWEEN),
    ("Input A", "input.{}.current", _LINES),
    ("Bypass V", "input.bypass.{}.voltage", _TO_NEUTRAL),
    ("Output V", "output.{}.voltage", _TO_NEUTRAL),
    ("Output A", "output.{}.current", _LINES),
    ("Output W", "output.{}.realpower", _LINES),
    ("Load %", "output.{}.power.percent", _LINES),
)
_BAR_WIDTH = 20
_ORIGINS = {
    FIRST_GUESS: "a first guess",
    LOWER_BOUND: "a lower bound",
    CALIBRATED: "calibrated",
    CONFIGURED: "estimated by your settings",
}

Variables = dict[str, str]


def state(variables: Variables) -> str:
    words = sorted(variables.get("ups.status", "").split(), key=lambda word: word == "ALARM")
    return ", ".join(_STATES.get(word, word) for word in words) or "unknown"


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 100:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def is_plain_terminal() -> bool:
    return not sys.stdout.isatty() or "utf" not in sys.stdout.encoding.lower()


def alarms(variables: Variables) -> list[str]:
    """All of them, even if ups.alarm had to leave some out."""
    numbered = [
        (int(match[1]), text)
        for name, text in variables.items()
        if (match := re.fullmatch(r"experimental\.alarm\.(\d{1,4})", name))
    ]
    joined = variables.get("ups.alarm", "").split(ALARM_SEPARATOR)
    return [text for _, text in sorted(numbered)] or [text for text in joined if text]


def origin_of_figures(variables: Variables) -> str | None:
    """Where the charge and the runtime come from, if it is nutbridge that gives them."""
    origins: dict[str, list[str]] = {}
    for name, source in SOURCES.items():
        if name not in variables or variables.get("driver.name") != DRIVER:
            continue
        if variables.get(f"driver.parameter.override.{name}") == variables[name]:
            origin = "from ups.conf"
        elif source in variables:
            origin = _ORIGINS.get(variables.get(BASES[name], ""), "estimated")
        elif variables.get(f"driver.parameter.default.{name}") == variables[name]:
            origin = "from ups.conf"
        else:
            origin = "the unit's own"
        origins.setdefault(origin, []).append(name.removeprefix("battery."))
    parts = [
        f"the {' and '.join(names)} {'are' if len(names) > 1 else 'is'} {origin}"
        for origin, names in origins.items()
    ]
    return "; ".join(parts) or None


def lines(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    yield from _overview(title, variables, plain)
    if origin := origin_of_figures(variables):
        yield f"Figures  {origin}"
    for domain in ("input", "output", "battery"):
        units = (("voltage", "V"), ("frequency", "Hz"))
        parts = [f"{v} {unit}" for spec, unit in units if (v := variables.get(f"{domain}.{spec}"))]
        if parts:
            yield f"{domain.capitalize():9}{', '.join(parts)}"
    yield from _phase_table(variables)
    for index, text in enumerate(alarms(variables) or ["none"]):
        yield f"{'' if index else 'Alarms':9}{text}"


def few_lines(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    yield from _overview(title, variables, plain)
    for label, pattern, contexts in _ROWS:
        cells = [variables.get(pattern.format(context), "-") for context in contexts]
        if label in ("Input V", "Input V, L-L", "Output V", "Load %") and set(cells) != {"-"}:
            yield f"{label:8} {' / '.join(cells)}"
    yield f"Alarms   {ALARM_SEPARATOR.join(alarms(variables)) or 'none'}"


def one_row(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    charge, load = (variables.get(name, "-") for name in ("battery.charge", "ups.load"))
    yield f"{title:28} {variables.get('ups.status', ''):20} charge {charge}%, load {load}%"


def _overview(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    model = " ".join(filter(None, map(variables.get, ("device.mfr", "device.model"))))
    yield f"{title}  {model}".rstrip()
    yield f"State    {state(variables)} ({variables.get('ups.status', '')})"
    estimated = " (estimate)" * (SOURCE in variables)
    for label, name, remark in (("Charge", "battery.charge", estimated), ("Load", "ups.load", "")):
        if (percent := number(variables, name)) is not None:
            filled = round(min(max(percent, 0), 100) / 100 * _BAR_WIDTH)
            full, empty = "#." if plain else "█░"
            yield f"{label:9}[{full * filled:{empty}<{_BAR_WIDTH}}] {percent:.0f}%{remark}"
    if (runtime := number(variables, "battery.runtime")) is not None:
        remark = " (estimate)" if RUNTIME_SOURCE in variables else ""
        if runtime_is_lower_bound(variables):
            remark = " or more"
        yield f"Runtime  {duration(runtime)}{remark}"


def _phase_table(variables: Variables) -> Iterator[str]:
    rows = {
        label: [variables.get(pattern.format(context), "-") for context in contexts]
        for label, pattern, contexts in _ROWS
    }
    if rows := {label: cells for label, cells in rows.items() if set(cells) != {"-"}}:
        yield ""
        for label, cells in ({"": list(_LINES)} | rows).items():
            yield f"{label:13}" + "".join(f"{cell:>9}" for cell in cells)
        yield ""
