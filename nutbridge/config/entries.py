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
_MEANING_USB = {"subdriver", "langid_fix", *PATTERNS} - {"device"}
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


def _is_own_value(key: str) -> bool:
    return key.lower().startswith(("default.", "override."))


def _entry(place: str, line: Line) -> Entry | None:
    key, *rest = line.words
    name = key.lower()
    if problem := _problem(line):
        return Entry(place, key, None, problem)
    if rest and rest[0] != "=":
        log.warning("%s: NUT skips a line with no '='; write '%s = %s'", place, key, rest[0])
        return None
    if name not in IGNORED:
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
    known = key.lower() in (*OPTIONS, *IGNORED, *_WITHOUT_EFFECT) or _is_own_value(key)
    if rest and rest[0] != "=" and not known:
        hint = suggest(key, OPTIONS, "write KEY = VALUE")
        return f"'{key}' is no option, and '=' is missing; {hint}"
    if len(rest) > 2 and rest[0] == "=" and key.lower() in OPTIONS:
        return (
            f"{key} takes one word, and NUT would keep only '{rest[1]}'; "
            "remove the rest, or put the value in double quotes"
        )
    return ""


def in_effect(entries: list[Entry]) -> list[Entry]:
    """Without those that a later line replaces or that do nothing, each with a warning."""
    kept: dict[str, Entry] = {}
    for entry in entries:
        key = entry.key.lower()
        if reason := "" if entry.problem else _why_idle(key, entry.value):
            log.warning("%s: %s has no effect: %s", entry.place, entry.key, reason)
            continue
        earlier = kept.pop(key, None)
        if earlier and key not in (*_GLOBAL_KEYS, *IGNORED) and entry.place != COMMAND_LINE:
            log.warning("%s: %s has no effect: a later line replaces it", earlier.place, key)
        kept[key] = entry
    port = kept.get("port")
    if port and port.value and port.value.lower() != AUTO:
        # blazer_usb wants a port and ignores it, so owners write any word.
        word = "/" not in port.value and not port.value.startswith(("tty", "'"))
        if kept.keys() & _MEANING_USB or (word and not os.path.lexists(port.value)):
            log.warning(
                "%s: port has no effect: the section is for USB; write 'port = auto'", port.place
            )
            kept["port"] = port._replace(value=AUTO)
    if (calibration := kept.get("runtimecal")) and (calibration.value or "").count(",") > 3:
        log.warning("%s: as in NUT, only the first four numbers count", calibration.place)
        first_four = ",".join((calibration.value or "").split(",")[:4])
        kept["runtimecal"] = calibration._replace(value=first_four)
    return list(kept.values())


def _why_idle(key: str, value: str | None) -> str:
    if key in _WITHOUT_EFFECT:
        return "only NUT's own drivers use it"
    if _is_own_value(key) and not (value or "").strip():
        return "it has no value"
    if (
        _is_own_value(key)
        and key.partition(".")[2] in DELAY_VARIABLES
        and re.fullmatch(r"-\d+", value or "")
    ):
        return "a delay cannot be negative; the flag 'stayoff' keeps the UPS off"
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
    elif value is None or not (value or key in PATTERNS):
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
