"""YD/T 1363 frames, and the layout of each Hipulse reply. No I/O.

A reply does not say which request it answers, so each parser returns None for another's shape.
"""

import math
import re
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

UPS_CLASS = 0x2A
ALARMS_CHANGED, SWITCHES_CHANGED = 0x01, 0x10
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
_FRAME = re.compile(rb"~(([0-9A-Fa-f]{12})([0-9A-Fa-f ]{0,4095}))([0-9A-Fa-f]{4})\r")
_UNMONITORED = 0x20
_STANDARD_FLOATS = 11
_STANDARD_ALARMS = 6

Info = tuple[int | None, ...]  # None where the unit sent raw spaces


class Request(IntEnum):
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
    name: str
    software: str
    maker: str
    model: str
    monitor_version: str
    rectifier_version: str
    inverter_version: str


class Rating(NamedTuple):
    name: str
    kva: float
    pulses: int
    multi_module: bool


def explain(code: int) -> str:
    return f"return code {code:02X}H, {_RETURN_CODES.get(code, 'which is not documented')}"


def length_field(characters: int) -> int:
    nibbles = (characters >> 8) + (characters >> 4 & 15) + (characters & 15)
    return -nibbles % 16 << 12 | characters


def checksum(body: bytes) -> int:
    return -sum(body) % 65536


def encode(version: int, address: int, request: int, info: bytes = b"") -> bytes:
    header = struct.pack(">4BH", version, address, UPS_CLASS, request, length_field(2 * len(info)))
    body = (header + info).hex().upper().encode()
    return b"~%s%04X\r" % (body, checksum(body))


def decode(received: bytes) -> Iterator[Frame]:
    """Every frame that passes both checksums."""
    for body, header, text, sent_sum in _FRAME.findall(received):
        version, address, kind, code, length = struct.unpack(">4BH", bytes.fromhex(header.decode()))
        whole = length == length_field(len(text)) and len(text) % 2 == 0
        if whole and kind == UPS_CLASS and int(sent_sum, 16) == checksum(body):
            yield Frame(version, address, code, _info(text))


def _info(text: bytes) -> Info:
    if b" " not in text:
        return tuple(bytes.fromhex(text.decode()))
    # fromhex would skip the spaces, and shift every later field.
    pairs = (text[start : start + 2] for start in range(0, len(text), 2))
    return tuple(None if b" " in pair else int(pair, 16) for pair in pairs)


def _floats(info: Info) -> list[float | None]:
    values: list[float | None] = []
    for start in range(0, len(info) - 3, 4):
        raw = bytes(byte for byte in info[start : start + 4] if byte is not None)
        monitored = len(raw) == 4 and raw.count(_UNMONITORED) < 4
        value = struct.unpack("<f", raw)[0] if monitored else math.nan
        values.append(value if abs(value) < 1e7 else None)
    return values


def _codes(info: Info) -> list[int | None]:
    return [None if byte == _UNMONITORED else byte for byte in info]


def _look_like_codes(codes: list[int | None]) -> bool:
    return all(code is None or code <= 0x03 or code >= 0xE0 for code in codes)


def parse_standard_analog(info: Info) -> list[float | None] | None:
    """41H: eleven floats, then up to three counted groups, which this model leaves empty."""
    end = position = 1 + 4 * _STANDARD_FLOATS
    for _ in range(3):
        if position < len(info):
            position += 1 + 4 * (info[position] or 0)
    # A sibling adds a float, but the other frames must not pass for that.
    others = (parse_alarms, parse_counted_analog, parse_maker)
    extended = position < len(info) and all(parse(info) is None for parse in others)
    return _floats(info[1:end]) if position == len(info) or extended else None


def parse_counted_analog(info: Info) -> list[float | None] | None:
    """E1H to E3H: a count, then that many floats."""
    return _floats(info[2:]) if len(info) >= 2 and len(info) == 2 + 4 * (info[1] or 0) else None


def parse_switches(info: Info) -> dict[int, int | None] | None:
    """43H, by the item numbers of the vendor's table."""
    if len(info) < 3 or info[1] not in (0x01, 0x02, 0xE9):
        return None
    count, states = info[2] or 0, _codes(info[3:])
    if len(states) != count and not all(state is None or state >= 0xE0 for state in states):
        return None
    return {1: info[1]} | dict(enumerate(states[:count], 3))


def parse_alarms(info: Info) -> dict[int, int | None] | None:
    """44H, by the item numbers of the vendor's table."""
    counts_at = 1 + _STANDARD_ALARMS
    standard = _codes(info[1:counts_at])
    if len(info) <= counts_at or standard[0] not in (0x00, 0x03, None):
        return None
    custom_at = counts_at + 1 + (info[counts_at] or 0)  # after one alarm per marked battery
    if custom_at >= len(info):
        return None
    count, custom = info[custom_at] or 0, _codes(info[custom_at + 1 :])
    if len(custom) != count and not (count and _look_like_codes(standard + custom)):
        return None
    return dict(enumerate(standard, 1)) | dict(enumerate(custom[:count], 9))


def parse_maker(info: Info) -> Maker | None:
    """51H: 32 bytes, or 112 with the model and three versions."""
    raw = bytes(_UNMONITORED if byte is None else byte for byte in info)
    if len(raw) < 32 or not 0x20 <= raw[0] < 0x7F or not raw[:10].isascii():
        return None

    def text(start: int, length: int = 20) -> str:
        return raw[start : start + length].partition(b"\0")[0].decode("latin-1").strip()

    software = "" if raw[10:12] == b"  " else f"{raw[10]}.{raw[11]}"
    return Maker(text(0, 10), software, *(text(start) for start in range(12, 112, 20)))


def parse_name(name: str) -> Rating | None:
    """HL3320001S is HL33-2000/1S: 200 kVA, 6-pulse, single module."""
    if not (match := re.fullmatch(r"(H[A-Z]\d\d)(\d{3,4})([12])([SM])", name, re.ASCII)):
        return None
    series, size, rectifier, modules = match.groups()
    printed = f"{series}-{size}/{rectifier}{modules}"
    return Rating(printed, int(size) / 10, 6 * int(rectifier), modules == "M")
