"""The bridges that take a command as text, each with its own transfers."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from nutbridge.clock import Clock
from nutbridge.link.interface import Carrier
from nutbridge.link.usb.bus import PASSING_ERRORS, REPLY_ENDPOINT, Handle

_SET_REPORT, _GET_REPORT = (0x21, 9), (0xA1, 1)  # HID's bmRequestType and bRequest
_PACKET_BYTES = 8
_NEXT_REPORT_SECONDS = 0.3  # they come 40 ms apart
_MOST_REPORTS = 64
_ERRORS_TO_RESET = 3
_STALE_QUIET_SECONDS = 0.5  # the silence that ends a stale reply
_LONGEST_DRAIN_SECONDS = 3.0
_WRITE_TRIES, _WRITE_TIMEOUTS = 3, 2
_SPOILER = b"??"  # no command ends so, and with its CR it fits any bridge's one report

# The first byte of an armac's report counts the bytes that follow it.
_ARMAC_COUNT_BASE = 0xA0
_ARMAC_PART_BYTES = 3
_ARMAC_PAUSE_AFTER_WRITE, _ARMAC_PAUSE_AFTER_SHORT_REPORT = 0.002, 0.01  # seconds
_WIDE_ARMAC_IN, _WIDE_ARMAC_OUT = 0x82, 0x02  # endpoints

_ABLEREX_REPORT_ID = 5
_ABLEREX_REPORT_VALUE = 0x0300 + _ABLEREX_REPORT_ID  # a feature report
_ABLEREX_REPORT_BYTES = 47
_ABLEREX_REPLY_SECONDS = 0.5


class Wedged(OSError):
    """Only a reset of the device will help."""


class NotSent(OSError):
    """The bridge did not take the whole of a command, however often it was offered."""


class Bridge(Carrier, ABC):
    """The USB chip in a UPS, which passes commands to it and replies back."""

    is_usb = True
    sends_blind = False  # whether a command still goes out when the bridge is wedged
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
    endpoints: tuple[int, ...] = (REPLY_ENDPOINT,)
    _endpoint = REPLY_ENDPOINT
    _report_value = 0x0200  # the wValue of SET_REPORT: output report 0
    _report_size = _PACKET_BYTES
    _stale_check_seconds = 0.04  # one polling interval of the slowest
    _errors_in_a_row = 0
    _may_hold_a_part = False  # of a command whose write failed

    def take_over(self, earlier: Bridge) -> None:
        self._may_hold_a_part = isinstance(earlier, Cypress) and earlier._may_hold_a_part

    def send(self, command: bytes) -> None:
        self._until_taken(lambda: self._send_once(command))

    def _send_once(self, command: bytes) -> None:
        if self._may_hold_a_part:
            self._write_line(_SPOILER)  # a bare CR would make a command of S.5R00
            with suppress(Wedged):  # the start of its refusal, whose rest is drained
                self._report(_STALE_QUIET_SECONDS)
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
        for start in range(0, len(data), _PACKET_BYTES):
            report = data[start : start + _PACKET_BYTES].ljust(_PACKET_BYTES, b"\0")
            self._handle.control_out(*_SET_REPORT, self._report_value, report)

    def _drain(self) -> None:
        """An unread reply stays in the bridge, and would put every answer one behind."""
        quiet = self._stale_check_seconds
        give_up = self._clock.now() + _LONGEST_DRAIN_SECONDS
        empty_in_a_row = 0
        while empty_in_a_row < 2 and (report := self._report(quiet)):
            if self._payload(report):
                quiet, empty_in_a_row = _STALE_QUIET_SECONDS, 0
            else:
                empty_in_a_row += 1  # one may only end the reply before
            if self._clock.now() > give_up:
                raise Wedged("it will not stop talking")

    def receive(self, timeout: float) -> bytes:
        if not timeout:
            return b""
        reply = b""
        for _ in range(_MOST_REPORTS):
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
    _stale_check_seconds = 0.1


class Ippon(Cypress):
    name = "ippon"
    _report_value = 0x0002  # as NUT sends it, though HID would have the bytes the other way round
    _report_size = 64

    def receive(self, timeout: float) -> bytes:
        reply = super().receive(timeout)
        if reply and not reply.endswith(b"\r"):
            reply += b"\r"
        return reply

    def _payload(self, report: bytes) -> bytes:
        if b"\r" not in report:
            text, padding, _ = report.partition(b"\0")
            if report and not padding and len(report) % _PACKET_BYTES == 0:
                return report  # the time ran out between two packets
            report = text + b"\r"
        is_empty = report.lstrip(b"\0").startswith(b"\r")
        return b"" if is_empty else report


class Armac(Cypress):
    name = "armac"
    ignores_timed_cuts = True
    _count_mask = 0x0F  # the bits of a report's first byte that count its text
    _stale_check_seconds = 0.1

    def delivered(self, command: bytes) -> bytes | None:
        unanswered = command in (b"", b"QGS", b"QS", b"QPI", b"M", b"D")
        return None if unanswered else command

    def _write(self, data: bytes) -> None:
        for start in range(0, len(data), _ARMAC_PART_BYTES):
            part = data[start : start + _ARMAC_PART_BYTES]
            report = _armac_count(part) + part.ljust(_ARMAC_PART_BYTES, b"\0")
            self._handle.control_out(*_SET_REPORT, self._report_value, report)
        self._clock.sleep(_ARMAC_PAUSE_AFTER_WRITE)

    def _payload(self, report: bytes) -> bytes:
        if not report:
            return b""
        first_byte, data = report[0], report[1:]
        count = first_byte & self._count_mask
        if 0 < count < _ARMAC_PART_BYTES:
            # Without a pause, the next report would have a count of 0.
            self._clock.sleep(_ARMAC_PAUSE_AFTER_SHORT_REPORT)
        return data[:count]


class WideArmac(Armac):
    """The form of armac whose reports have 64 bytes."""

    endpoints = (_WIDE_ARMAC_IN, _WIDE_ARMAC_OUT)
    _endpoint = _WIDE_ARMAC_IN
    _report_size = 64
    _count_mask = 0x3F
    _stale_check_seconds = 0.04

    def _write(self, data: bytes) -> None:
        try:
            self._handle.write(_WIDE_ARMAC_OUT, _armac_count(data) + data)
        except OSError as error:
            if error.errno == errno.EPIPE:  # unlike the control pipe, it stays stalled
                self._handle.clear_halt(_WIDE_ARMAC_OUT)
            raise


def _armac_count(data: bytes) -> bytes:
    return bytes([_ARMAC_COUNT_BASE + len(data)])


class Ablerex(Bridge):
    name = "ablerex"

    def send(self, command: bytes) -> None:
        self._reply = b""
        self._until_taken(lambda: self._write(command + b"\r"))
        self._clock.sleep(_ABLEREX_REPLY_SECONDS)
        self._reply = self._read()

    def _write(self, line: bytes) -> None:
        header = bytes([_ABLEREX_REPORT_ID, 0, len(line)])
        report = (header + line).ljust(_ABLEREX_REPORT_BYTES, b"\0")
        self._handle.control_out(*_SET_REPORT, _ABLEREX_REPORT_VALUE, report)

    def _read(self) -> bytes:
        report = self._handle.control_in(
            *_GET_REPORT, _ABLEREX_REPORT_VALUE, 0, _ABLEREX_REPORT_BYTES
        )
        text, end, _ = report.partition(b"\r")
        return (text + end).rstrip(b"\0")
