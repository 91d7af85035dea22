"""A wire on a port, running in real time in a thread of its own."""

import select
import threading
import time
from collections.abc import Callable
from typing import Self

from nutbridge.nut.wakeup import Wakeup
from nutbridge.simulators.controls import parse_control
from nutbridge.simulators.ports import Port
from nutbridge.simulators.wire import Wire

_SHORTEST_TICK = 0.002
_IDLE_TICK = 0.1


class Simulation:
    def __init__(self, wire: Wire, port: Port) -> None:
        self.wire, self.port = wire, port
        self.unit = wire.units[0]
        self.power = self.unit.power
        self._script: list[tuple[float, Callable[[], None]]] = []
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
                self._script.append((time.monotonic() + after, apply))
                self._script.sort(key=lambda entry: entry[0])
            else:
                self._pump()
                apply()
        self._wakeup.set()

    def _pump(self) -> None:
        self.port.write(self.wire.advance(time.monotonic()))

    def _run(self) -> None:
        while self._running:
            with self._lock:
                for descriptor in select.select(self.port.descriptors(), [], [], 0)[0]:
                    if data := self.port.read(descriptor):
                        self.wire.host_baud = self.port.host_baud() or self.wire.baud
                        self.wire.send(data, time.monotonic())
                self._pump()
                while self._script and self._script[0][0] <= time.monotonic():
                    self._script.pop(0)[1]()
                due = min([self.wire.next_event(), *(when for when, _ in self._script[:1])])
                waiting = select.poll()  # unlike select, it bears a port being unplugged meanwhile
                for descriptor in (self._wakeup.fileno(), *self.port.descriptors()):
                    waiting.register(descriptor, select.POLLIN)
            waiting.poll(1000 * min(max(due - time.monotonic(), _SHORTEST_TICK), _IDLE_TICK))
            self._wakeup.clear()
