"""One YD/T 1363 request and its reply, among echoes and the replies of other units."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NoReturn, TypeVar

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.hipulse import frames
from nutbridge.protocols.hipulse.frames import Frame, Info, Request

_Parsed = TypeVar("_Parsed")
_PATIENCE = 0.55  # seconds; sibling models answer within half a second
_LIKELY_VERSION = 0x21
_PARALLEL_NUMBERS = range(1, 7)  # a parallel system has up to six modules
_ENVELOPE = 18  # the characters of a frame with no INFO
# The usual size of each reply tells how long it takes to arrive.
_INFO_BYTES = {
    Request.ANALOG: 48,
    Request.SWITCHES: 18,
    Request.ALARMS: 68,
    Request.MAKER: 32,
    Request.INPUT: 54,
    Request.OUTPUT: 62,
    Request.SYSTEM: 66,
}


class Conversation:
    """The requests to one address, kept `gap` seconds apart, in the version that it speaks."""

    def __init__(self, line: Line, address: int, version: int | None, gap: float) -> None:
        self._line, self._address, self.gap = line, address, gap
        self._version_is_fixed = version is not None
        self.version = _LIKELY_VERSION if version is None else version
        self._finished_at = -math.inf
        self.survey_is_whole = False

    def _exchange(
        self, request: Request, address: int, wanted: Callable[[Frame], bool], info: bytes = b""
    ) -> Frame:
        def find(received: bytes, quiet: bool) -> Frame | None:
            for frame in frames.decode(received):
                is_echo = frame.code == request  # some adapters repeat what they send
                if not is_echo and wanted(frame):
                    return frame
            return None

        clock = self._line.clock
        clock.sleep(self._finished_at + self.gap - clock.now())
        try:
            sent = frames.encode(self.version, address, request, info)
            expect = _ENVELOPE + 2 * _INFO_BYTES.get(request, 0)
            return self._line.exchange(sent, find, expect, _PATIENCE)
        finally:
            self._finished_at = clock.now()

    def ask(self, request: Request, parse: Callable[[Info], _Parsed | None]) -> tuple[int, _Parsed]:
        """The reply's DATAFLAG and its contents."""
        contents: _Parsed | None = None

        def wanted(frame: Frame) -> bool:
            nonlocal contents
            if not self._is_ours(frame):
                return False
            if frame.code != frames.NORMAL:
                return True
            contents = parse(frame.info)
            return contents is not None

        frame = self._exchange(request, self._address, wanted)
        if contents is None:
            self._raise_for_return_code(request, frame)
        return frames.dataflag(frame.info), contents

    def _raise_for_return_code(self, request: Request, frame: Frame) -> NoReturn:
        """NoReply if another try may succeed, and otherwise Refused."""
        message = f"the UPS answered {request:02X}H with {frames.explain(frame.code)}"
        shows_other_version = frame.code == frames.WRONG_VERSION and frame.version != self.version
        if shows_other_version and not self._version_is_fixed:
            self.version = frame.version
            raise NoReply(message, self._line.heard)
        if frame.code in frames.DAMAGED_REQUEST:
            raise NoReply(message, self._line.heard)
        raise Refused(message)

    def learn_version(self) -> None:
        if not self._version_is_fixed:
            with suppress(NoReply):  # a parallel slave does not answer this
                self.version = self._exchange(Request.VERSION, self._address, self._is_ours).version

    def _is_ours(self, frame: Frame) -> bool:
        return frame.address == self._address

    def answers_at(self, address: int) -> bool:
        """Even a refusal shows that a unit is there."""
        try:
            self._exchange(Request.SWITCHES, address, lambda frame: frame.address == address)
        except NoReply:
            return False
        return True

    def announced_address(self) -> int:
        """Every master on the line answers this, so it suits a line with only one."""
        frame = self._exchange(Request.ADDRESS, self._address, _has_no_info)
        if not self._version_is_fixed:
            self.version = frame.version
        return frame.address

    def parallel_addresses(self) -> Iterator[int]:
        """Ends at the first silence. `survey_is_whole` then says whether there was none."""
        self.survey_is_whole = False
        with suppress(NoReply):
            for number in _PARALLEL_NUMBERS:
                frame = self._exchange(
                    Request.PARALLEL_ADDRESS, self._address, _has_no_info, bytes((number,))
                )
                if frame.code in frames.DAMAGED_REQUEST:
                    return
                if frame.code == frames.NORMAL and frame.address in frames.ADDRESSES:
                    yield frame.address
            self.survey_is_whole = True

    def heard_more_than_an_echo(self) -> bool:
        heard = self._line.heard
        if not heard:
            return False
        return len(heard) > _ENVELOPE or not any(frames.decode(heard))


def _has_no_info(frame: Frame) -> bool:
    return not frame.info
