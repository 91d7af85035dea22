"""The bridges that take no text: the host reads a string descriptor, whose index is the command.

Most indexes do something and some cut the power, so none is read that is not named here.
"""

import errno
import re
from collections import deque
from contextlib import suppress

from nutbridge.clock import Clock
from nutbridge.link.usb.bridges import Bridge
from nutbridge.link.usb.bus import CONTROL_IN_SECONDS, REPLY_ENDPOINT, WRITE_SECONDS, Handle

_US_ENGLISH = 0x0409
LANGUAGES = (_US_ENGLISH, 0x4095, 0)
_GET_DESCRIPTOR = (0x80, 6)  # USB's bmRequestType and bRequest
_STRING_TYPE = 3  # of descriptor
_SHORTEST_STRING = 4  # bytes: the length, the type and one character
_LENGTH = 102  # asked for more, some units repeat an old status for ever

# The index of the string descriptor for each request.
_QUERIES = {b"Q1": 0x03, b"F": 0x0D, b"I": 0x0C, b"BL": 0xF3}
_COMMANDS = {b"T": 0x04, b"TL": 0x05, b"Q": 0x07, b"CT": 0x0B, b"C": 0x0A}
# A cut whose index lacks _RETURNS is "of the other kind", and has a cancellation of its own.
_CANCEL_OTHER_KIND = 0x1A

# In the index of a cut, the high hex digit is the step of its delay, counted from 1.
_DELAYS = (b".5", b".6", b".7", b".8", b".9", *(b"%02d" % minutes for minutes in range(1, 11)))
_PER_STEP = 0x10
_RETURNS = 0x08  # the load comes back with the mains, by NUT's reading
_CUT = re.compile(rb"S(?P<minutes>\.\d|\d\d)(R\d{4})?")
_STAY_OFF = b"R0000"

_FIRST_CHARACTERS = {b"Q1": b"(", b"F": b"#", b"I": b"#"}
_SHUTDOWN_BIT = re.compile(rb" [01]{6}([01])[01]")
_NO_ACK = b"UPS No Ack"  # after a query, it means "ask again"
_QUERY_TRIES, _COMMAND_TRIES = 10, 2
_REFUSAL = b"NAK\r"  # in words that the protocol knows

_SNR_READ_SECONDS = 0.1
_HUNNOX_OPENING_INDEXES = (0, 0, 1)
_HUNNOX_OPENING_LENGTH = 1026
_HUNNOX_OPENING_PAUSE = 0.01  # seconds


def languages(name: str, langid_fix: str | None) -> list[int]:
    """Those to try. In the wrong one, a hunnox may give a status that never changes."""
    if not langid_fix:
        return [_US_ENGLISH] if name == "hunnox" else list(LANGUAGES)
    given = [int(langid_fix[len("0x") :], 16)]  # NUT skips two characters, whatever they are
    if re.fullmatch(r"[0-9a-fA-F]{3,4}", langid_fix):  # its owner left out the 0x
        given.append(int(langid_fix, 16))
    if name == "fabula" and _US_ENGLISH not in given:  # NUT ignores the option there
        given.append(_US_ENGLISH)
    return given


def _commands_of(name: str, has_cut_index: bool) -> dict[bytes, int]:
    if name == "krauler":
        return _COMMANDS | {b"C": _COMMANDS[b"CT"]}
    if name == "snr":
        return {b"C": _COMMANDS[b"C"]} if has_cut_index else {}
    return _COMMANDS


def _usual_cut_index(minutes: float) -> int | None:
    """Of the soonest cut with a return that waits at least so long."""
    for step, delay in enumerate(_DELAYS, start=1):
        if float(delay) >= minutes:
            return step * _PER_STEP + _RETURNS
    return None


