"""Every option, in one table: its parser, default and help. -L and the docs come from here."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from nutbridge.errors import suggest
from nutbridge.protocols import PROTOCOLS

AUTO = "auto"
Q1_FAMILY = ("megatec", "voltronic-qs", "q1", "mustek")
_ESTIMATED = (*Q1_FAMILY, "hipulse")
_ADDRESSED = ("sentry", "hipulse")


class Option(NamedTuple):
    parse: Callable[[str], object] | None  # None for a flag
    help: str
    protocols: tuple[str, ...] = ()  # empty for all
    needs_restart: bool = False


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\+?[0-9]{1,9}", text) or not low <= int(text) <= high:
            raise ValueError(f"give a whole number from {low} to {high}")
        return int(text)

    return parse


def decimal(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        number = float(text) if re.fullmatch(r"[+-]?([0-9]*\.)?[0-9]+", text) else math.nan
        if not low <= number <= high:
            raise ValueError(f"give a number from {low:g} to {high:g}, with a point for decimals")
        return number

    return parse


def _one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(suggest(text, choices))
        return text.lower()

    return parse


def parse_port(text: str) -> str:
    if "://" not in text:
        if text.lower() == AUTO or text[:1] in ("", "'"):
            raise ValueError("give a device such as /dev/ttyUSB0; 'nutbridge scan' lists them")
        return os.path.abspath(text)
    try:
        url = urlsplit(text)
        if url.scheme in ("socket", "rfc2217") and url.hostname and url.port and not url.username:
            return url.geturl()
    except ValueError:
        pass
    raise ValueError("give a device, socket://host:port or rfc2217://host:port")


def _runtimecal(text: str) -> tuple[float, ...]:
    parts = text.split(",")
    if len(parts) == 4:
        t1, l1, t2, l2 = (decimal(1, 1_000_000)(part.strip()) for part in parts)
        if max(l1, l2) <= 100 and abs(l1 - l2) >= 1 and (t1 - t2) * (l1 - l2) < 0:
            return t1, l1, t2, l2
    raise ValueError(
        "give seconds,load,seconds,load without spaces, such as 240,100,720,50; "
        "the higher load must have the shorter time"
    )


def _commands(text: str) -> tuple[str, ...]:
    names = tuple(name.strip().lower() for name in text.split(","))
    if not all(names):
        raise ValueError("give command names joined by commas, without spaces")
    return names


def _version(text: str) -> int:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{2})h?", text, re.IGNORECASE)):
        raise ValueError("give the VER byte as two hex digits, such as 21")
    return int(match[1], 16)


def _value(parse: Callable[[str], object], default: object, help: str, **traits: Any) -> Any:
    return field(default=default, metadata={"option": Option(parse, help, **traits)})


def _flag(help: str, **traits: Any) -> Any:
    return field(default=False, metadata={"option": Option(None, help, **traits)})


@dataclass(frozen=True, eq=False, repr=False)
class Settings:
    port: str = _value(
        parse_port, None, "A device, socket://host:port or rfc2217://host:port", needs_restart=True
    )
    protocol: str = _value(
        _one_of(AUTO, *PROTOCOLS), AUTO, f"{', '.join(PROTOCOLS)} or auto", needs_restart=True
    )
    baud: int | None = _value(
        whole(300, 115200), None, "Line speed, if not the protocol's usual one", needs_restart=True
    )
    address: int | None = _value(
        whole(0, 254),
        None,
        "Sentry IDENT, 0-7 (usually 0), or Hipulse address, 1-254 (usually 1)",
        protocols=_ADDRESSED,
        needs_restart=True,
    )
    shared: bool = _flag(
        "Take turns on the port with other sections", protocols=_ADDRESSED, needs_restart=True
    )
    nolock: bool = _flag("Do not lock the port", needs_restart=True)
    cablepower: str = _value(
        _one_of("normal", "reverse", "both", "none"),
        "normal",
        "Lines that power the cable: normal (DTR), reverse (RTS), both or none",
        needs_restart=True,
    )
    pollinterval: float = _value(decimal(0.05, 3600), 0.5, "Seconds between status polls")
    staleafter: float = _value(decimal(1, 3600), 10, "Seconds without a status until data is stale")
    offdelay: int | None = _value(
        whole(0, 999_999), None, "Seconds from a shutdown command to the power cut (30 if unset)"
    )
    ondelay: int | None = _value(
        whole(0, 999_999), None, "Seconds from the power cut to the restart (180 if unset)"
    )
    stayoff: bool = _flag("Make -k run shutdown.stayoff")
    sdcommands: tuple[str, ...] = _value(
        _commands, (), "Commands for -k, joined by commas; the first success ends the list"
    )
    allow_killpower: bool = _flag("Accept driver.killpower without arming it first")
    ignorelb: bool = _flag("Raise LB from battery.charge.low or battery.runtime.low instead")
    ignoresab: bool = _flag("Never raise FSD when the UPS announces a power cut")
    report_cal: bool = _flag("Raise CAL during a battery test (unsafe with upsmon 2.8.0 and 2.8.1)")
    runtimecal: tuple[float, ...] = _value(
        _runtimecal, (), "seconds,load,seconds,load: two known runtimes", protocols=_ESTIMATED
    )
    chargetime: float = _value(
        decimal(1, 1_000_000), 43200, "Seconds to recharge from empty", protocols=_ESTIMATED
    )
    idleload: float = _value(
        decimal(0, 100), 10, "Least load percentage used for the runtime", protocols=_ESTIMATED
    )
    battery_voltage_reports_one_pack: bool = _flag(
        "The UPS gives the voltage of one block of several", protocols=Q1_FAMILY
    )
    norating: bool = _flag("Do not send the rating query F", protocols=Q1_FAMILY)
    novendor: bool = _flag("Do not send the identity query I or M", protocols=Q1_FAMILY)
    shutdown_method: str = _value(
        _one_of(AUTO, "keystrokes"), AUTO, "auto, or keystrokes alone", protocols=("sentry",)
    )
    delay_in_code6: bool = _flag("Put the shutdown delay in command 6", protocols=("sentry",))
    version: int | None = _value(
        _version, None, "VER byte in hex, if the unit does not tell it", protocols=("hipulse",)
    )
    gap: float = _value(decimal(0, 2), 0.1, "Seconds between requests", protocols=("hipulse",))
    parallel: bool = _flag(
        "The unit is part of a parallel system, if it does not say so", protocols=("hipulse",)
    )
    mapping: str | None = _value(str, None, "A TOML file laid over the built-in mapping")
    trace: str | None = _value(str, None, "Record the exchange in this file", needs_restart=True)
    tracesize: int = _value(
        whole(64, 16384), 1024, "Largest size of the trace, in KiB", needs_restart=True
    )
    user: str | None = _value(str, None, "Account to run as, if not NUT's", needs_restart=True)
    group: str | None = _value(str, None, "Group that owns the socket", needs_restart=True)
    debug_min: int = _value(whole(0, 99), 0, "Least debug level: 1 logs flags, 2 every byte")

    statepath: str | None = None
    defaults: Mapping[str, str] = field(default_factory=dict)
    overrides: Mapping[str, str] = field(default_factory=dict)

    def given(self, variable: str) -> str | None:
        """The user's own value for a NUT variable."""
        return self.overrides.get(variable, self.defaults.get(variable))


OPTIONS: dict[str, Option] = {
    each.name: each.metadata["option"] for each in fields(Settings) if each.metadata
}
