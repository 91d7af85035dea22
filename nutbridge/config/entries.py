"""The lines of ups.conf as NUT reads them, and what each means as an option.

A line that a stock driver accepts or skips gets a warning at most. A typo is refused.
"""

import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from nutbridge.config.settings import OPTIONS
from nutbridge.errors import ConfigError, suggest
from nutbridge.link.options import PATTERNS
from nutbridge.logs import log
from nutbridge.nut import conf, paths
from nutbridge.nut.words import Line
from nutbridge.options import AUTO, decimal, whole
from nutbridge.protocols.options import DELAY_VARIABLES
from nutbridge.state.mapping import check_variable_name

# Meant for upsd, upsdrvctl or a stock driver, and harmless to us.
IGNORED = (
    *("driver", "desc", "sdorder", "sddelay", "maxstartdelay", "maxretry", "retrydelay"),
    *("synchronous", "pollfreq", "libusb_debug", "reconnect_max_tries", "reconnect_report_freq"),
    *("noscanlangid", "nowait"),
)
_READ_IN_LOWER_CASE_BY = {"driver": "upsd", "port": "upsd", "sdorder": "upsdrvctl"}
# These do something in nutdrv_qx, blazer or riello_ser, so their owner should hear that.
_WITHOUT_EFFECT = [
    "localcalculation",
    "usb_set_altinterface",
    "usb_config_index",
    "usb_hid_rep_index",
    "usb_hid_desc_index",
    "usb_hid_ep_in",
    "usb_hid_ep_out",
    "testing",
    "pins_shutdown_mode",
    "reset_to_default",
    "bypass_alarm",
    "battery_alarm",
    "auto_reboot",
    "battery_protection",
    "energy_saving",
    "cold_start",
    "bypass_not_allowed",
    "bypass_when_off",
    "alarm_control",
    "converter_mode",
    "eco_mode",
    "battery_open_status_check",
    "site_fault_detection",
    "advanced_eco_mode",
    "constant_phase_angle",
    "limited_runtime_on_battery",
    "max_bypass_volt",
    "min_bypass_volt",
    "max_bypass_freq",
    "min_bypass_freq",
    "work_range_type",
    "output_phase_angle",
    "battery_number",
    "battery_type",
    "bypass_forbidding",
    "nooutstats",
    "experimental.battery.ageing.factor",
    "experimental.battery.calibration.factor",
    # nutdrv_qx's masterguard
    "series",
    "slave_address",
    "input_fault_voltage",
    "number_of_battery_cells",
    "nominal_cell_voltage",
    "runtime_half",
    "runtime_full",
    "recharge_time",
    "output_voltages",
    *(f"fault_{number}" for number in range(1, 6)),
]
COMMAND_LINE = "command line"
NO_CHROOT = "chroot is not supported, since Python loads files as it runs; remove it"
_GLOBAL_KEYS = ("pollinterval", "user", "group", "debug_min", "statepath", "chroot")
_STOCK_FLAGS = ("ignorelb", "nolock", "allow_killpower")
_RUNTIMECAL_NUMBERS = 4
_USB_ONLY_KEYS = {"subdriver", "langid_fix", *PATTERNS} - {"device"}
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
    """One option as it was written, in ups.conf or on the command line."""

    place: str  # FILE:LINE, or COMMAND_LINE
    key: str
    value: str | None  # None if the key stands alone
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


def _is_own_value(key: str) -> bool:
    return key.lower().startswith(("default.", "override."))


def _entry(place: str, line: Line) -> Entry | None:
    """None for a line that NUT skips."""
    key, *rest = line.words
    if problem := _problem(line):
        return Entry(place, key, None, problem)
    if rest and rest[0] != "=":
        log.warning("%s: NUT skips a line with no '='; write '%s = %s'", place, key, rest[0])
        return None
    if key.lower() not in IGNORED:
        _warn_of_what_nut_drops(place, line)
    match rest:
        case []:
            return Entry(place, key, None)
        case ["=", value, *_]:
            return Entry(place, key, value)
        case _:
            return None


def _warn_of_what_nut_drops(place: str, line: Line) -> None:
    if line.lost_characters:
        log.warning("%s: NUT drops characters outside ASCII, and this line has some", place)
    match line.words:
        case [key, "="]:
            log.warning("%s: '%s' has no value, so NUT skips the line", place, key)
        case [_, "=", value, *surplus] if surplus:
            log.warning("%s: NUT keeps only '%s'; put the value in double quotes", place, value)


def _problem(line: Line) -> str:
    if line.problem:
        return line.problem
    key, *rest = line.words
    name = key.lower()
    if name in _READ_IN_LOWER_CASE_BY and not key.islower():
        return f"{_READ_IN_LOWER_CASE_BY[name]} knows '{key}' in lower case only; write '{name}'"
    known = name in (*OPTIONS, *IGNORED, *_WITHOUT_EFFECT) or _is_own_value(key)
    match rest:
        case [second, *_] if second != "=" and not known:
            hint = suggest(key, OPTIONS, "write KEY = VALUE")
            return f"'{key}' is no option, and '=' is missing; {hint}"
        case ["=", value, *surplus] if surplus and name in OPTIONS:
            return (
                f"{key} takes one word, and NUT would keep only '{value}'; "
                "remove the rest, or put the value in double quotes"
            )
    return ""