class Descriptors(Bridge):
    """A krauler, fabula, hunnox or snr bridge."""

    why_no_cut = (
        "no power cut is known for this USB bridge; to try the usual one, put 'cut_index = 0x18' "
        "in ups.conf and run 'nutbridge drill --power-cut'"
    )

    def __init__(
        self, handle: Handle, clock: Clock, name: str, language: int, cut_index: str | None
    ) -> None:
        super().__init__(handle, clock)
        self.name, self._language = name, language
        self._cut_index = int(cut_index, 16) if cut_index else None
        self._can_cut = bool(cut_index) or name in ("fabula", "hunnox")
        self._commands = _commands_of(name, bool(cut_index))
        self._rotation: deque[int] = deque()  # the indexes that a hunnox expects in turn
        self._other_kind_is_pending: bool | None = None  # None until we order a cut ourselves
        self._shows_a_cut = False

    def take_over(self, earlier: Bridge) -> None:
        if isinstance(earlier, Descriptors):
            self._other_kind_is_pending = earlier._other_kind_is_pending

    def delivered(self, command: bytes) -> bytes | None:
        if command in _QUERIES or command in self._commands:
            return command
        if (index := self._index_of_cut(command)) is None:
            return None
        step = index // _PER_STEP
        cut = b"S" + _DELAYS[step - 1]
        # No restart delay can be given: the load returns soon after the mains does.
        return cut + _STAY_OFF if command.endswith(_STAY_OFF) else cut

    def _index_of_cut(self, command: bytes) -> int | None:
        order = _CUT.fullmatch(command)
        if not (order and self._can_cut):
            return None
        index = self._cut_index or _usual_cut_index(float(order["minutes"]))
        if index is not None and command.endswith(_STAY_OFF):
            return index ^ _RETURNS  # flipped, since 'cut_index' may say that 0 is the return
        return index

    def send(self, command: bytes) -> None:
        self._reply = b""
        if command in _QUERIES:
            self._reply = self._query(command)
            if command == b"Q1" and (bits := _SHUTDOWN_BIT.search(self._reply)):
                self._shows_a_cut = bits[1] == b"1"
        elif index := self._commands.get(command):
            self._command(index)
            if command == b"C" and self._may_have_other_kind:
                self._command(_CANCEL_OTHER_KIND)
        elif index := self._index_of_cut(command):
            self._cut(index)

    @property
    def _may_have_other_kind(self) -> bool:
        if self._other_kind_is_pending is None:  # an earlier process may have ordered it
            return self._can_cut and self._shows_a_cut
        return self._other_kind_is_pending

    def _command(self, index: int) -> None:
        """Neither an answer nor a timeout says whether it worked. A stall is a refusal."""
        for _ in range(_COMMAND_TRIES):
            try:
                self._descriptor(index)
                return
            except OSError as error:
                if error.errno != errno.EPIPE:
                    raise
        self._reply = _REFUSAL

    def _cut(self, index: int) -> None:
        """A cut is given as long to go through as a write is."""
        self._other_kind_is_pending = not index & _RETURNS
        began = self._clock.now()
        self._handle.control_in_seconds = WRITE_SECONDS
        try:
            self._command(index)
        finally:
            self._handle.control_in_seconds = CONTROL_IN_SECONDS
        has_timed_out = self._clock.now() - began >= WRITE_SECONDS  # an answer may be empty too
        self.cuts_timed_out = self.cuts_timed_out + 1 if has_timed_out else 0

    def _query(self, command: bytes) -> bytes:
        index = _QUERIES[command]
        self._prepare(index)
        for _ in range(_QUERY_TRIES):
            text = self._read(index)
            if not text:
                break
            if text != _NO_ACK:
                first = _FIRST_CHARACTERS.get(command, text[:1])  # it may arrive garbled
                return first + text[1:] + b"\r"
        return b""

    def _prepare(self, wanted: int) -> None:
        """What the vendors' own programs do before a request. They ignore how it goes."""
        if self.name == "snr":
            with suppress(OSError):
                self._handle.read(REPLY_ENDPOINT, _LENGTH, _SNR_READ_SECONDS)
        elif self.name == "hunnox":
            if not self._rotation:
                self._start_rotation()
            self._advance_rotation(wanted)

    def _start_rotation(self) -> None:
        for index in _HUNNOX_OPENING_INDEXES:
            with suppress(OSError):
                self._descriptor(index, _HUNNOX_OPENING_LENGTH)
        self._clock.sleep(_HUNNOX_OPENING_PAUSE)
        self._rotation.extend([_QUERIES[b"F"], _QUERIES[b"Q1"]])

    def _advance_rotation(self, wanted: int) -> None:
        if wanted == _QUERIES[b"I"] and wanted not in self._rotation:
            self._rotation.append(wanted)  # only now, since it upsets units that need novendor
        if self._rotation[0] != wanted:
            with suppress(OSError):
                self._descriptor(self._rotation[0])
        self._rotation.rotate(-1)

    def _descriptor(self, index: int, length: int = _LENGTH) -> bytes:
        type_and_index = (_STRING_TYPE << 8) + index
        return self._handle.control_in(*_GET_DESCRIPTOR, type_and_index, self._language, length)

    def _read(self, index: int) -> bytes:
        answer = self._descriptor(index)
        if len(answer) < _SHORTEST_STRING:
            return b""
        length, descriptor_type, *utf16 = answer
        if length != len(answer) or descriptor_type != _STRING_TYPE:
            return b""
        text = bytes(utf16).decode("utf-16-le", "replace").encode("latin-1", "replace")
        line, _, _ = text.partition(b"\r")
        return line.rstrip(b"\0")
