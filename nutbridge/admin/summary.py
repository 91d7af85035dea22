"""A UPS's variables as a person wants to read them."""

import re
import sys
from collections.abc import Iterator

from nutbridge.battery.estimator import CALIBRATED, CONFIGURED, FIRST_GUESS, LOWER_BOUND
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.variables import Variables, number, status_words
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
_TO_NEUTRAL = ("L1-N", "L2-N", "L3-N")
_BETWEEN = ("L1-L2", "L2-L3", "L3-L1")
_LINES = ("L1", "L2", "L3")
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
_MAIN_ROWS = ("Input V", "Input V, L-L", "Output V", "Load %")
_BAR_WIDTH = 20
_ORIGINS = {
    FIRST_GUESS: "a first guess",
    LOWER_BOUND: "a lower bound",
    CALIBRATED: "calibrated",
    CONFIGURED: "estimated by your settings",
}


def state(variables: Variables) -> str:
    words = status_words(variables)
    words.sort(key=lambda word: word == "ALARM")  # NUT puts it first, and it reads better last
    return ", ".join(_STATES.get(word, word) for word in words) or "unknown"


def make_and_model(variables: Variables) -> str:
    return " ".join(filter(None, map(variables.get, ("device.mfr", "device.model"))))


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
    if variables.get("driver.name") != DRIVER:
        return None
    by_origin: dict[str, list[str]] = {}
    for name in SOURCES:
        if name in variables:
            by_origin.setdefault(_origin(variables, name), []).append(name.removeprefix("battery."))
    parts = [
        f"the {' and '.join(names)} {'are' if len(names) > 1 else 'is'} {origin}"
        for origin, names in by_origin.items()
    ]
    return "; ".join(parts) or None


def _origin(variables: Variables, name: str) -> str:
    if variables.get(f"driver.parameter.override.{name}") == variables[name]:
        return "from ups.conf"
    if SOURCES[name] in variables:
        return _ORIGINS.get(variables.get(BASES[name], ""), "estimated")
    if variables.get(f"driver.parameter.default.{name}") == variables[name]:
        return "from ups.conf"
    return "the unit's own"


def lines(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    yield from _overview(title, variables, plain)
    if origin := origin_of_figures(variables):
        yield f"Figures  {origin}"
    for domain in ("input", "output", "battery"):
        parts = []
        if volts := variables.get(f"{domain}.voltage"):
            parts.append(f"{volts} V")
        if hertz := variables.get(f"{domain}.frequency"):
            parts.append(f"{hertz} Hz")
        if parts:
            yield f"{domain.capitalize():9}{', '.join(parts)}"
    yield from _phase_table(variables)
    first, *others = alarms(variables) or ["none"]
    yield f"Alarms   {first}"
    for text in others:
        yield f"         {text}"


def few_lines(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    yield from _overview(title, variables, plain)
    for label, cells in _phase_rows(variables).items():
        if label in _MAIN_ROWS:
            yield f"{label:8} {' / '.join(cells)}"
    yield f"Alarms   {ALARM_SEPARATOR.join(alarms(variables)) or 'none'}"


def one_row(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    charge, load = (variables.get(name, "-") for name in ("battery.charge", "ups.load"))
    yield f"{title:28} {variables.get('ups.status', ''):20} charge {charge}%, load {load}%"


def _overview(title: str, variables: Variables, plain: bool) -> Iterator[str]:
    yield f"{title}  {make_and_model(variables)}".rstrip()
    yield f"State    {state(variables)} ({variables.get('ups.status', '')})"
    if (charge := number(variables, "battery.charge")) is not None:
        remark = " (estimate)" if SOURCE in variables else ""
        yield f"Charge   {_bar(charge, plain)}{remark}"
    if (load := number(variables, "ups.load")) is not None:
        yield f"Load     {_bar(load, plain)}"
    if (runtime := number(variables, "battery.runtime")) is not None:
        remark = " (estimate)" if RUNTIME_SOURCE in variables else ""
        if runtime_is_lower_bound(variables):
            remark = " or more"
        yield f"Runtime  {duration(runtime)}{remark}"


def _bar(percent: float, plain: bool) -> str:
    full, empty = ("#", ".") if plain else ("█", "░")
    filled = round(min(max(percent, 0), 100) / 100 * _BAR_WIDTH)
    return f"[{(full * filled).ljust(_BAR_WIDTH, empty)}] {percent:.0f}%"


def _phase_rows(variables: Variables) -> dict[str, list[str]]:
    """Those with a value for at least one phase."""
    rows = {}
    for label, pattern, contexts in _ROWS:
        cells = [variables.get(pattern.format(context), "-") for context in contexts]
        if set(cells) != {"-"}:
            rows[label] = cells
    return rows


def _phase_table(variables: Variables) -> Iterator[str]:
    if rows := _phase_rows(variables):
        heading = {"": list(_LINES)}
        yield ""
        for label, cells in (heading | rows).items():
            yield f"{label:13}" + "".join(f"{cell:>9}" for cell in cells)
        yield ""
