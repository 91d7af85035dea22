"""The cable between a host and its units: speed, collisions and faults. Time is passed in."""

import math
from collections import deque
from collections.abc import Sequence
from functools import reduce
from itertools import zip_longest
from operator import and_
from typing import NamedTuple

from nutbridge.simulators.faults import Faults
from nutbridge.simulators.unit import Unit

_NOISE_BURST = 32  # bytes
_MOST_QUEUED_REPLIES = 64  # a host that floods loses the rest
_BITS_PER_BYTE = 10  # with the start and stop bits
_LOW, _HIGH = 0, 1  # an idle line is high
_IDLE_BYTE = 0xFF
_ROUNDING_SLACK = 1e-3  # of a byte's time, so that a byte that is just due counts as arrived


class _Burst(NamedTuple):
    time: float
    data: bytes


def misread(data: bytes, sent_at: int, read_at: int) -> bytes:
    """What a UART set to one speed makes of bytes sent at another."""
    if sent_at == read_at:
        return data
    levels = []
    for byte in data:
        data_bits = [(byte >> bit) & 1 for bit in range(8)]
        levels += [_LOW, *data_bits, _HIGH]
    step = sent_at / read_at  # one of the reader's bits, in the sender's

    def level(position: float) -> int:
        return levels[int(position)] if 0 <= position < len(levels) else _HIGH

    # From a falling edge, the reader samples the middle of each of its own bits.
    heard, edge = bytearray(), 0
    while edge < len(levels):
        is_falling = level(edge - 1) == _HIGH and level(edge) == _LOW
        if is_falling and level(edge + step / 2) == _LOW:
            heard.append(sum(level(edge + (bit + 1.5) * step) << bit for bit in range(8)))
            edge = math.ceil(edge + (_BITS_PER_BYTE - 0.5) * step)
        else:
            edge += 1
    return bytes(heard)


def _collide(replies: list[bytes]) -> bytes:
    """Units that talk at once are each a byte out of step, and any of them pulls the line low."""
    skewed = [reply[skew:] for skew, reply in enumerate(replies)]
    return bytes(reduce(and_, column) for column in zip_longest(*skewed, fillvalue=_IDLE_BYTE))


class Wire:
    """Carries bytes between the host and the simulated units, at the speed of the line."""

    def __init__(self, units: Sequence[Unit], baud: int | None = None, seed: int = 0) -> None:
        self.units = list(units)
        self.baud = self.host_baud = baud or units[0].usual_baud
        self.faults = Faults(seed)
        self.echo = False  # as a two-wire RS-485 adapter does
        self.least_interval = 0.0  # a slow unit ignores a request that comes sooner
        self._inbound: deque[_Burst] = deque()  # when the last byte arrives
        self._outbound: deque[_Burst] = deque()  # when the first byte starts
        self._outbound_ends = self._answered_at = -math.inf

    @property
    def byte_time(self) -> float:
        return _BITS_PER_BYTE / self.baud

    def send(self, data: bytes, now: float) -> None:
        """From the host."""
        start = max(now, self._inbound[-1].time) if self._inbound else now
        heard = misread(data, self.host_baud, self.baud)
        self._inbound.append(_Burst(start + len(data) * _BITS_PER_BYTE / self.host_baud, heard))
        if self.echo:
            self._queue(start, data)

    def run_units(self, now: float) -> None:
        """Let time pass at the far end, while the host reads nothing."""
        while self._inbound and self._inbound[0].time <= now:
            self._deliver(*self._inbound.popleft())
        for unit in self.units:
            unit.power.advance(now)

    def advance(self, now: float) -> bytes:
        """Let time pass. Returns what has reached the host."""
        self.run_units(now)
        for unit in self.units:
            if message := unit.unasked():
                self._reply(now, message)
        if self.faults.rubbish and self._outbound_ends < now + self.byte_time:
            self._queue(now, self.faults.noise(_NOISE_BURST))
        return self._take_arrived(now)

    def _take_arrived(self, now: float) -> bytes:
        arrived = b""
        while self._outbound:
            start, data = self._outbound[0]
            count = max(0, int((now - start) / self.byte_time + _ROUNDING_SLACK))
            arrived += data[:count]
            if count < len(data):
                self._outbound[0] = _Burst(start + count * self.byte_time, data[count:])
                break
            self._outbound.popleft()
        return arrived

    def next_event(self) -> float:
        inbound = self._inbound[0].time if self._inbound else math.inf
        outbound = self._outbound[0].time + self.byte_time if self._outbound else math.inf
        return min(inbound, outbound)

    def _deliver(self, time: float, data: bytes) -> None:
        if self.faults.silent or time - self._answered_at < self.least_interval:
            return
        for unit in self.units:
            unit.power.advance(time)
        answers = [unit.receive(data, time) for unit in self.units]
        replies = [answer for answer in answers if answer]
        if replies:
            self._answered_at = time
            reply = replies[0] if len(replies) == 1 else _collide(replies)
            self._reply(time + self.units[0].turnaround, reply)

    def _reply(self, time: float, reply: bytes) -> None:
        for pause, piece in self.faults.apply(reply):
            start = max(time, self._outbound_ends) + pause
            self._queue(start, misread(piece, self.baud, self.host_baud))

    def _queue(self, start: float, data: bytes) -> None:
        start = max(start, self._outbound_ends)
        if data and len(self._outbound) < _MOST_QUEUED_REPLIES:
            self._outbound.append(_Burst(start, data))
            self._outbound_ends = start + len(data) * self.byte_time
