"""The bridges that take no text: the host reads a string descriptor, whose index is the command.

Most indexes do something and some cut the power, so none is read that is not named here.
"""

import re
from collections import deque

from nutbridge.clock import Clock
from nutbridge.link.usb.bridges import Bridge
from nutbridge.link.usb.bus import Handle

LANGUAGES = (0x0409, 0x4095, 0)
_LENGTH = 102  # asked for more, some units repeat an old status for ever
_QUERIES = {b"Q1": 0x03, b"F": 0x0D, b"I": 0x0C, b"BL": 0xF3}
_FIRST_CHARACTERS = {b"Q1": b"(", b"F": b"#", b"I": b"#"}
_COMMANDS = {b"T": 0x04, b"TL": 0x05, b"Q": 0x07, b"CT": 0x0B, b"C": 0x0A}
_DELAYS = (b".5", b".6", b".7", b".8", b".9", *(b"%02d" % minutes for minutes in range(1, 11)))
_CUT = re.compile(rb"S(\.\d|\d\d)(R\d{4})?")
_RETURNS = 8  # in the index's low digit, by NUT's reading
_CANCEL_OTHER_KIND = 0x1A
_NO_ACK, _TRIES = b"UPS No Ack", 10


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
        self._other_kind_is_pending = False

    def take_over(self, earlier: "Descriptors") -> None:
        """The device was reopened, and its cut may still have to be cancelled."""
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
        elif index := self._commands.get(command):
            self._read(index)  # the answer says nothing of whether it worked
            if command == b"C" and self._other_kind_is_pending:
                self._read(_CANCEL_OTHER_KIND)
        elif index := self._index_of_cut(command):
            self._read(index)
            self._other_kind_is_pending = not index & _RETURNS

    def _query(self, command: bytes) -> bytes:
        self._prepare(_QUERIES[command])
        for _ in range(_TRIES):
            if (text := self._read(_QUERIES[command])) != _NO_ACK:
                first = _FIRST_CHARACTERS.get(command, text[:1])  # it may arrive garbled
                return text and first + text[1:] + b"\r"
        return b""

    def _prepare(self, wanted: int) -> None:
        """What the vendors' own programs do before a request."""
        if self.name == "snr":
            self._handle.read(0x81, _LENGTH, 0.1)
        if self.name != "hunnox":
            return
        if not self._rotation:
            for index in (0, 0, 1):
                self._handle.control_in(0x80, 6, 0x0300 + index, self._language, 1026)
            self._clock.sleep(0.01)
            self._rotation += _QUERIES[b"F"], _QUERIES[b"Q1"]
        if wanted == _QUERIES[b"I"] and wanted not in self._rotation:
            self._rotation.append(wanted)  # only now, since it upsets units that need novendor
        if self._rotation[0] != wanted:
            self._read(self._rotation[0])
        self._rotation.rotate(-1)

    def _read(self, index: int) -> bytes:
        answer = self._handle.control_in(0x80, 6, 0x0300 + index, self._language, _LENGTH)
        if len(answer) < 4 or answer[0] != len(answer) or answer[1] != 3:
            return b""
        text = answer[2:].decode("utf-16-le", "replace").encode("latin-1", "replace")
        return text.partition(b"\r")[0].rstrip(b"\0")
