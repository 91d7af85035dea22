"""Finding the protocol, speed and address of whatever is on a line, with read-only requests."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from nutbridge.config.settings import Settings
from nutbridge.errors import NoReply
from nutbridge.link.exchange import Line, TooLate
from nutbridge.options import AUTO
from nutbridge.protocols import DETECTABLE, device_class, dialects_of
from nutbridge.protocols.device import Device
from nutbridge.text import excerpt

TIME_LIMIT = 30  # seconds
_LISTING_TIME_LIMIT = 60
_EXCERPT_BYTES = 80
_NO_BAUD = 0  # USB has no speed to report
# Sent before each attempt, it closes a Sentry's text mode, where digits would press keys.
_HARMLESS_BYTE = b"\0"


class Unit(NamedTuple):
    """A UPS that has answered, as the options that reach it."""

    protocol: str
    baud: int | None  # None where the speed is the serial server's business
    address: int | None

    def options(self) -> dict[str, str]:
        return {key: str(value) for key, value in self._asdict().items() if value is not None}

    def applied_to(self, settings: Settings) -> Settings:
        return replace(settings, protocol=self.protocol, baud=self.baud, address=self.address)


class _Attempt(NamedTuple):
    thorough: bool  # it tries the unusual addresses
    has_unusual_baud: bool
    protocol: str
    baud: int


class NothingFound(NoReply):
    def __init__(self, heard: dict[tuple[str, int], bytes]) -> None:
        longest = max(heard.values(), key=len, default=b"")
        sample = f", but the line said {excerpt(longest, _EXCERPT_BYTES)}" if longest else ""
        super().__init__(f"no known UPS answers{sample}", b"".join(heard.values()))
        self.report = [
            _report_line(protocol, baud, data) for (protocol, baud), data in heard.items()
        ]


def _report_line(protocol: str, baud: int, heard: bytes) -> str:
    tried = f"{protocol} at {baud} baud" if baud else protocol
    answer = excerpt(heard, _EXCERPT_BYTES) if heard else "silence"
    return f"{tried}: {answer}"


def find_units(
    line: Line, settings: Settings, every: bool = False, others_within: float = _LISTING_TIME_LIMIT
) -> list[Unit]:
    """The first unit that answers or, with `every`, all that share its protocol and speed."""
    heard: dict[tuple[str, int], bytes] = {}
    units: list[Unit] = []  # filled one by one, since the time may run out in a probe
    with suppress(TooLate), line.within(_LISTING_TIME_LIMIT if every else TIME_LIMIT):
        for attempt in _attempts(settings):
            for unit in _probe(line, settings, attempt):
                if not every:
                    return [unit]
                units.append(unit)
            if units:
                line.end_within(others_within)
                for unit in _probe_other_addresses(line, settings, attempt):
                    units.append(unit)
                break
            baud = _NO_BAUD if line.carrier.is_usb else attempt.baud
            if not heard.get((attempt.protocol, baud)):
                heard[attempt.protocol, baud] = line.heard
    if not units:
        raise NothingFound(heard)
    distinct = dict.fromkeys(units)
    return sorted(distinct, key=lambda unit: unit.address or 0)


def _speed_is_ours(settings: Settings) -> bool:
    return not settings.port.startswith("socket://") and settings.port != AUTO


def _attempts(settings: Settings) -> list[_Attempt]:
    """Usual speeds and addresses first, then other speeds, then other addresses."""
    attempts = []
    for protocol in DETECTABLE:
        device = device_class(protocol)
        if settings.address is not None and settings.address not in device.addresses:
            continue
        if settings.port == AUTO and not device.works_over_usb:
            continue
        usual_baud, *other_bauds = [settings.baud] if settings.baud else device.baud_rates
        for thorough in (False, True):
            attempts.append(_Attempt(thorough, False, protocol, usual_baud))
            if _speed_is_ours(settings):
                attempts += [_Attempt(thorough, True, protocol, baud) for baud in other_bauds]
    return sorted(attempts, key=lambda attempt: (attempt.thorough, attempt.has_unusual_baud))


def _probe(line: Line, settings: Settings, attempt: _Attempt) -> Iterator[Unit]:
    line.open(attempt.baud)
    if not line.carrier.is_usb:
        with line.turn():
            line.send(_HARMLESS_BYTE)
            line.settle()
    baud = attempt.baud if _speed_is_ours(settings) else settings.baud
    device = device_class(attempt.protocol)(line, settings)
    for address in device.probe(attempt.thorough):
        yield Unit(_dialect(device, attempt.protocol, line, settings), baud, address)


def _probe_other_addresses(line: Line, settings: Settings, attempt: _Attempt) -> Iterator[Unit]:
    if not attempt.thorough and device_class(attempt.protocol).addresses:
        yield from _probe(line, settings, attempt._replace(thorough=True))


def _dialect(device: Device, protocol: str, line: Line, settings: Settings) -> str:
    """The first dialect that recognises the unit, or else the protocol itself."""
    for name in dialects_of(protocol):
        if not device.rules_out(name) and device_class(name)(line, settings).recognises():
            return name
    return protocol
