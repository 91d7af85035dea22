"""The cable between a host and its units: speed, collisions and faults. Time is passed in."""

import math
from collections import deque
from collections.abc import Sequence
from functools import reduce
from itertools import zip_longest
from operator import and_

from nutbridge.simulators.faults import Faults
from nutbridge.simulators.unit import Unit

_NOISE_BURST = 32


def misread(data: bytes, sent_at: int, read_at: int) -> bytes:
    """What a UART set to one speed makes of bytes sent at another."""
    if sent_at == read_at:
        return data
    levels = [bit for byte in data for bit in (0, *(byte >> n & 1 for n in range(8)), 1)]
    step = sent_at / read_at

    def level(position: float) -> int:
        return levels[int(position)] if position < len(levels) else 1

    heard, edge = bytearray(), 0
    while edge < len(levels):
        falling = not levels[edge] and (edge == 0 or levels[edge - 1])
        if falling and not level(edge + step / 2):
            heard.append(sum(level(edge + (n + 1.5) * step) << n for n in range(8)))
            edge = math.ceil(edge + 9.5 * step)
        else:
            edge += 1
    return bytes(heard)


class Wire:
    def __init__(self, units: Sequence[Unit], baud: int | None = None, seed: int = 0) -> None:
        self.units = list(units)
        self.baud = self.host_baud = baud or units[0].usual_baud
        self.faults = Faults(seed)
        self.echo = False  # as a two-wire RS-485 adapter does
        self.least_interval = 0.0  # a slow unit ignores a request that comes sooner
        self._inbound: deque[tuple[float, bytes]] = deque()  # when the last byte arrives
        self._outbound: deque[tuple[float, bytes]] = deque()  # when the first byte starts
        self._outbound_ends = self._answered_at = -math.inf

    @property
    def byte_time(self) -> float:
        return 10 / self.baud

    def send(self, data: bytes, now: float) -> None:
        """From the host."""
        start = max(now, self._inbound[-1][0]) if self._inbound else now
        heard = misread(data, self.host_baud, self.baud)
        self._inbound.append((start + len(data) * 10 / self.host_baud, heard))
        if self.echo:
            self._queue(start, data)

    def run_units(self, now: float) -> None:
        """Let time pass at the far end, while the host reads nothing."""
        while self._inbound and self._inbound[0][0] <= now:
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
        arrived = b""
        while self._outbound:
            start, data = self._outbound[0]
            count = max(0, int((now - start) / self.byte_time + 1e-3))
            arrived += data[:count]
            if count < len(data):
                self._outbound[0] = start + count * self.byte_time, data[count:]
                break
            self._outbound.popleft()
        return arrived

    def next_event(self) -> float:
        inbound = self._inbound[0][0] if self._inbound else math.inf
        return min(inbound, self._outbound[0][0] + self.byte_time if self._outbound else math.inf)

    def _deliver(self, time: float, data: bytes) -> None:
        if self.faults.silent or time - self._answered_at < self.least_interval:
            return
        for unit in self.units:
            unit.power.advance(time)
        if replies := [reply for unit in self.units if (reply := unit.receive(data, time))]:
            self._answered_at = time
            if len(replies) > 1:  # they talk at once, and garble each other from the start
                skewed = zip_longest(*(reply[n:] for n, reply in enumerate(replies)), fillvalue=255)
                replies = [bytes(reduce(and_, column) for column in skewed)]
            self._reply(time + self.units[0].turnaround, replies[0])

    def _reply(self, time: float, reply: bytes) -> None:
        for pause, piece in self.faults.apply(reply):
            self._queue(
                max(time, self._outbound_ends) + pause, misread(piece, self.baud, self.host_baud)
            )

    def _queue(self, start: float, data: bytes) -> None:
        start = max(start, self._outbound_ends)
        if data and len(self._outbound) < 64:  # a host that floods loses replies
            self._outbound.append((start, data))
            self._outbound_ends = start + len(data) * self.byte_time
