"""Q1 and QS replies as values, and commands as bytes. No I/O.

There is no checksum, so a status is held to its unit's layout: a lost or extra byte then spoils
the reply instead of shifting a digit or a status bit.
"""

import math
import re
from typing import NamedTuple

STATUS_LENGTH, RATING_LENGTH, IDENTITY_LENGTH = 47, 22, 39
SHORTEST_OFF_DELAY, LONGEST_ON_DELAY = 12, 9999 * 60  # seconds
TOGGLE_BEEPER = b"Q"
ACCEPTANCES = (b"ACK", b"(ACK", b"OK")
REFUSALS = (b"N", b"NAK", b"(NAK", b"#-1")
RESEND = b"@"
_LEAST_OUTPUT_VOLTS = 50  # an output that is off may read a few
_TENTH_OF_A_MINUTE = 6  # seconds
_NUMBERS_IN_STATUS = 7
_MAKER, _MODEL, _FIRMWARE = slice(0, 15), slice(16, 26), slice(27, None)  # the columns of I

_BITS = rb"[01]{2}[01\0]{6}"  # a NUL counts as 0, but never for mains or low battery
_STATUS = re.compile(
    rb"\((.{5}) (.{5}) (.{5}) (.{3}) (.{4}) (.{4}) (.{4}) (%s)\Z" % _BITS, re.DOTALL
)
_RATING = re.compile(rb"#(.{5}) (.{3}) (.{5}) (.{4})\Z", re.DOTALL)
_LOOSE_RATING = re.compile(rb"#([\d.-]+) +([\d.-]+) +([\d.-]+) +([\d.-]+).{0,8}\Z", re.DOTALL)
# Some units fill the columns of the maker and the model with one repeated character.
_IDENTITY = re.compile(
    rb"#(?P<text>.{15} .{1,22}|(?P<filler>.)(?P=filler){26}.{1,11})\Z", re.DOTALL
)
_NUMBER = re.compile(rb" *-?\d+\.?\d* *")
_BLANK = re.compile(rb"[-. @?]+")


Layout = tuple[int, ...]  # where each field ends, and the line


def layout_of(sample: bytes) -> Layout:
    return (*(field.end() for field in re.finditer(rb"[^ ]+", sample)), len(sample))


USUAL_LAYOUT = layout_of(b"(230.0 230.0 230.0 034 50.0 27.0 25.0 00001001")


class Fields(NamedTuple):
    """A status reply that has been split, before its numbers and bits get their names."""

    numbers: list[float | None]
    bits: bytes
    layout: Layout


class Status(NamedTuple):
    input_voltage: float | None
    fault_voltage: float | None
    output_voltage: float | None
    load: float | None
    frequency: float | None
    battery_voltage: float | None
    temperature: float | None
    mains_failed: bool
    battery_low: bool
    regulating: bool
    ups_failed: bool
    standby_type: bool
    testing: bool
    shutdown_pending: bool
    beeper_on: bool

    @property
    def has_output(self) -> bool:
        return (self.output_voltage or 0) >= _LEAST_OUTPUT_VOLTS

    @property
    def lacks_output(self) -> bool:
        """A unit that gives no voltage neither has nor lacks one."""
        return self.output_voltage is not None and not self.has_output

    @property
    def measurements(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in _MEASUREMENTS}

    @property
    def bits(self) -> tuple[bool, ...]:
        return tuple(getattr(self, name) for name in BIT_NAMES)


BIT_NAMES = [name for name, kind in Status.__annotations__.items() if kind is bool]  # b7 to b0
_MEASUREMENTS = [name for name in Status._fields if name not in BIT_NAMES]


class Rating(NamedTuple):
    rated_voltage: float | None
    rated_current: float | None
    rated_battery_voltage: float | None
    rated_frequency: float | None


class Identity(NamedTuple):
    maker: str
    model: str
    firmware: str


class Dialect(NamedTuple):
    dialect: str


