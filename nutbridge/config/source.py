"""From ups.conf and the command line to checked settings."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nutbridge import protocols
from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.errors import ConfigError, OptionError, suggest
from nutbridge.logs import log
from nutbridge.nut import conf, paths
from nutbridge.nut.words import Line
from nutbridge.options import AUTO, decimal, whole
from nutbridge.protocols.options import DEFAULT_SHUTDOWN, DELAY_VARIABLES
from nutbridge.state.mapping import Mapping, check_variable_name, load_mapping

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


class _Entry(NamedTuple):
    place: str
    key: str
    value: str | None


class Config(NamedTuple):
    name: str
    settings: Settings
    mapping: Mapping | None = None  # None until the protocol is known

    @property
    def socket_path(self) -> Path:
        return paths.socket_path(self.name, self.settings.statepath)

    @property
    def pid_path(self) -> Path:
        return paths.pid_path(self.name, self.settings.statepath)


class Source(NamedTuple):
    """Where one driver's settings come from, so that a reload can read them again."""

    name: str
    options: tuple[str, ...] = ()  # key or key=value; these win
    use_ups_conf: bool = True

    def load(self) -> Config:
        if not re.fullmatch(r"[!-.0-~]+", self.name):
            raise ConfigError(f"'{self.name}' cannot name a UPS; use letters, digits, - and _")
        entries = list(_from_ups_conf(self.name)) if self.use_ups_conf else []
        for option in self.options:
            key, equals, value = option.partition("=")
            entries.append(_Entry("command line", key, value if equals else None))
        places = {entry.key.lower(): entry.place for entry in entries}
        try:
            return _checked(self.name, _settings(entries))
        except OptionError as error:
            whole_section = f"{paths.config_dir() / 'ups.conf'}: [{self.name}]"
            fallback = whole_section if self.use_ups_conf else "command line"
            raise ConfigError(f"{places.get(error.option, fallback)}: {error}") from None

    def locate(self) -> Config:
        """Just enough to reach the running driver, even if ups.conf is broken by now."""
        statepath = None
        with suppress(ConfigError):
            sections = conf.read(paths.config_dir() / "ups.conf") if self.use_ups_conf else {}
            lines = sections.get(conf.GLOBAL, []) + sections.get(self.name, [])
            statepath = conf.value(lines, "statepath")
        return Config(self.name, Settings(statepath=statepath))


def our_sections(sections: conf.Sections) -> list[str]:
    drivers = {name: conf.value(lines, "driver") for name, lines in sections.items() if name}
    return [name for name, driver in drivers.items() if Path(driver or "").name == paths.DRIVER]


def choose_section(name: str | None) -> str:
    """The section that a subcommand means when it is given none."""
    if name:
        return name
    path = paths.config_dir() / "ups.conf"
    match our_sections(conf.read(path)):
        case [only]:
            return only
        case []:
            raise ConfigError(f"{path} has no 'driver = nutbridge'; run 'nutbridge setup'")
        case several:
            raise ConfigError(f"name one of the sections: {', '.join(several)}")


def _from_ups_conf(name: str) -> Iterator[_Entry]:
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


def _entry(place: str, line: Line) -> _Entry | None:
    key, *rest = line.words
    if line.problem:
        raise ConfigError(f"{place}: {line.problem}")
    if key.lower() in ("driver", "port") and not key.islower():
        raise ConfigError(f"{place}: upsd knows '{key}' in lower case only; write '{key.lower()}'")
    if rest and rest[0] != "=":
        raise ConfigError(f"{place}: '=' is missing; write '{key.rstrip(':')} = {rest[0]}'")
    if key.lower() not in IGNORED:
        if line.lost_characters:
            log.warning("%s: NUT drops characters outside ASCII, and this line has some", place)
        if len(rest) == 1:
            log.warning("%s: '%s' has no value, so NUT skips the line", place, key)
        if len(rest) > 2 and key.lower() in OPTIONS:
            raise ConfigError(
                f"{place}: {key} takes one word, and NUT would keep only '{rest[1]}'; "
                "remove the rest, or put the value in double quotes"
            )
        if len(rest) > 2:
            log.warning("%s: NUT keeps only '%s'; put the value in double quotes", place, rest[1])
    return None if len(rest) == 1 else _Entry(place, key, rest[1] if rest else None)


def _settings(entries: list[_Entry]) -> Settings:
    values: dict[str, Any] = {"defaults": {}, "overrides": {}}
    for entry in entries:
        try:
            _take(entry, values)
        except ValueError as error:
            shown = entry.key if entry.value is None else f"{entry.key} = {entry.value}"
            raise ConfigError(f"{entry.place}: {shown}: {error}") from None
    settings = Settings(**values)
    if not settings.port:
        raise OptionError("port", "is missing; add a line such as 'port = /dev/ttyUSB0'")
    for key in values.keys() & OPTIONS.keys():
        fitting = OPTIONS[key].protocols
        if fitting and settings.protocol not in (AUTO, *fitting):
            raise OptionError(key, f"applies to {', '.join(fitting)} only; remove it")
    for variable, key in DELAY_VARIABLES.items():
        given = settings.given(variable)
        if given and (key not in values or variable in settings.overrides):
            values[key] = int(given)
    return Settings(**values)


def _take(entry: _Entry, values: dict[str, Any]) -> None:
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


def _checked(name: str, settings: Settings) -> Config:
    if settings.trace:
        settings = replace(
            settings, trace=str(paths.state_dir(settings.statepath) / settings.trace)
        )
    low, high = settings.given("battery.voltage.low"), settings.given("battery.voltage.high")
    if low and high and float(low) >= float(high):
        raise OptionError("default.battery.voltage.low", "must be below battery.voltage.high")
    if settings.protocol != AUTO:
        return for_protocol(name, settings)
    for key in ("shared", "mapping"):
        if getattr(settings, key):
            raise OptionError(key, "needs a 'protocol' line; 'nutbridge scan' finds it")
    for protocol in protocols.DETECTABLE:  # read now: they may be out of reach without root
        load_mapping(protocols.device_class(protocol).mapping_name)
    return Config(name, settings)


def for_protocol(name: str, settings: Settings) -> Config:
    """The checks that need the protocol."""
    device = protocols.device_class(settings.protocol)
    overlay = paths.config_dir() / settings.mapping if settings.mapping else None
    mapping = load_mapping(device.mapping_name, overlay)
    device.check(settings)
    if settings.sdcommands and not mapping.commands:
        raise OptionError("sdcommands", f"{settings.protocol} has no commands; remove it")
    for command in settings.sdcommands:
        if command not in (*mapping.commands, DEFAULT_SHUTDOWN):
            raise OptionError("sdcommands", f"no '{command}'; {suggest(command, mapping.commands)}")
    has_runtime = "battery.runtime" in mapping.variables or settings.runtimecal
    has_runtime_low = "battery.runtime.low" in (
        *mapping.variables,
        *settings.defaults,
        *settings.overrides,
    )
    if settings.ignorelb and not (
        settings.given("battery.charge.low") or (has_runtime and has_runtime_low)
    ):
        raise OptionError(
            "ignorelb",
            "needs a threshold: add 'override.battery.charge.low = 30', "
            "or override.battery.runtime.low with runtimecal",
        )
    return Config(name, settings, mapping)
