"""YD/T 1363 frames, and the layout of each Hipulse reply. No I/O.

A reply does not say which request it answers, so each parser returns None for another's shape.
"""

import re
import struct
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

UPS_CLASS = 0x2A  # CID1
ADDRESSES = range(1, 255)
ALARMS_CHANGED, SWITCHES_CHANGED = 0x01, 0x10  # bits of DATAFLAG

# The return codes, RTN.
NORMAL = 0x00
WRONG_VERSION = 0x01
DAMAGED_REQUEST = (0x02, 0x03)
_RETURN_CODES = {
    0x01: "wrong protocol version; set the option 'version'",
    0x02: "the request failed its checksum",
    0x03: "the request failed its length checksum",
    0x04: "the unit does not know this request",
    0x05: "the request is malformed",
    0x06: "the request's data is invalid",
    0x10: "no permission",
    0x11: "the operation failed",
    0x13: "wrong serial port selected on the unit",
}

# SOI, the header from VER to LENGTH, INFO, CHKSUM and EOI. The outer group is what CHKSUM covers.
_FRAME = re.compile(rb"~(([0-9A-Fa-f]{12})([0-9A-Fa-f ]{0,4095}))([0-9A-Fa-f]{4})\r")
_HEADER = struct.Struct(">4BH")  # VER, ADR, CID1, CID2 or RTN, LENGTH
_UNMONITORED = 0x20

# 41H and E1H to E3H.
_FLOAT_BYTES = 4
_UNMONITORED_FLOAT = bytes([_UNMONITORED] * _FLOAT_BYTES)
_IMPLAUSIBLE_FLOAT = 1e7  # nothing that a UPS measures is as large as this
_STANDARD_FLOATS = 11
_COUNTED_GROUPS = 3  # marked batteries, marked temperatures, and the vendor's own floats

# 43H. Its second item is the count of the vendor's own states, which follow.
SUPPLY_ITEM, _FIRST_CUSTOM_STATE_ITEM = 1, 3
INVERTER_SUPPLIES, BYPASS_SUPPLIES, NOTHING_SUPPLIES = 0x01, 0x02, 0xE9
FIRST_STATE = 0xE0  # the vendor's own codes begin here

# 44H. Its seventh and eighth items are counts, and its first is the inverter's synchronisation.
_STANDARD_ALARMS = 6
_FIRST_CUSTOM_ALARM_ITEM = 9
_IN_SYNC, _OUT_OF_SYNC = 0x00, 0x03
_LAST_STANDARD_CODE = 0x03

# 51H.
_SHORTEST_MAKER_BYTES = 32
_NAME, _SOFTWARE = slice(0, 10), slice(10, 12)
_MAKER, _MODEL = slice(12, 32), slice(32, 52)
_MONITOR_VERSION = slice(52, 72)
_RECTIFIER_VERSION = slice(72, 92)
_INVERTER_VERSION = slice(92, 112)

Info = tuple[int | None, ...]  # None where the unit sent raw spaces
_Bytes = Sequence[int | None]  # a part of an Info


class Request(IntEnum):
    """CID2."""

    ANALOG = 0x41
    SWITCHES = 0x43
    ALARMS = 0x44
    VERSION = 0x4F
    ADDRESS = 0x50
    MAKER = 0x51
    PARALLEL_ADDRESS = 0xDB
    INPUT = 0xE1
    OUTPUT = 0xE2
    SYSTEM = 0xE3


class Frame(NamedTuple):
    version: int
    address: int
    code: int  # the request in a request, the return code in a reply
    info: Info


class Maker(NamedTuple):
    """The manufacturer's information, from 51H."""

    name: str
    software: str
    maker: str
    model: str
    monitor_version: str
    rectifier_version: str
    inverter_version: str


class Rating(NamedTuple):
    """What the unit's name spells out."""

    name: str
    kva: float
    pulses: int
    multi_module: bool


def explain(code: int) -> str:
    return f"return code {code:02X}H, {_RETURN_CODES.get(code, 'which is not documented')}"


def length_field(characters: int) -> int:
    """LENGTH: the count in twelve bits (LENID), under a checksum of its nibbles (LCHKSUM)."""
    nibble_sum = (characters >> 8) + (characters >> 4 & 0xF) + (characters & 0xF)
    length_checksum = -nibble_sum % 16
    return length_checksum << 12 | characters


def checksum(body: bytes) -> int:
    return -sum(body) % 65536


def encode(version: int, address: int, request: int, info: bytes = b"") -> bytes:
    header = _HEADER.pack(version, address, UPS_CLASS, request, length_field(2 * len(info)))
    body = (header + info).hex().upper().encode()
    return b"~%s%04X\r" % (body, checksum(body))


def decode(received: bytes) -> Iterator[Frame]:
    """Every frame that passes both checksums."""
    for body, header, text, sent_sum in _FRAME.findall(received):
        version, address, kind, code, length = _HEADER.unpack(bytes.fromhex(header.decode()))
        is_whole = length == length_field(len(text)) and len(text) % 2 == 0
        if is_whole and kind == UPS_CLASS and int(sent_sum, 16) == checksum(body):
            yield Frame(version, address, code, _info(text))


def _info(text: bytes) -> Info:
    if b" " not in text:
        return tuple(bytes.fromhex(text.decode()))
    # fromhex would skip the spaces, and shift every later field.
    pairs = (text[start : start + 2] for start in range(0, len(text), 2))
    return tuple(None if b" " in pair else int(pair, 16) for pair in pairs)


