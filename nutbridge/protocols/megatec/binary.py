"""Voltronic's binary QS, which standby units speak: P has ten fields, and T adds the ratings."""

import re
from typing import ClassVar, NamedTuple

from nutbridge.protocols.device import Action
from nutbridge.protocols.megatec.conversation import QUERY_PATIENCE
from nutbridge.protocols.megatec.device import QFamily, VoltronicQs
from nutbridge.protocols.megatec.frames import LONGEST_ON_DELAY, Status
from nutbridge.protocols.reading import Value

_WIDTHS = (2, 1, 2, 1, 1, 2, 3, 1, 1, 1, 1)  # in bytes: _Measurements, the status, the rating
_FIELDS_OF_P, _FIELDS_OF_T = 10, 11
_REPLY_LENGTH = 27
_ESCAPES = {
    b"(\0": b"\r",
    b"(\1": b"\x11",
    b"(\2": b"\x13",
    b"(\3": b"\n",
    b"(\4": b" ",
    b"((": b"(",
}
_MAINS_DIVISOR, _BATTERY_DIVISOR = 13056, 510  # from a count times its scale to volts
_HIGHEST_HERTZ = 99.9

# The parts of T's rating byte.
_SIXTY_HERTZ_BIT = 0b1000_0000
_BATTERY_MASK, _BATTERY_SHIFT = 0b0110_0000, 5
_OUTPUT_MASK = 0b0000_0111
_BATTERY_VOLTS = {0: 12.0, 1: 24.0, 2: 36.0, 3: 48.0}
_OUTPUT_VOLTS = {0: 110.0, 1: 120.0, 2: 220.0, 3: 230.0, 4: 240.0}


class _Measurements(NamedTuple):
    input_count: int
    input_scale: int
    output_count: int
    output_scale: int
    load_percent: int
    ticks_per_cycle: int
    ticks_per_second: int
    battery_count: int
    battery_scale: int


def parse(line: bytes) -> tuple[Status, dict[str, Value]] | None:
    """The status, and what else the reply tells."""
    numbers = _numbers(line)
    if numbers is None:
        return None
    details: dict[str, Value] = {"dialect": "P"}
    if len(numbers) == _FIELDS_OF_T:
        details = {"dialect": "T", **_ratings(numbers.pop())}
    *measurements, status_byte = numbers
    if not any(measurements):  # a unit with nothing to say sends zeros, which would read as OL
        return None
    return _status(_Measurements._make(measurements), status_byte), details


def _numbers(line: bytes) -> list[int] | None:
    _, _, body = line.partition(b"#")
    parts = body.split(b" ")
    if len(parts) not in (_FIELDS_OF_P, _FIELDS_OF_T):
        return None
    numbers = []
    for part, width in zip(parts, _WIDTHS, strict=False):
        field = _unescape(part, width)
        if len(field) != width:
            return None
        numbers.append(int.from_bytes(field))
    return numbers


def _unescape(field: bytes, width: int) -> bytes:
    """An escape is also possible data, so only as many are undone as the length calls for."""
    for escapes in (rb"\([\0-\4]", rb"\(\("):
        if (excess := len(field) - width) > 0:
            field = re.sub(escapes, lambda escape: _ESCAPES[escape.group()], field, count=excess)
    return field


def _status(raw: _Measurements, status_byte: int) -> Status:
    volts_in = raw.input_count * raw.input_scale / _MAINS_DIVISOR
    volts_out = raw.output_count * raw.output_scale / _MAINS_DIVISOR
    battery_volts = raw.battery_count * raw.battery_scale / _BATTERY_DIVISOR
    load = float(raw.load_percent)
    hertz = 0.0
    if raw.ticks_per_cycle:
        hertz = min(raw.ticks_per_second / raw.ticks_per_cycle, _HIGHEST_HERTZ)
    fault_volts = celsius = None  # this dialect gives neither
    bits = [digit == "1" for digit in f"{status_byte:08b}"]  # in the order of Q1
    return Status._make(
        [volts_in, fault_volts, volts_out, load, hertz, battery_volts, celsius, *bits]
    )


def _ratings(rating_byte: int) -> dict[str, Value]:
    return {
        "rated_frequency": 60.0 if rating_byte & _SIXTY_HERTZ_BIT else 50.0,
        "rated_battery_voltage": _BATTERY_VOLTS[(rating_byte & _BATTERY_MASK) >> _BATTERY_SHIFT],
        "rated_voltage": _OUTPUT_VOLTS.get(rating_byte & _OUTPUT_MASK),
    }


class VoltronicQsHex(QFamily):
    mapping_name = "voltronic-qs-hex"
    detail_queries = ()
    restarts_with_mains = False
    plain_commands = VoltronicQs.plain_commands
    longest_delays: ClassVar[dict[str, int]] = {"offdelay": 9 * 60, "ondelay": LONGEST_ON_DELAY}

    def forget(self) -> None:
        super().forget()
        self._latest_details: dict[str, Value] = {}
        self._trusted_details: dict[str, Value] = {}

    def _ask_status(self, patience: float = QUERY_PATIENCE) -> Status:
        status, details = self._talk.ask(b"QS", parse, _REPLY_LENGTH, patience)
        # A change needs two replies that agree, since one wrong bit would double the battery.
        if details == self._latest_details or not self._trusted_details:
            self._trusted_details = details
        self._latest_details = details
        return status

    def _values(self, status: Status) -> dict[str, Value]:
        return super()._values(status) | self._trusted_details

    def actions(self) -> dict[str, Action]:
        actions = super().actions()
        if self._trusted_details.get("dialect") != "T":
            actions.pop("quick_test", None)
        return actions
