"""Simulated bridges behind the link's own USB interface, on the virtual clock."""

import errno
import os
from contextlib import contextmanager, suppress

from nutbridge.link.exchange import Line
from nutbridge.link.usb.bus import CONTROL_IN_SECONDS, WRITE_SECONDS, Attached
from nutbridge.link.usb.port import UsbLink
from nutbridge.simulators.usb.bridges import BRIDGES, Setup, Stall
from tests.virtual import Rig, VirtualClock


def os_error(code):
    return OSError(code, os.strerror(code))


class Socket:
    """A hub's port with a bridge in it. It is also the handle that a claim gives."""

    control_in_seconds = CONTROL_IN_SECONDS

    def __init__(self, bridge, clock, number):
        self.bridge, self.clock = bridge, clock
        self.address, self.plugged, self.claimed_at = 10 * number, True, None
        self.path = f"1-{number}"
        self.error_at_claim = None
        self.transfers = []

    def replug(self):
        self.address, self.plugged, self.claimed_at = self.address + 1, True, None
        self.bridge.reset()

    def describe(self):
        me = self.bridge.identity
        ids = f"{me.vendorid:04x}", f"{me.productid:04x}"
        place = "001", f"{self.address:03}", self.path[-1].zfill(3), self.path
        return Attached(*ids, me.vendor.strip(), me.product, "", *place, me.endpoints)

    @contextmanager
    def _transfer(self):
        if not self.plugged or self.claimed_at != self.address:
            raise os_error(errno.ENODEV)
        self._wait(0.001)
        try:
            yield
        except Stall:
            raise os_error(errno.EPIPE) from None

    def _wait(self, longest):
        wire = self.bridge.wire
        self.clock.sleep(min(max(wire.next_event() - self.clock.now(), 0.008), longest))
        self.bridge.hear(wire.advance(self.clock.now()))

    def _await(self, answer, seconds):
        deadline = self.clock.now() + seconds
        while answer is None:
            if self.clock.now() > deadline:
                raise os_error(errno.ETIMEDOUT)
            self._wait(0.02)
            answer = self.bridge.late_answer(self.clock.now())
        return answer

    def _control(self, setup, data, seconds=WRITE_SECONDS):
        self.transfers.append((*setup, data))
        with self._transfer():
            return self._await(self.bridge.control(setup, data, self.clock.now()), seconds)

    def control_out(self, kind, request, value, data):
        self._control(Setup(kind, request, value, 0, len(data)), data)

    def control_in(self, kind, request, value, index, size):
        with suppress(TimeoutError):
            return self._control(
                Setup(kind, request, value, index, size), b"", self.control_in_seconds
            )
        return b""

    def read(self, endpoint, size, timeout):
        me, data, deadline = self.bridge.identity, b"", self.clock.now() + timeout
        assert endpoint in me.endpoints
        with self._transfer():
            while len(data) < size and self.clock.now() < deadline:
                if (packet := self.bridge.interrupt_in()) is None:
                    self._wait(deadline - self.clock.now() + 1e-6)
                    continue
                if len(packet) > me.packet_size:
                    raise os_error(errno.EOVERFLOW)
                data += packet
                if len(packet) < me.packet_size:
                    break
        return data

    def write(self, endpoint, data):
        self.transfers.append((endpoint, data))
        with self._transfer():
            self._await(self.bridge.interrupt_out(data, self.clock.now()), WRITE_SECONDS)

    def clear_halt(self, endpoint):
        self._control(Setup(0x02, 1, 0, endpoint, 0), b"")

    def reset(self):
        self.bridge.reset()

    def close(self):
        self.claimed_at = None


class VirtualBus:
    def __init__(self, clock=None):
        self.clock, self.sockets = clock or VirtualClock(), []
        self.claims = 0

    def plug_in(self, kind, wire, **identity):
        bridge = BRIDGES[kind](wire)
        bridge.identity = bridge.identity._replace(**identity)
        self.sockets.append(Socket(bridge, self.clock, len(self.sockets) + 1))
        return self.sockets[-1]

    def attached(self):
        return [socket.describe() for socket in self.sockets if socket.plugged]

    def claim(self, unit):
        socket = next(each for each in self.sockets if each.plugged and each.path == unit.path)
        if socket.error_at_claim or socket.claimed_at:
            raise os_error(socket.error_at_claim or errno.EBUSY)
        socket.claimed_at = socket.address
        self.claims += 1
        return socket


class UsbRig(Rig):
    """The driver finds the protocol itself, unless an option names it."""

    def __init__(self, kind, *options, protocol="megatec", bus=None, identity=(), **arguments):
        self.bus, self._plug = bus or VirtualBus(), (kind, dict(identity))
        super().__init__(protocol, "port=auto", "protocol=auto", *options, **arguments)

    def make_line(self):
        self.socket = self.bus.plug_in(self._plug[0], self.wire, **self._plug[1])
        self.bridge = self.socket.bridge
        return Line(UsbLink(self._load().settings, self.bus.clock, self.bus), self.bus.clock)

    def break_line(self, how, broken):
        if how != "unplugged":
            super().break_line(how, broken)
        elif broken:
            self.socket.plugged = False
        else:
            self.socket.replug()