def dataflag(info: Info) -> int:
    """The first byte of a reply to 41H, 43H, 44H or E1H to E3H. The parsers skip it."""
    if not info:
        return 0
    return info[0] or 0


def _floats(info: _Bytes) -> list[float | None]:
    starts = range(0, len(info), _FLOAT_BYTES)
    return [_float(info[start : start + _FLOAT_BYTES]) for start in starts]


def _float(field: _Bytes) -> float | None:
    raw = bytes(byte for byte in field if byte is not None)
    if len(raw) < _FLOAT_BYTES or raw == _UNMONITORED_FLOAT:
        return None
    (value,) = struct.unpack("<f", raw)
    return value if abs(value) < _IMPLAUSIBLE_FLOAT else None  # nor does NaN pass


def _codes(info: _Bytes) -> list[int | None]:
    return [None if byte == _UNMONITORED else byte for byte in info]


def _look_like_codes(codes: list[int | None]) -> bool:
    return all(code is None or code <= _LAST_STANDARD_CODE or code >= FIRST_STATE for code in codes)


def _look_like_states(codes: list[int | None]) -> bool:
    return all(code is None or code >= FIRST_STATE for code in codes)


def parse_standard_analog(info: Info) -> list[float | None] | None:
    """41H: DATAFLAG, eleven floats, and up to three counted groups, which are empty here."""
    floats_end = 1 + _FLOAT_BYTES * _STANDARD_FLOATS
    groups_end = floats_end
    for _ in range(_COUNTED_GROUPS):
        if groups_end < len(info):
            count = info[groups_end] or 0
            groups_end += 1 + _FLOAT_BYTES * count
    if groups_end > len(info):
        return None
    # A sibling model adds a float, but the other frames must not pass for that.
    if groups_end < len(info) and _is_another_reply(info):
        return None
    return _floats(info[1:floats_end])


def _is_another_reply(info: Info) -> bool:
    parsers = (parse_alarms, parse_counted_analog, parse_maker)
    return any(parse(info) is not None for parse in parsers)


def parse_counted_analog(info: Info) -> list[float | None] | None:
    """E1H to E3H: DATAFLAG, a count, and that many floats."""
    if len(info) < 2:
        return None
    _dataflag, count, *data = info
    if len(data) != _FLOAT_BYTES * (count or 0):
        return None
    return _floats(data)


def parse_switches(info: Info) -> dict[int, int | None] | None:
    """43H, by the item numbers of the vendor's table."""
    if len(info) < 3:
        return None
    _dataflag, supply, count, *data = info
    if supply not in (INVERTER_SUPPLIES, BYPASS_SUPPLIES, NOTHING_SUPPLIES):
        return None
    count, states = count or 0, _codes(data)
    if len(states) != count and not _look_like_states(states):
        return None
    return {SUPPLY_ITEM: supply} | dict(enumerate(states[:count], _FIRST_CUSTOM_STATE_ITEM))


def parse_alarms(info: Info) -> dict[int, int | None] | None:
    """44H, by the item numbers of the vendor's table.

    After DATAFLAG and the standard alarms come two counted groups: one alarm for each marked
    battery, which is skipped, and the vendor's own alarms.
    """
    battery_count_at = 1 + _STANDARD_ALARMS
    if battery_count_at >= len(info):
        return None
    standard = _codes(info[1:battery_count_at])
    synchronisation = standard[0]
    if synchronisation not in (_IN_SYNC, _OUT_OF_SYNC, None):
        return None
    batteries = info[battery_count_at] or 0
    custom_count_at = battery_count_at + 1 + batteries
    if custom_count_at >= len(info):
        return None
    count = info[custom_count_at] or 0
    custom = _codes(info[custom_count_at + 1 :])
    # A wrong count is forgiven in a frame that is plainly one of alarms.
    if len(custom) != count and (count == 0 or not _look_like_codes(standard + custom)):
        return None
    return dict(enumerate(standard, 1)) | dict(enumerate(custom[:count], _FIRST_CUSTOM_ALARM_ITEM))


def parse_maker(info: Info) -> Maker | None:
    """51H: 32 bytes, or 112 with the model and three versions."""
    raw = bytes(_UNMONITORED if byte is None else byte for byte in info)
    if len(raw) < _SHORTEST_MAKER_BYTES or not _looks_like_a_name(raw[_NAME]):
        return None
    major, minor = raw[_SOFTWARE]
    return Maker(
        name=_text(raw[_NAME]),
        software="" if major == minor == _UNMONITORED else f"{major}.{minor}",
        maker=_text(raw[_MAKER]),
        model=_text(raw[_MODEL]),
        monitor_version=_text(raw[_MONITOR_VERSION]),
        rectifier_version=_text(raw[_RECTIFIER_VERSION]),
        inverter_version=_text(raw[_INVERTER_VERSION]),
    )


def _looks_like_a_name(field: bytes) -> bool:
    return field.isascii() and chr(field[0]).isprintable()


def _text(field: bytes) -> str:
    text, _, _padding = field.partition(b"\0")
    return text.decode("latin-1").strip()


def parse_name(name: str) -> Rating | None:
    """HL3320001S is HL33-2000/1S: 200 kVA, 6-pulse, single module."""
    if not (match := re.fullmatch(r"(H[A-Z]\d\d)(\d{3,4})([12])([SM])", name, re.ASCII)):
        return None
    series, size, rectifier, modules = match.groups()
    printed = f"{series}-{size}/{rectifier}{modules}"
    pulses = 6 if rectifier == "1" else 12
    return Rating(printed, kva=int(size) / 10, pulses=pulses, multi_module=modules == "M")
