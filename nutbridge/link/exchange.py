"""Requests and replies over a link: whose turn it is, and how long to listen."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from nutbridge.clock import Clock
from nutbridge.errors import NoReply, NutbridgeError
from nutbridge.extras import Extra
from nutbridge.link.interface import Carrier, Link
from nutbridge.link.options import LinkOptions
from nutbridge.link.serial_port import SerialLink
from nutbridge.link.trace import RECEIVED, SENT, Recorder
from nutbridge.logs import WIRE, log
from nutbridge.nut import paths
from nutbridge.options import AUTO
from nutbridge.text import escape, excerpt

QUIET_GAP = 0.05  # seconds of silence that end a reply
_LONGEST_REPLY_SECONDS = 2.5
_LONGEST_SETTLING_SECONDS = 1.1
_JUNK_ALLOWANCE = 512  # bytes
_SHORTEST_NAP = 0.004  # seconds
_BITS_PER_CHARACTER = 10  # with the start bit and the stop bit
_ANY_COMMAND = Carrier()

Reply = TypeVar("Reply")
# Given all bytes so far and whether the line has gone quiet: the reply, or None to listen on.
Finder = Callable[[bytes, bool], Reply | None]


class TooLate(NutbridgeError):
    """The time allowed ran out before the line was free."""


class Line:
    """Sends requests over a link and listens for their replies, tracing both."""

    def __init__(self, link: Link, clock: Clock, recorder: Recorder | None = None) -> None:
        self.link, self.clock, self._recorder = link, clock, recorder
        self.baud = 9600
        self.opened_at = -math.inf
        self.heard = b""  # all that came back in the latest exchange
        # Whether the adapter sends every request back. It is None until a reply has shown that.
        self.adapter_echoes: bool | None = None
        self.listener: Callable[[str, bytes], None] | None = None
        self._tracing = Extra("traces")
        self._deadline = math.inf
        self._in_turn = False
        self._sent = b""

    @classmethod
    def to(cls, settings: LinkOptions) -> "Line":
        link: Link
        if settings.port == AUTO:
            from nutbridge.link.usb.port import UsbLink  # pyusb would cost a serial driver 2 MB

            link = UsbLink(settings, Clock())
        else:
            link = SerialLink(settings, paths.state_dir(settings.statepath))
        recorder = None
        if settings.trace:
            recorder = Recorder(Path(settings.trace), settings.tracesize * 1024)
        return cls(link, Clock(), recorder)

    @property
    def carrier(self) -> Carrier:
        return getattr(self.link, "carrier", _ANY_COMMAND)

    def open(self, baud: int) -> None:
        """Open the port if it is closed, and set its speed."""
        if not self.link.is_open:
            self.link.open(baud)
            self.opened_at = self.clock.now()
            if self._recorder and self.carrier.is_usb:
                self._recorder.remark = f"through a USB bridge: {self.carrier.name}"
        elif baud != self.baud:
            self.link.set_baud(baud)
        self.baud = baud

    def close(self) -> None:
        self.link.close()

    def wire_time(self, characters: int) -> float:
        return characters * _BITS_PER_CHARACTER / self.baud

    @contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """No exchange in the block starts later than this."""
        self.end_within(seconds)
        try:
            yield
        finally:
            self._deadline = math.inf

    def end_within(self, seconds: float) -> None:
        """Shorten the present or the next `within`. Another thread may call this."""
        self._deadline = min(self._deadline, self.clock.now() + seconds)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Keep a shared line for the whole block."""
        if self._in_turn:
            yield
            return
        with self.link.turn():
            if self.clock.now() > self._deadline:
                raise TooLate("the line was not free in time")
            self._in_turn = True
            try:
                yield
            finally:
                self._in_turn = False

    def exchange(self, request: bytes, find: Finder[Reply], expect: int, patience: float) -> Reply:
        """Send, and listen for a reply of about `expect` bytes that starts within `patience`."""
        with self.turn():
            if self._read(0):
                self.settle()
            self.send(request)
            return self.listen(find, expect, patience + self.wire_time(len(request)))

    def send(self, data: bytes) -> None:
        """For use within a turn."""
        self.link.write(data)
        self._sent = data
        self._note(SENT, data)

    def listen(self, find: Finder[Reply], expect: int, patience: float) -> Reply:
        """For use within a turn."""
        clock = self.clock
        self.heard = b""
        most_bytes = 2 * expect + _JUNK_ALLOWANCE
        wait_until = clock.now() + patience
        give_up = wait_until + _LONGEST_REPLY_SECONDS
        # Napping while bytes cross the wire costs far less than waking for each of them.
        self._nap(min(self.wire_time(len(self._sent) + expect), patience))
        while len(self.heard) < most_bytes and clock.now() < give_up:
            chunk = b""
            if self.heard:
                chunk = self._read(QUIET_GAP)
                if not chunk and (reply := find(self.heard, True)) is not None:
                    return reply  # the silence has ended it
            if not chunk:
                chunk = self._read(max(0, wait_until - clock.now()))
            if not chunk:
                break
            self.heard += chunk
            if (reply := find(self.heard, False)) is not None:
                return reply
            if not self._sent.startswith(self.heard):  # more than an adapter's echo
                still_to_come = max(expect - len(self.heard), 0)
                self._nap(self.wire_time(still_to_come) + _SHORTEST_NAP)
                wait_until = clock.now() + patience
        if self.heard:
            raise NoReply(f"unreadable reply {excerpt(self.heard)}", self.heard)
        raise NoReply("no reply")

    def _nap(self, seconds: float) -> None:
        if not self.carrier.is_usb:  # on USB, nothing is received unless we are reading
            self.clock.sleep(seconds)

    def settle(self, limit: float = _LONGEST_SETTLING_SECONDS, quiet: float = QUIET_GAP) -> None:
        """Discard input until the line is quiet, so that it cannot pass for the next reply."""
        with self.turn():
            give_up = self.clock.now() + limit
            while self._read(quiet) and self.clock.now() < give_up:
                quiet = QUIET_GAP
                self.clock.sleep(QUIET_GAP / 2)

    def _read(self, timeout: float) -> bytes:
        if data := self.link.read(timeout):
            self._note(RECEIVED, data)
        return data

    def _note(self, direction: str, data: bytes) -> None:
        if log.isEnabledFor(WIRE):
            log.log(WIRE, "%s %s", direction, escape(data))
        if self.listener or self._recorder:
            self._tracing.run(lambda: self._trace(direction, data))

    def _trace(self, direction: str, data: bytes) -> None:
        if self.listener:
            self.listener(direction, data)
        if self._recorder:
            self._recorder.record(self.clock.now(), direction, data, self.baud)
