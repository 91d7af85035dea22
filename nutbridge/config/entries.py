"""The lines of ups.conf as NUT reads them, and what each means as an option."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from nutbridge.config.settings import OPTIONS
from nutbridge.errors import ConfigError, suggest
from nutbridge.logs import log
from nutbridge.nut import conf, paths
from nutbridge.nut.words import Line
from nutbridge.options import decimal, whole
from nutbridge.protocols.options import DELAY_VARIABLES
from nutbridge.state.mapping import check_variable_name

# Meant for upsd, upsdrvctl or a stock driver, and harmless to us.
IGNORED = (
    *("driver", "desc", "sdorder", "sddelay", "maxstartdelay", "maxretry", "retrydelay"),
    *("synchronous", "pollfreq", "libusb_debug", "reconnect_max_tries", "reconnect_report_freq"),
)
NO_CHROOT = "chroot is not supported, since Python loads files as it runs; remove it"
_GLOBAL_KEYS = ("pollinterval", "user", "group", "debug_min", "statepath", "chroot")
_STOCK_FLAGS = ("ignorelb", "nolock", "allow_killpower")
_NUMERIC_VARIABLES = {
    "battery.charge.low": decimal(-1000, 100),
    "battery.runtime.low": decimal(-1_000_000, 1_000_000),
    "battery.packs": decimal(1, 1000),
    "battery.voltage.nominal": decimal(2, 2000),
    "battery.voltage.low": decimal(1, 2000),
    "battery.voltage.high": decimal(1, 2000),
    "input.voltage.nominal": decimal(1, 2000),
} | dict.fromkeys(DELAY_VARIABLES, whole(0, 999_999))


class Entry(NamedTuple):
    place: str
    key: str
    value: str | None
    problem: str = ""


class EntryError(ConfigError):
    def __init__(self, entry: Entry, problem: str) -> None:
        super().__init__(f"{entry.place}: {problem}")
        self.entry = entry


def from_ups_conf(name: str) -> Iterator[Entry]:
    path = paths.config_dir() / "ups.conf"
    sections = conf.read(path)
    if name not in sections:
        known = [section for section in sections if section]
        hint = suggest(name, known) if known else f"add a line [{name}], or run 'nutbridge setup'"
        raise ConfigError(f"{path} has no section [{name}]; {hint}")
    shared = [line for line in sections[conf.GLOBAL] if line.words[0].lower() in _GLOBAL_KEYS]
    for line in shared + sections[name]:
        if entry := _entry(f"{path}:{line.number}", line):
            yield entry


def _entry(place: str, line: Line) -> Entry | None:
    key, *rest = line.words
    if problem := _problem(line):
        return Entry(place, key, None, problem)
    if key.lower() not in IGNORED:
        if line.lost_characters:
            log.warning("%s: NUT drops characters outside ASCII, and this line has some", place)
        if len(rest) == 1:
            log.warning("%s: '%s' has no value, so NUT skips the line", place, key)
        if len(rest) > 2:
            log.warning("%s: NUT keeps only '%s'; put the value in double quotes", place, rest[1])
    return None if len(rest) == 1 else Entry(place, key, rest[1] if rest else None)


def _problem(line: Line) -> str:
    key, *rest = line.words
    if line.problem:
        return line.problem
    if key.lower() in ("driver", "port") and not key.islower():
        return f"upsd knows '{key}' in lower case only; write '{key.lower()}'"
    if rest and rest[0] != "=":
        return f"'=' is missing; write '{key.rstrip(':')} = {rest[0]}'"
    if len(rest) > 2 and key.lower() in OPTIONS:
        return (
            f"{key} takes one word, and NUT would keep only '{rest[1]}'; "
            "remove the rest, or put the value in double quotes"
        )
    return ""


def option_values(entries: list[Entry]) -> dict[str, Any]:
    values: dict[str, Any] = {"defaults": {}, "overrides": {}}
    for entry in entries:
        if entry.problem:
            raise EntryError(entry, entry.problem)
        try:
            _take(entry, values)
        except ValueError as error:
            shown = entry.key if entry.value is None else f"{entry.key} = {entry.value}"
            raise EntryError(entry, f"{shown}: {error}") from None
    return values


def _take(entry: Entry, values: dict[str, Any]) -> None:
    key, value = entry.key.lower(), entry.value
    kind, _, variable = key.partition(".")
    option = OPTIONS.get(key)
    if key in IGNORED:
        return
    if key == "chroot":
        raise ValueError(NO_CHROOT)
    if option and option.parse is None:
        if value is not None and value.lower() not in ("1", "yes", "true", "on"):
            if key not in _STOCK_FLAGS:
                raise ValueError("this is a flag; write its name alone, or remove the line")
            log.warning("%s: NUT switches %s on whatever its value", entry.place, key)
        values[key] = True
    elif not option and key != "statepath" and kind not in ("default", "override"):
        known = (*OPTIONS, *IGNORED)
        raise ValueError(f"unknown option; {suggest(key, known, 'nutbridge -L lists them all')}")
    elif not value:
        raise ValueError(f"needs a value; write '{key} = ...'")
    elif option and option.parse:
        values[key] = option.parse(value)
    elif key == "statepath":
        values[key] = value
    else:
        variable = re.sub(r"(?<=[.-])(l[123]|n)(?=[.-])", lambda part: part[0].upper(), variable)
        check_variable_name(variable)
        _NUMERIC_VARIABLES.get(variable, str)(value)
        values[f"{kind}s"][variable] = value
