"""From ups.conf and the command line to checked settings."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from nutbridge import protocols
from nutbridge.config.entries import (
    COMMAND_LINE,
    Entry,
    EntryError,
    from_ups_conf,
    in_effect,
    option_values,
)
from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.errors import ConfigError, OptionError, nearest, suggest
from nutbridge.link.options import PATTERNS
from nutbridge.logs import log
from nutbridge.nut import conf, paths
from nutbridge.nut.words import Line
from nutbridge.options import AUTO
from nutbridge.protocols.options import DEFAULT_SHUTDOWN, DELAY_VARIABLES
from nutbridge.state.mapping import Mapping, load_mapping

_SECTION_NAME = re.compile(r"[!-.0-~]+")  # printable ASCII, but no space and no slash
_WHICH_UPS = ("port", "address", *PATTERNS)
_TYPO_LIKENESS = 0.75  # from 0 to 1; a key this like an option may be a typo of it
_OTHER_DRIVERS_CUTS = ("shutdown.reboot", "shutdown.reboot.graceful", "load.off.delay")


class Config(NamedTuple):
    """One section of ups.conf, checked and ready for a driver."""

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
        return self._build(self._entries())

    def salvage(self) -> Config:
        """For the power cut: without the lines that are wrong, unless they say which UPS to cut."""
        entries = self._entries()
        while True:
            try:
                return self._build(entries)
            except EntryError as error:
                if _may_say_which_ups(error.entry.key):
                    raise ConfigError(f"{error}. Without it, another UPS might be cut") from None
                log.warning("%s. Going on without that line", error)
                entries.remove(error.entry)

    def _entries(self) -> list[Entry]:
        if not _SECTION_NAME.fullmatch(self.name):
            raise ConfigError(f"'{self.name}' cannot name a UPS; use letters, digits, - and _")
        entries = list(from_ups_conf(self.name)) if self.use_ups_conf else []
        for option in self.options:
            key, equals, value = option.partition("=")
            entries.append(Entry(COMMAND_LINE, key, value if equals else None))
        return in_effect(entries)

    def _build(self, entries: list[Entry]) -> Config:
        try:
            return _checked(self.name, _settings(entries))
        except OptionError as error:
            for entry in reversed(entries):
                if _option_of(entry.key) == _option_of(error.option):
                    raise EntryError(entry, str(error)) from None
            whole_section = f"{paths.config_dir() / 'ups.conf'}: [{self.name}]"
            place = whole_section if self.use_ups_conf else COMMAND_LINE
            raise ConfigError(f"{place}: {error}") from None

    def locate(self) -> Config:
        """Just enough to reach the running driver, even if ups.conf is broken by now."""
        statepath = None
        with suppress(ConfigError):
            sections = conf.read(paths.config_dir() / "ups.conf") if self.use_ups_conf else {}
            lines = sections.get(conf.GLOBAL, []) + sections.get(self.name, [])
            in_any_case = [_with_lower_key(line) for line in lines if "=" in line.words]
            statepath = conf.value(in_any_case, "statepath")
        for option in self.options:
            key, _, value = option.partition("=")
            if key.lower() == "statepath" and value:
                statepath = value
        return Config(self.name, Settings(statepath=statepath))


def _may_say_which_ups(key: str) -> bool:
    """It is such an option, or is more like one of them than like any other."""
    meant = nearest(key, OPTIONS, cutoff=_TYPO_LIKENESS) or key.lower()
    return meant in _WHICH_UPS


def _with_lower_key(line: Line) -> Line:
    key, *rest = line.words
    return line._replace(words=[key.lower(), *rest])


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


def _option_of(key: str) -> str:
    variable = re.sub(r"^(default|override)\.", "", key.lower())
    return DELAY_VARIABLES.get(variable, variable)


def _settings(entries: list[Entry]) -> Settings:
    values = option_values(entries)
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
    return Settings(**values, named=frozenset(values))


def _checked(name: str, settings: Settings) -> Config:
    if settings.trace:
        trace_path = paths.state_dir(settings.statepath) / settings.trace
        settings = replace(settings, trace=str(trace_path))
    low, high = settings.given("battery.voltage.low"), settings.given("battery.voltage.high")
    if low and high and float(low) >= float(high):
        raise OptionError("default.battery.voltage.low", "must be below battery.voltage.high")
    if settings.subdriver and not (settings.vendorid and settings.productid):
        raise OptionError("subdriver", "needs 'vendorid' and 'productid'; lsusb shows them")
    if settings.protocol != AUTO:
        return for_protocol(name, settings)
    for key in ("shared", "mapping"):
        if getattr(settings, key):
            raise OptionError(key, "needs a 'protocol' line; 'nutbridge scan' finds it")
    for protocol in protocols.PROTOCOLS:  # read now: they may be out of reach without root
        load_mapping(protocols.device_class(protocol).mapping_name)
    return Config(name, settings)


def for_protocol(name: str, settings: Settings) -> Config:
    """The checks that need the protocol."""
    device = protocols.device_class(settings.protocol)
    overlay = paths.config_dir() / settings.mapping if settings.mapping else None
    try:
        mapping = load_mapping(device.mapping_name, overlay)
    except ConfigError as error:
        raise OptionError("mapping", str(error)) from None
    device.check(settings)
    if settings.port == AUTO and not device.works_over_usb:
        raise OptionError(
            "port", f"{settings.protocol} needs a serial port; 'nutbridge scan' finds it"
        )
    _check_sdcommands(settings, mapping)
    if settings.ignorelb and not _has_low_battery_threshold(settings, mapping):
        raise OptionError(
            "ignorelb",
            "needs a threshold: add 'override.battery.charge.low = 30', "
            "or override.battery.runtime.low with runtimecal",
        )
    return Config(name, settings, mapping)


def _check_sdcommands(settings: Settings, mapping: Mapping) -> None:
    if settings.sdcommands and not mapping.commands:
        raise OptionError("sdcommands", f"{settings.protocol} has no commands; remove it")
    for command in settings.sdcommands:
        if command in (*mapping.commands, DEFAULT_SHUTDOWN):
            continue
        if command in _OTHER_DRIVERS_CUTS and len(settings.sdcommands) > 1:
            log.warning("sdcommands: %s has no effect: this protocol lacks it", command)
        else:
            raise OptionError("sdcommands", f"no '{command}'; {suggest(command, mapping.commands)}")


def _has_low_battery_threshold(settings: Settings, mapping: Mapping) -> bool:
    if settings.given("battery.charge.low"):
        return True
    has_runtime = mapping.promises("battery.runtime") or bool(settings.runtimecal)
    variables = (*mapping.variables, *settings.defaults, *settings.overrides)
    return has_runtime and "battery.runtime.low" in variables