def split(received: bytes, quiet: bool) -> list[bytes]:
    """The finished lines. Some units send no CR, so a quiet line finishes the last."""
    *lines, rest = received.split(b"\r")
    if quiet:
        lines.append(rest)
    return [line.lstrip(b"\n") for line in lines if line]


def _number(field: bytes) -> float | None:
    return float(field) if _NUMBER.fullmatch(field) else None


def split_fields(line: bytes, count: int, bits: bytes) -> Fields | None:
    """`count` numbers of any width, the bits, and whatever a unit adds after them."""
    start = line.rfind(b"(")
    if start < 0:
        return None
    reply = line[start:]
    pattern = rb"\(" + rb" *([^ ]+) " * count + rb"(%s).{0,24}" % bits
    if not (match := re.fullmatch(pattern, reply, re.DOTALL)):
        return None
    field_ends = [match.end(group) for group in range(1, count + 2)]  # the numbers and the bits
    return _fields(match, (*field_ends, len(reply)))


def _fields(match: re.Match[bytes], layout: Layout) -> Fields | None:
    *fields, bits = match.groups()
    if not all(_NUMBER.fullmatch(field) or _BLANK.fullmatch(field) for field in fields):
        return None
    numbers = [_number(field) for field in fields]
    # A unit with nothing to say sends zeros, which would read as OL.
    return Fields(numbers, bits, layout) if any(numbers) else None


def status_fields(line: bytes) -> Fields | None:
    if match := _STATUS.search(line):  # by column, since a field may be blank
        return _fields(match, USUAL_LAYOUT)
    return split_fields(line, _NUMBERS_IN_STATUS, _BITS)


def to_status(fields: Fields) -> Status:
    """The fields of Status are in the order of the reply."""
    return Status._make([*fields.numbers, *(bit == ord("1") for bit in fields.bits)])


def parse_status(line: bytes) -> Status | None:
    """In the usual layout alone."""
    fields = status_fields(line)
    return to_status(fields) if fields and fields.layout == USUAL_LAYOUT else None


def parse_rating(line: bytes) -> Rating | None:
    match = _RATING.search(line) or _LOOSE_RATING.search(line)
    if not match or match.group().count(b".") < 2:
        return None
    return Rating._make(_positive_number(field) for field in match.groups())


def _positive_number(field: bytes) -> float | None:
    number = _number(field)
    return number if number is not None and number > 0 else None


def parse_identity(line: bytes) -> Identity | None:
    if parse_rating(line) or not (match := _IDENTITY.search(line)):
        return None
    text = match["text"].decode("latin-1")
    maker, model, firmware = (text[column].strip(" \0") for column in (_MAKER, _MODEL, _FIRMWARE))
    if match["filler"]:
        return Identity("", "", firmware)
    return Identity(maker, model, firmware)


def parse_dialect(line: bytes) -> Dialect | None:
    return Dialect(line.decode()) if line in (b"V", b"H", b"P", b"T") else None


def round_off_delay(seconds: int) -> int:
    """Up to the next tenth of a minute below one minute, and whole minute from there."""
    step = _TENTH_OF_A_MINUTE if seconds < 60 else 60
    return max(SHORTEST_OFF_DELAY, math.ceil(seconds / step) * step)


def shutdown(off_seconds: int, restart_minutes: int | None) -> bytes:
    """0 minutes stays off; None restarts as soon as there is mains."""
    seconds = round_off_delay(off_seconds)
    if seconds < 60:
        command = b"S.%d" % (seconds // _TENTH_OF_A_MINUTE)
    else:
        command = b"S%02d" % (seconds // 60)
    if restart_minutes is not None:
        command += b"R%04d" % restart_minutes
    return command


def delays_in(command: bytes) -> tuple[int, int | None]:
    """The reverse of `shutdown`."""
    off_minutes, _, restart_minutes = command.removeprefix(b"S").partition(b"R")
    off_seconds = round(float(off_minutes) * 60)
    return off_seconds, (int(restart_minutes) if restart_minutes else None)
