"""One YD/T 1363 request and its reply, among echoes and the replies of other units."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.hipulse import frames
from nutbridge.protocols.hipulse.frames import Frame, Info, Request

_Parsed = TypeVar("_Parsed")
_PATIENCE = 0.55
_LIKELY_VERSION = 0x21
_ENVELOPE = 18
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
    def __init__(self, line: Line, address: int, version: int | None, gap: float) -> None:
        self._line, self._address, self.gap = line, address, gap
        self._version_is_fixed = version is not None
        self.version = _LIKELY_VERSION if version is None else version
        self._finished = -math.inf
        self.survey_is_whole = False

    def _exchange(
        self, request: Request, address: int, wanted: Callable[[Frame], bool], info: bytes = b""
    ) -> Frame:
        def find(received: bytes, quiet: bool) -> Frame | None:
            # A frame with a request's code is an adapter's echo.
            replies = (frame for frame in frames.decode(received) if frame.code != request)
            return next(filter(wanted, replies), None)

        clock = self._line.clock
        clock.sleep(self._finished + self.gap - clock.now())
        try:
            sent = frames.encode(self.version, address, request, info)
            expect = _ENVELOPE + 2 * _INFO_BYTES.get(request, 0)
            return self._line.exchange(sent, find, expect, _PATIENCE)
        finally:
            self._finished = clock.now()

    def ask(self, request: Request, parse: Callable[[Info], _Parsed | None]) -> tuple[int, _Parsed]:
        """The reply's DATAFLAG and its contents."""
        parsed: list[_Parsed] = []

        def wanted(frame: Frame) -> bool:
            if frame.address != self._address:
                return False
            if not frame.code and (contents := parse(frame.info)) is not None:
                parsed.append(contents)
            return bool(frame.code or parsed)

        frame = self._exchange(request, self._address, wanted)
        if not frame.code:
            return (frame.info[0] or 0) if frame.info else 0, parsed[0]
        message = f"the UPS answered {request:02X}H with {frames.explain(frame.code)}"
        relearnt = frame.code == frames.WRONG_VERSION and frame.version != self.version
        if relearnt and not self._version_is_fixed:
            self.version = frame.version
        elif frame.code not in frames.DAMAGED_REQUEST:
            raise Refused(message)
        raise NoReply(message, self._line.heard)  # worth another try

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
        frame = self._exchange(Request.ADDRESS, self._address, lambda frame: not frame.info)
        self.version = self.version if self._version_is_fixed else frame.version
        return frame.address

    def parallel_addresses(self) -> Iterator[int]:
        """Ends at the first silence. `survey_is_whole` then says whether there was none."""
        self.survey_is_whole = False
        with suppress(NoReply):
            for number in range(1, 7):
                frame = self._exchange(
                    Request.PARALLEL_ADDRESS, self._address, lambda f: not f.info, bytes((number,))
                )
                if frame.code in frames.DAMAGED_REQUEST:
                    return
                if not frame.code and 1 <= frame.address <= 254:
                    yield frame.address
            self.survey_is_whole = True

    def heard_more_than_an_echo(self) -> bool:
        return len(self._line.heard) > _ENVELOPE or (
            bool(self._line.heard) and not any(frames.decode(self._line.heard))
        )
