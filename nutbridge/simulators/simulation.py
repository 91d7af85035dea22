"""A wire on a port, running in real time in a thread of its own."""

import math
import select
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from nutbridge.nut.wakeup import Wakeup
from nutbridge.simulators.controls import parse_control
from nutbridge.simulators.ports import Port
from nutbridge.simulators.wire import Wire

_SHORTEST_TICK_SECONDS = 0.002
_IDLE_TICK_SECONDS = 0.1


class _Scripted(NamedTuple):
    due: float
    apply: Callable[[], None]


class Simulation:
    def __init__(self, wire: Wire, port: Port, tick: float = _SHORTEST_TICK_SECONDS) -> None:
        """Bytes that cross the wire within one `tick`, in seconds, reach the port together."""
        self.wire, self.port, self._tick = wire, port, tick
        self.unit = wire.units[0]
        self.power = self.unit.power
        self._script: list[_Scripted] = []
        self._lock = threading.Lock()
        self._wakeup = Wakeup()
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._running = False
        self._wakeup.set()
        self._thread.join()
        self._wakeup.close()
        self.port.close()

    def control(self, text: str, after: float = 0) -> None:
        """Apply one of controls.HELP, now or `after` some seconds."""
        action = parse_control(text, self.wire, self.port)

        def apply() -> None:
            action()
            self.power.announce(text)

        with self._lock:
            if after:
                self._script.append(_Scripted(time.monotonic() + after, apply))
                self._script.sort(key=lambda entry: entry.due)
            else:
                self._pump()
                apply()
        self._wakeup.set()

    def _pump(self) -> None:
        self.port.write(self.wire.advance(time.monotonic()))

    def _run(self) -> None:
        while self._running:
            with self._lock:
                self._hear_host()
                self._pump()
                while self._next_scripted() <= time.monotonic():
                    self._script.pop(0).apply()
                due = min(self.wire.next_event(), self._next_scripted())
                waiting = select.poll()  # unlike select, it bears a port being unplugged meanwhile
                for descriptor in (self._wakeup.fileno(), *self.port.descriptors()):
                    waiting.register(descriptor, select.POLLIN)
            seconds = max(due - time.monotonic(), self._tick)
            waiting.poll(1000 * min(seconds, _IDLE_TICK_SECONDS))
            self._wakeup.clear()

    def _hear_host(self) -> None:
        readable, _, _ = select.select(self.port.descriptors(), [], [], 0)
        for descriptor in readable:
            if data := self.port.read(descriptor):
                self.wire.host_baud = self.port.host_baud() or self.wire.baud
                self.wire.send(data, time.monotonic())

    def _next_scripted(self) -> float:
        return self._script[0].due if self._script else math.inf
