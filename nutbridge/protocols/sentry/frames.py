"""Sentry's 103-byte message, text answers and 5-byte commands. No I/O."""

import re
import struct
from datetime import datetime
from enum import IntEnum
from typing import NamedTuple

PRESENT, SAME_RECORD, PREVIOUS_RECORD = 192, 204, 224
MESSAGE_LENGTH, TEXT_LENGTH = 103, 118
COMMANDS_SINCE = 10154
# Any byte that is no key or request closes text mode. NUL is none at any baud rate.
CLOSE_TEXT_MODE = b"\0"
SHUTDOWN_KEYS = b"3747263"
CANCEL_KEY = b"8"

# The documents' offsets in the text answer do not add up, so it is known by its ending.
_TEXT_END = re.compile(rb"a=[0-9A-Fa-f]{4}-[0-9A-Fa-f]{4}[ -~]{0,30}\r\n")
_FLAG_BYTES = range(19, 35)


class Code(IntEnum):
    OFF_DELAY = 1
    RESTART_MINUTES = 2
    BYPASS = 3
    BATTERY_TEST = 4
    RESET = 5
    OFF_AND_RESTART = 6


class Model(NamedTuple):
    kva: int
    three_phase: bool
    hps: bool
    parallel: bool
    newer: bool

    @classmethod
    def from_code(cls, code: int) -> "Model":
        three_phase = code >= 3000
        kva, variant = divmod(code - 3000 * three_phase, 10)
        return cls(kva, three_phase, variant in (1, 3), variant in (2, 3), variant >= 4)

    @property
    def can_restart(self) -> bool:
        """The others trip their SWBY breaker when they shut down."""
        return self.parallel or self.kva >= 100


class Message(NamedTuple):
    """A message that passed its checksum. Words are LSB first, whatever the labels say."""

    raw: bytes

    def word(self, offset: int) -> int:
        return self.raw[offset] | self.raw[offset + 1] << 8

    def bit(self, offset: int, bit: int) -> bool:
        return bool(self.raw[offset] >> bit & 1)

    @property
    def model(self) -> Model:
        return Model.from_code(self.word(2))

    @property
    def firmware(self) -> int:
        return self.word(4)

    @property
    def takes_commands(self) -> bool:
        return self.firmware >= COMMANDS_SINCE

    @property
    def has_options(self) -> bool:
        """Bytes 81 and 82 hold option bits in the later revision, which its checksum gives away."""
        return self.takes_commands or self.word(101) == sum(self.raw[:100])

    @property
    def outputs(self) -> range:
        return range(3 if self.model.three_phase else 1)

    @property
    def record(self) -> int:
        return self.raw[11]

    @property
    def shutdown_pending(self) -> bool:
        return self.bit(34, 4)

    @property
    def time(self) -> datetime | None:
        try:
            second, minute, hour, day, month, year = (int(f"{b:02x}") for b in self.raw[12:18])
            return datetime(year + (1900 if year >= 90 else 2000), month, day, hour, minute, second)
        except ValueError:
            return None

    @property
    def activated(self) -> str | None:
        parts = [self.raw[91:95], self.raw[96:98]]
        if not self.model.newer:  # newer units keep flags in the day's last byte
            parts.append(self.raw[99:101])
        valid = all(part.isdigit() and int(part) for part in parts)
        return b"-".join(parts).decode() if valid else None

    @property
    def set_bits(self) -> list[tuple[int, int]]:
        """(byte, bit) of everything set in the s=, c=, b=, r=, i= and a= words."""
        bytes_set = (offset for offset in _FLAG_BYTES if self.raw[offset])
        return [(offset, bit) for offset in bytes_set for bit in range(8) if self.bit(offset, bit)]


def find_message(received: bytes, *requests: int) -> Message | None:
    """The first whole message that answers one of `requests`, wherever it starts."""
    for request in requests:
        header = bytes((request, MESSAGE_LENGTH))
        start = received.find(header)
        while 0 <= start <= len(received) - MESSAGE_LENGTH:
            message = Message(received[start : start + MESSAGE_LENGTH])
            summed = sum(message.raw[:100])
            if message.word(101) in (summed, summed + message.raw[100]):  # the revisions differ
                return message
            start = received.find(header, start + 1)
    return None


def has_text_answer(received: bytes) -> bool:
    return bool(_TEXT_END.search(received))


def command(ident: int, code: Code, value: int = 0) -> bytes:
    body = struct.pack("<BBH", 176 + ident, code, value)
    return body + bytes((sum(body) % 256,))


def filler(frame: bytes) -> bytes:
    """A byte that means nothing, and cannot complete `frame` if that has lost one of its own."""
    shortened = [frame[:lost] + frame[lost + 1 :] for lost in range(1, 4)]
    return bytes((min(set(range(4)) - {sum(each) % 256 for each in shortened}),))


def opening_keys(ident: int) -> bytes:
    return b"9%d" % ident
