"""The bridges that take a command as text, each with its own transfers."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from nutbridge.clock import Clock
from nutbridge.link.interface import Carrier
from nutbridge.link.usb.bus import PASSING_ERRORS, Handle

_SET_REPORT, _GET_REPORT = (0x21, 9), (0xA1, 1)
_NEXT_REPORT_SECONDS = 0.3  # they come 40 ms apart
_MOST_REPORTS = 64
_ERRORS_TO_RESET = 3
_STALE_QUIET, _STALE_SECONDS = 0.5, 3.0
_WRITE_TRIES, _WRITE_TIMEOUTS = 3, 2
_SPOILER = b"??"  # no command ends so, and with its CR it fits any bridge's one report


class Wedged(OSError):
    """Only a reset of the device will help."""


class NotSent(OSError):
    """The bridge did not take the whole of a command, however often it was offered."""


class Bridge(Carrier, ABC):
    is_usb = True
    sends_blind = False  # even if wedged
    endpoints: tuple[int, ...] = ()  # those that it cannot do without

    def __init__(self, handle: Handle, clock: Clock) -> None:
        self._handle, self._clock = handle, clock
        self._reply = b""

    def take_over(self, earlier: "Bridge") -> None:
        """The device was reopened, and may remember what the earlier bridge sent."""

    def delivered(self, command: bytes) -> bytes | None:
        return command or None

    @abstractmethod
    def send(self, command: bytes) -> None:
        """`command` has no CR."""

    def receive(self, timeout: float) -> bytes:
        """A whole reply, if one starts in time. This suits a bridge whose `send` fetches it."""
        reply, self._reply = self._reply, b""
        if not reply:
            self._clock.sleep(timeout)
        return reply

    def _until_taken(self, send: Callable[[], None]) -> None:
        timeouts = 0
        for tries in range(1, _WRITE_TRIES + 1):
            try:
                send()
                return
            except OSError as error:
                if error.errno not in PASSING_ERRORS:
                    raise
                if error.errno == errno.ETIMEDOUT:
                    timeouts += 1
                if tries == _WRITE_TRIES or timeouts == _WRITE_TIMEOUTS:
                    raise NotSent(f"it does not take our commands ({error.strerror})") from None


class Cypress(Bridge):
    name = "cypress"
    endpoints: tuple[int, ...] = (0x81,)
    _report_value, _endpoint, _report_size = 0x0200, 0x81, 8
    _look_for_stale = 0.04  # one polling interval of the slowest
    _errors_in_a_row = 0
    _may_hold_a_part = False  # of a command whose write failed

    def take_over(self, earlier: Bridge) -> None:
        self._may_hold_a_part = isinstance(earlier, Cypress) and earlier._may_hold_a_part

    def send(self, command: bytes) -> None:
        self._until_taken(lambda: self._send_once(command))

    def _send_once(self, command: bytes) -> None:
        if self._may_hold_a_part:
            self._write_line(_SPOILER)  # a bare CR would make a command of S.5R00
            with suppress(Wedged):
                self._report(_STALE_QUIET)  # the start of its refusal, whose rest is drained
        try:
            self._drain()
        except Wedged:
            if self.sends_blind:
                self._write_line(command)
            raise
        self._write_line(command)

    def _write_line(self, text: bytes) -> None:
        self._may_hold_a_part = True
        self._write(text + b"\r")
        self._may_hold_a_part = False

    def _write(self, data: bytes) -> None:
        for start in range(0, len(data), 8):
            report = data[start : start + 8].ljust(8, b"\0")
            self._handle.control_out(*_SET_REPORT, self._report_value, report)

    def _drain(self) -> None:
        """An unread reply stays in the bridge, and would put every answer one behind."""
        quiet, give_up = self._look_for_stale, self._clock.now() + _STALE_SECONDS
        empty_in_a_row = 0
        while empty_in_a_row < 2 and (report := self._report(quiet)):
            if self._payload(report):
                quiet, empty_in_a_row = _STALE_QUIET, 0
            else:
                empty_in_a_row += 1  # one may only end the reply before
            if self._clock.now() > give_up:
                raise Wedged("it will not stop talking")

    def receive(self, timeout: float) -> bytes:
        reply = b""
        for _ in range(_MOST_REPORTS if timeout else 0):
            payload = self._payload(self._report(_NEXT_REPORT_SECONDS if reply else timeout))
            text, end, _old_data = payload.partition(b"\r")
            reply += text + end
            if end or not payload:
                break
        return reply.rstrip(b"\0")

    def _payload(self, report: bytes) -> bytes:
        return report

    def _report(self, timeout: float) -> bytes:
        while self._errors_in_a_row < _ERRORS_TO_RESET:
            try:
                if report := self._handle.read(self._endpoint, self._report_size, timeout):
                    self._errors_in_a_row = 0
                return report
            except OSError as error:
                if error.errno not in (errno.EOVERFLOW, errno.EPIPE):
                    raise
                self._errors_in_a_row += 1
                with suppress(OSError):
                    self._handle.clear_halt(self._endpoint)
        raise Wedged("it keeps overflowing or stalling")


class Phoenix(Cypress):
    name = "phoenix"
    _look_for_stale = 0.1


class Ippon(Cypress):
    name = "ippon"
    _report_value, _report_size = 0x0002, 64

    def receive(self, timeout: float) -> bytes:
        reply = super().receive(timeout)
        return reply and reply.removesuffix(b"\r") + b"\r"

    def _payload(self, report: bytes) -> bytes:
        if report and len(report) % 8 == 0 and b"\r" not in report and b"\0" not in report:
            return report  # the time ran out between two packets
        if b"\r" not in report:
            report = report.partition(b"\0")[0] + b"\r"
        return b"" if report.lstrip(b"\0").startswith(b"\r") else report


class Armac(Cypress):
    name = "armac"
    ignores_timed_cuts = True
    _count_mask = 0x0F
    _look_for_stale = 0.1

    def delivered(self, command: bytes) -> bytes | None:
        unanswered = command in (b"", b"QGS", b"QS", b"QPI", b"M", b"D")
        return None if unanswered else command

    def _write(self, data: bytes) -> None:
        for start in range(0, len(data), 3):
            part = data[start : start + 3]
            report = bytes((0xA0 + len(part),)) + part.ljust(3, b"\0")
            self._handle.control_out(*_SET_REPORT, self._report_value, report)
        self._clock.sleep(0.002)

    def _payload(self, report: bytes) -> bytes:
        count = report[0] & self._count_mask if report else 0
        if 0 < count < 3:
            self._clock.sleep(0.01)  # or the next report would have a count of 0
        return report[1 : 1 + count]


class WideArmac(Armac):
    endpoints = (0x82, 0x02)
    _endpoint, _report_size, _count_mask = 0x82, 64, 0x3F
    _look_for_stale = 0.04

    def _write(self, data: bytes) -> None:
        try:
            self._handle.write(0x02, bytes((0xA0 + len(data),)) + data)
        except OSError as error:
            if error.errno == errno.EPIPE:
                self._handle.clear_halt(0x02)  # unlike the control pipe, it stays stalled
            raise


class Ablerex(Bridge):
    name = "ablerex"
    _REPORT, _SIZE, _WAIT = 0x0305, 47, 0.5

    def send(self, command: bytes) -> None:
        report = (bytes((5, 0, len(command) + 1)) + command + b"\r").ljust(self._SIZE, b"\0")
        self._reply = b""
        self._until_taken(lambda: self._handle.control_out(*_SET_REPORT, self._REPORT, report))
        self._clock.sleep(self._WAIT)
        text, end, _ = self._handle.control_in(*_GET_REPORT, self._REPORT, 0, self._SIZE).partition(
            b"\r"
        )
        self._reply = (text + end).rstrip(b"\0")
