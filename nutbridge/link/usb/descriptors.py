"""The bridges that take no text: the host reads a string descriptor, whose index is the command.

Most indexes do something and some cut the power, so none is read that is not named here.
"""

import errno
import re
from collections import deque
from contextlib import suppress

from nutbridge.clock import Clock
from nutbridge.link.usb.bridges import Bridge
from nutbridge.link.usb.bus import CONTROL_IN_SECONDS, WRITE_SECONDS, Handle

LANGUAGES = (0x0409, 0x4095, 0)
_LENGTH = 102  # asked for more, some units repeat an old status for ever
_QUERIES = {b"Q1": 0x03, b"F": 0x0D, b"I": 0x0C, b"BL": 0xF3}
_FIRST_CHARACTERS = {b"Q1": b"(", b"F": b"#", b"I": b"#"}
_COMMANDS = {b"T": 0x04, b"TL": 0x05, b"Q": 0x07, b"CT": 0x0B, b"C": 0x0A}
_DELAYS = (b".5", b".6", b".7", b".8", b".9", *(b"%02d" % minutes for minutes in range(1, 11)))
_CUT = re.compile(rb"S(\.\d|\d\d)(R\d{4})?")
_RETURNS = 8  # in the index's low digit, by NUT's reading
_CANCEL_OTHER_KIND = 0x1A
_SHUTDOWN_BIT = re.compile(rb" [01]{6}([01])[01]")
_NO_ACK, _TRIES = b"UPS No Ack", 10
_COMMAND_TRIES = 2
_REFUSAL = b"NAK\r"  # in words that the protocol knows


def languages(name: str, langid_fix: str | None) -> list[int]:
    """Those to try. In the wrong one, a hunnox may give a status that never changes."""
    if not langid_fix:
        return list(LANGUAGES[:1] if name == "hunnox" else LANGUAGES)
    given = [int(langid_fix[2:], 16)]  # as NUT reads it
    if re.fullmatch(r"[0-9a-fA-F]{3,4}", langid_fix):  # its owner left out the 0x
        given.append(int(langid_fix, 16))
    if name == "fabula" and LANGUAGES[0] not in given:  # NUT ignores the option there
        given.append(LANGUAGES[0])
    return given


class Descriptors(Bridge):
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
        self._cuts = bool(cut_index) or name in ("fabula", "hunnox")
        self._commands = _COMMANDS | {b"C": 0x0B} if name == "krauler" else _COMMANDS
        if name == "snr":
            self._commands = {b"C": 0x0A} if cut_index else {}
        self._rotation: deque[int] = deque()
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
        # No restart delay can be given: the load returns soon after the mains does.
        return b"S" + _DELAYS[index // 16 - 1] + b"R0000" * command.endswith(b"R0000")

    def _index_of_cut(self, command: bytes) -> int | None:
        if not self._cuts or not (order := _CUT.fullmatch(command)):
            return None
        steps = (n for n, delay in enumerate(_DELAYS, 1) if float(delay) >= float(order[1]))
        step = next(steps, None)
        index = self._cut_index or (step and 16 * step + _RETURNS)
        return index and index ^ _RETURNS * (order[2] == b"R0000")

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
            return self._cuts and self._shows_a_cut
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
        """It gets as long as a write does."""
        self._other_kind_is_pending = not index & _RETURNS
        began, self._handle.control_in_seconds = self._clock.now(), WRITE_SECONDS
        try:
            self._command(index)
        finally:
            self._handle.control_in_seconds = CONTROL_IN_SECONDS
        has_timed_out = self._clock.now() - began >= WRITE_SECONDS  # an answer may be empty too
        self.cuts_timed_out = self.cuts_timed_out + 1 if has_timed_out else 0

    def _query(self, command: bytes) -> bytes:
        self._prepare(_QUERIES[command])
        for _ in range(_TRIES):
            if (text := self._read(_QUERIES[command])) != _NO_ACK:
                first = _FIRST_CHARACTERS.get(command, text[:1])  # it may arrive garbled
                return text and first + text[1:] + b"\r"
        return b""

    def _prepare(self, wanted: int) -> None:
        """What the vendors' own programs do before a request. They ignore how it goes."""
        if self.name == "snr":
            with suppress(OSError):
                self._handle.read(0x81, _LENGTH, 0.1)
        if self.name != "hunnox":
            return
        if not self._rotation:
            for index in (0, 0, 1):
                with suppress(OSError):
                    self._descriptor(index, 1026)
            self._clock.sleep(0.01)
            self._rotation += _QUERIES[b"F"], _QUERIES[b"Q1"]
        if wanted == _QUERIES[b"I"] and wanted not in self._rotation:
            self._rotation.append(wanted)  # only now, since it upsets units that need novendor
        if self._rotation[0] != wanted:
            with suppress(OSError):
                self._descriptor(self._rotation[0])
        self._rotation.rotate(-1)

    def _descriptor(self, index: int, length: int = _LENGTH) -> bytes:
        return self._handle.control_in(0x80, 6, 0x0300 + index, self._language, length)

    def _read(self, index: int) -> bytes:
        answer = self._descriptor(index)
        if len(answer) < 4 or answer[0] != len(answer) or answer[1] != 3:
            return b""
        text = answer[2:].decode("utf-16-le", "replace").encode("latin-1", "replace")
        return text.partition(b"\r")[0].rstrip(b"\0")