def in_effect(entries: list[Entry]) -> list[Entry]:
    """Without those that a later line replaces or that do nothing, each with a warning."""
    kept: dict[str, Entry] = {}
    for entry in entries:
        key = entry.key.lower()
        reason = _why_without_effect(key, entry.value)
        if reason and not entry.problem:
            log.warning("%s: %s has no effect: %s", entry.place, entry.key, reason)
            continue
        earlier = kept.pop(key, None)
        if earlier and key not in (*_GLOBAL_KEYS, *IGNORED) and entry.place != COMMAND_LINE:
            log.warning("%s: %s has no effect: a later line replaces it", earlier.place, key)
        kept[key] = entry
    if "port" in kept:
        has_usb_options = not _USB_ONLY_KEYS.isdisjoint(kept)
        kept["port"] = _auto_if_meant_for_usb(kept["port"], has_usb_options)
    if "runtimecal" in kept:
        kept["runtimecal"] = _without_surplus_numbers(kept["runtimecal"])
    return list(kept.values())


def _why_without_effect(key: str, value: str | None) -> str:
    if key in _WITHOUT_EFFECT:
        return "only NUT's own drivers use it"
    if not _is_own_value(key):
        return ""
    if value is None or not value.strip():
        return "it has no value"
    _, _, variable = key.partition(".")
    if variable in DELAY_VARIABLES and re.fullmatch(r"-\d+", value):
        return "a delay cannot be negative; the flag 'stayoff' keeps the UPS off"
    return ""


def _auto_if_meant_for_usb(port: Entry, has_usb_options: bool) -> Entry:
    """NUT's blazer_usb wants a port and ignores it, so owners write any word."""
    if not port.value or port.value.lower() == AUTO:
        return port
    is_mere_word = "/" not in port.value and not port.value.startswith(("tty", "'"))
    if has_usb_options or (is_mere_word and not os.path.lexists(port.value)):
        log.warning(
            "%s: port has no effect: the section is for USB; write 'port = auto'", port.place
        )
        return port._replace(value=AUTO)
    return port


def _without_surplus_numbers(runtimecal: Entry) -> Entry:
    numbers = (runtimecal.value or "").split(",")
    if len(numbers) <= _RUNTIMECAL_NUMBERS:
        return runtimecal
    log.warning("%s: as in NUT, only the first four numbers count", runtimecal.place)
    return runtimecal._replace(value=",".join(numbers[:_RUNTIMECAL_NUMBERS]))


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
    key = entry.key.lower()
    if key in IGNORED:
        return
    if key == "chroot":
        raise ValueError(NO_CHROOT)
    if key == "statepath":
        values[key] = _required_value(entry)
    elif key.partition(".")[0] in ("default", "override"):
        _take_own_value(entry, values)
    elif key not in OPTIONS:
        known = (*OPTIONS, *IGNORED)
        raise ValueError(f"unknown option; {suggest(key, known, 'nutbridge -L lists them all')}")
    elif parse := OPTIONS[key].parse:
        values[key] = parse(_required_value(entry))
    else:
        _check_flag(entry)
        values[key] = True


def _required_value(entry: Entry) -> str:
    key = entry.key.lower()
    if entry.value is None or (entry.value == "" and key not in PATTERNS):
        raise ValueError(f"needs a value; write '{key} = ...'")
    return entry.value


def _take_own_value(entry: Entry, values: dict[str, Any]) -> None:
    """A line default.VARIABLE or override.VARIABLE."""
    kind, _, variable = entry.key.lower().partition(".")
    variable, value = _with_capital_phases(variable), _required_value(entry)
    _check_own_value(variable, value)
    own_values = values["defaults"] if kind == "default" else values["overrides"]
    own_values[variable] = value


def _check_flag(entry: Entry) -> None:
    if entry.value is None or entry.value.lower() in ("1", "yes", "true", "on"):
        return
    key = entry.key.lower()
    if key not in _STOCK_FLAGS:
        raise ValueError("this is a flag; write its name alone, or remove the line")
    log.warning("%s: NUT switches %s on whatever its value", entry.place, key)


def _with_capital_phases(variable: str) -> str:
    """NUT's names are in lower case but for the phases, as in input.L1-N.voltage."""
    return re.sub(r"(?<=[.-])(l[123]|n)(?=[.-])", lambda phase: phase[0].upper(), variable)


def _check_own_value(variable: str, value: str) -> None:
    check_variable_name(variable)
    if parse := _NUMERIC_VARIABLES.get(variable):
        parse(value)
