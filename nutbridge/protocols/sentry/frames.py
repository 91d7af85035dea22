"""Sentry's 103-byte message, text answers and 5-byte commands. No I/O."""

import re
import struct
from datetime import datetime
from enum import IntEnum
from typing import NamedTuple

from nutbridge.protocols.sentry import bits, offsets

# A unit's IDENT is added to each of these request bytes.
PRESENT, SAME_RECORD, PREVIOUS_RECORD = 192, 204, 224
_COMMAND_START = 176
MESSAGE_LENGTH, TEXT_LENGTH = 103, 118
COMMANDS_SINCE = 10154  # the first firmware that takes the 5-byte commands
# Any byte that is no key or request closes text mode. NUL is none at any baud rate.
CLOSE_TEXT_MODE = b"\0"
SHUTDOWN_KEYS = b"3747263"
CANCEL_KEY = b"8"

# The documents' offsets in the text answer do not add up, so it is known by its ending.
_TEXT_END = re.compile(rb"a=[0-9A-Fa-f]{4}-[0-9A-Fa-f]{4}[ -~]{0,30}\r\n")

# A model's code is ten times its kVA, plus these.
_THREE_PHASE = 3000
_HPS, _PARALLEL, _PARALLEL_HPS, _FIRST_NEWER_VARIANT = 1, 2, 3, 4
_LEAST_KVA_TO_RESTART = 100

_FIRST_YEAR = 1990  # of the hundred that a two-digit year can stand for


class Code(IntEnum):
    """The second byte of a command."""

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
        three_phase = code >= _THREE_PHASE
        if three_phase:
            code -= _THREE_PHASE
        kva, variant = divmod(code, 10)
        return cls(
            kva,
            three_phase,
            hps=variant in (_HPS, _PARALLEL_HPS),
            parallel=variant in (_PARALLEL, _PARALLEL_HPS),
            newer=variant >= _FIRST_NEWER_VARIANT,
        )

    @property
    def can_restart(self) -> bool:
        """The others trip their SWBY breaker when they shut down."""
        return self.parallel or self.kva >= _LEAST_KVA_TO_RESTART


class Message(NamedTuple):
    """A message that passed its checksum. Words are LSB first, whatever the labels say."""

    raw: bytes

    def byte(self, offset: int) -> int:
        return self.raw[offset]

    def word(self, offset: int) -> int:
        return self.raw[offset] | self.raw[offset + 1] << 8

    def bit(self, offset: int, bit: int) -> bool:
        return bool(self.raw[offset] >> bit & 1)

    def has(self, bit: bits.Bit) -> bool:
        return self.bit(*bit)

    def has_any(self, among: tuple[bits.Bit, ...]) -> bool:
        return any(self.bit(offset, bit) for offset, bit in among)

    def has_option(self, option: bits.Bit) -> bool:
        return self.has(option) and self.has_options

    def per_input(self, field: tuple[int, ...]) -> list[int]:
        """The field's byte for each phase of the input, which always has three."""
        return [self.raw[offset] for offset in field]

    def per_output(self, field: tuple[int, ...]) -> list[int]:
        """The field's byte for each phase that the output has."""
        return [self.raw[field[phase]] for phase in self.outputs]

    @property
    def bypass_voltages(self) -> list[int]:
        return [self.word(offsets.BYPASS_VOLTAGE[phase]) for phase in self.outputs]

    @property
    def model(self) -> Model:
        return Model.from_code(self.word(offsets.MODEL))

    @property
    def firmware(self) -> int:
        return self.word(offsets.SOFTWARE_VERSION)

    @property
    def takes_commands(self) -> bool:
        return self.firmware >= COMMANDS_SINCE

    @property
    def has_options(self) -> bool:
        """Only the later revision has option bits, and its checksum gives it away."""
        return self.takes_commands or self.word(offsets.CHECKSUM) == _later_checksum(self.raw)

    @property
    def outputs(self) -> range:
        return range(3 if self.word(offsets.MODEL) >= _THREE_PHASE else 1)

    @property
    def record(self) -> int:
        return self.raw[offsets.EVENT_RECORD]

    @property
    def shutdown_pending(self) -> bool:
        return self.has(bits.REMOTE_SYSTEM_OFF_COMMAND)

    @property
    def time(self) -> datetime | None:
        try:
            second, minute, hour, day, month, year = map(_from_bcd, self.raw[offsets.EVENT_TIME])
            return datetime(_full_year(year), month, day, hour, minute, second)
        except ValueError:
            return None

    @property
    def activated(self) -> str | None:
        parts = [self.raw[offsets.ACTIVATION_YEAR], self.raw[offsets.ACTIVATION_MONTH]]
        if not self.model.newer:  # newer units keep flags in the day's last byte
            parts.append(self.raw[offsets.ACTIVATION_DAY])
        valid = all(part.isdigit() and int(part) > 0 for part in parts)
        return b"-".join(parts).decode() if valid else None

    @property
    def set_bits(self) -> list[bits.Bit]:
        """(byte, bit) of everything set in the s=, c=, b=, r=, i= and a= words."""
        bytes_set = (offset for offset in offsets.STATUS_CODES if self.raw[offset])
        return [(offset, bit) for offset in bytes_set for bit in range(8) if self.bit(offset, bit)]


def _from_bcd(byte: int) -> int:
    """ValueError if either half is not a decimal digit."""
    return int(f"{byte:02x}")


def _full_year(two_digits: int) -> int:
    year = 1900 + two_digits
    return year if year >= _FIRST_YEAR else year + 100


def _later_checksum(raw: bytes) -> int:
    return sum(raw[: offsets.LAST_DATA_BYTE])


def _passes_either_checksum(message: Message) -> bool:
    later = _later_checksum(message.raw)
    earlier = later + message.byte(offsets.LAST_DATA_BYTE)
    return message.word(offsets.CHECKSUM) in (later, earlier)


def find_message(received: bytes, *requests: int) -> Message | None:
    """The first whole message that answers one of `requests`, wherever it starts."""
    for request in requests:
        header = bytes((request, MESSAGE_LENGTH))
        start = received.find(header)
        while 0 <= start <= len(received) - MESSAGE_LENGTH:
            message = Message(received[start : start + MESSAGE_LENGTH])
            if _passes_either_checksum(message):
                return message
            start = received.find(header, start + 1)
    return None


def has_text_answer(received: bytes) -> bool:
    return bool(_TEXT_END.search(received))


def command(ident: int, code: Code, value: int = 0) -> bytes:
    body = struct.pack("<BBH", _COMMAND_START + ident, code, value)
    return body + bytes((_command_checksum(body),))


def _command_checksum(body: bytes) -> int:
    return sum(body) % 256


def filler(frame: bytes) -> bytes:
    """A byte that means nothing, and cannot complete `frame` if that has lost one of its own."""
    # The UPS would take the filler for the checksum if the code or a byte of the value were lost.
    shortened = [frame[:lost] + frame[lost + 1 :] for lost in (1, 2, 3)]
    would_complete = {_command_checksum(each) for each in shortened}
    harmless = {0, 1, 2, 3} - would_complete
    return bytes((min(harmless),))


def opening_keys(ident: int) -> bytes:
    return b"9%d" % ident
