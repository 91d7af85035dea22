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
from nutbridge.text import excerpt

TIME_LIMIT = 30
_LISTING_TIME_LIMIT = 60
# Sent before each attempt, it closes a Sentry's text mode, where digits would press keys.
_HARMLESS_BYTE = b"\0"


class Unit(NamedTuple):
    protocol: str
    baud: int | None  # None where the speed is the serial server's business
    address: int | None

    def options(self) -> dict[str, str]:
        return {key: str(value) for key, value in self._asdict().items() if value is not None}

    def applied_to(self, settings: Settings) -> Settings:
        return replace(settings, protocol=self.protocol, baud=self.baud, address=self.address)


class _Attempt(NamedTuple):
    thorough: bool
    unusual: bool
    protocol: str
    baud: int


class NothingFound(NoReply):
    def __init__(self, heard: dict[tuple[str, int], bytes]) -> None:
        longest = max(heard.values(), key=len, default=b"")
        sample = f", but the line said {excerpt(longest, 80)}" if longest else ""
        super().__init__(f"no known UPS answers{sample}", b"".join(heard.values()))
        self.report = [
            f"{protocol}{f' at {baud} baud' if baud else ''}: "
            + (excerpt(data, 80) if data else "silence")
            for (protocol, baud), data in heard.items()
        ]


def find_units(
    line: Line, settings: Settings, every: bool = False, others_within: float = _LISTING_TIME_LIMIT
) -> list[Unit]:
    """The first unit that answers or, with `every`, all that share its protocol and speed."""
    heard: dict[tuple[str, int], bytes] = {}
    units: dict[Unit, None] = {}
    with suppress(TooLate), line.within(_LISTING_TIME_LIMIT if every else TIME_LIMIT):
        for attempt in _attempts(settings):
            for unit in _probe(line, settings, attempt):
                units[unit] = None
                if not every:
                    return [unit]
            if units:
                line.end_within(others_within)
                if not attempt.thorough and device_class(attempt.protocol).addresses:
                    for unit in _probe(line, settings, attempt._replace(thorough=True)):
                        units[unit] = None
                break
            key = attempt.protocol, 0 if line.carrier.is_usb else attempt.baud
            heard[key] = heard.get(key) or line.heard
    if not units:
        raise NothingFound(heard)
    return sorted(units, key=lambda unit: unit.address or 0)


def _speed_is_ours(settings: Settings) -> bool:
    return not settings.port.startswith("socket://") and settings.port != AUTO


def _attempts(settings: Settings) -> list[_Attempt]:
    """Usual speeds and addresses first, then other speeds, then other addresses."""
    attempts = []
    for protocol in DETECTABLE:
        device = device_class(protocol)
        if settings.address not in (None, *device.addresses) or (
            settings.port == AUTO and not device.works_over_usb
        ):
            continue
        rates = device.baud_rates if _speed_is_ours(settings) else device.baud_rates[:1]
        attempts += [
            _Attempt(thorough, rank > 0, protocol, baud)
            for thorough in (False, True)
            for rank, baud in enumerate([settings.baud] if settings.baud else rates)
        ]
    return sorted(attempts, key=lambda attempt: (attempt.thorough, attempt.unusual))


def _probe(line: Line, settings: Settings, attempt: _Attempt) -> Iterator[Unit]:
    line.open(attempt.baud)
    if not line.carrier.is_usb:
        with line.turn():
            line.send(_HARMLESS_BYTE)
            line.settle()
    baud = attempt.baud if _speed_is_ours(settings) else settings.baud
    device = device_class(attempt.protocol)(line, settings)
    for address in device.probe(attempt.thorough):
        dialects = (
            name
            for name in dialects_of(attempt.protocol)
            if not device.rules_out(name) and device_class(name)(line, settings).recognises()
        )
        yield Unit(next(dialects, attempt.protocol), baud, address)
