"""A simulated bridge as a usbredir peer, which QEMU plugs into its guest's real kernel."""

import struct
import time
from contextlib import suppress

from nutbridge.simulators.ports import TcpPort
from nutbridge.simulators.usb.bridges import Bridge, Setup, Stall

_HEADER = struct.Struct("<3I")  # type, length of the body, id
_CONTROL = struct.Struct("<4B3H")
_HELLO, _CONNECT, _DISCONNECT, _RESET, _INTERFACES, _ENDPOINTS = range(6)
_CANCEL, _CONTROL_PACKET, _INTERRUPT_PACKET = 21, 100, 103
_TELLS_PACKET_SIZES = 1 << 4  # without this, QEMU holds a short packet back until more comes
_OK, _CANCELLED, _STALL, _BABBLE = 0, 1, 4, 6


class UsbPort(TcpPort):
    """`unplug` and `plug` act on the USB cable; the connection to QEMU stays."""

    def __init__(self, bridge: Bridge, number: int = 0) -> None:
        self.bridge = bridge
        self._plugged, self._greeted = True, False
        self._received = b""
        self._listening_on: int | None = None
        self._waiting: tuple[int, bytes] | None = None  # a control transfer's id and head
        self._stall_told = self._sizes_wanted = False
        super().__init__(number)
        self.name = self.name.removeprefix("socket://")

    def plug(self) -> None:
        super().plug()
        if not self._plugged:
            self._plugged = True
            self._connect()

    def unplug(self) -> None:
        if self._plugged and self._greeted:
            self._send(_DISCONNECT, b"")
        self._plugged, self._listening_on, self._waiting = False, None, None

    def close(self) -> None:
        TcpPort.unplug(self)

    def _send(self, kind: int, body: bytes, number: int = 0) -> None:
        super().write(_HEADER.pack(kind, len(body), number) + body)

    def _connect(self) -> None:
        if not (self._plugged and self._greeted):
            return
        self.bridge.reset()
        me = self.bridge.identity
        types = bytearray(b"\xff" * 32)
        types[0] = types[16] = 0
        for endpoint in me.endpoints:
            types[(endpoint & 0x80) >> 3 | endpoint & 0x0F] = 3
        self._send(_INTERFACES, struct.pack("<I32s32s32s32s", 1, b"", b"\3", b"", b""))
        sizes = struct.pack("<H", me.packet_size) * 32 * self._sizes_wanted
        self._send(_ENDPOINTS, bytes(types) + b"\x0a" * 32 + bytes(32) + sizes)
        self._send(_CONNECT, struct.pack("<4B2H", 1, 0, 0, 0, *me[:2]))

    def read(self, descriptor: int) -> bytes:
        self._received += super().read(descriptor)
        while len(self._received) >= _HEADER.size:
            kind, length, number = _HEADER.unpack_from(self._received)
            if length > 65536:  # not usbredir
                self._received = b""
                self.reset()
            if len(self._received) < (end := _HEADER.size + length):
                break
            body, self._received = self._received[_HEADER.size : end], self._received[end:]
            with suppress(struct.error, IndexError):
                self._obey(kind, body, number)
        return b""  # the bridge writes to the wire itself

    def _obey(self, kind: int, body: bytes, number: int) -> None:
        if kind == _HELLO:
            self._send(_HELLO, struct.pack("<64sI", b"nutbridge", _TELLS_PACKET_SIZES))
            self._sizes_wanted = bool(struct.unpack_from("<64sI", body)[1] & _TELLS_PACKET_SIZES)
            self._greeted, self._listening_on, self._waiting = True, None, None
            self._connect()
        elif kind == _RESET:
            self.bridge.reset()
        elif kind in (6, 7):  # set or get the configuration
            self._send(8, b"\0\1", number)
        elif kind in (9, 10):  # set or get the alternate setting
            self._send(11, bytes(3), number)
        elif kind in (15, 16):  # start or stop receiving
            self._listening_on = body[0] if kind == 15 else None
            self._send(17, bytes((_OK, body[0])), number)
        elif kind == _CANCEL and self._waiting:
            self._finish_control(_CANCELLED, b"")
        elif kind == _CONTROL_PACKET:
            _, request, request_type, _, *rest = _CONTROL.unpack_from(body)
            self._waiting = number, body[: _CONTROL.size]
            try:
                answer = self.bridge.control(
                    Setup(request_type, request, *rest), body[_CONTROL.size :], time.monotonic()
                )
            except Stall:
                self._finish_control(_STALL, b"")
            else:
                if answer is not None:
                    self._finish_control(_OK, answer)
        elif kind == _INTERRUPT_PACKET:
            status = _OK
            try:
                self.bridge.interrupt_out(body[4:], time.monotonic())
            except Stall:
                status = _STALL
            self._send(kind, bytes((body[0], status)) + body[2:4], number)

    def _finish_control(self, status: int, data: bytes) -> None:
        assert self._waiting
        (number, head), self._waiting = self._waiting, None
        *start, _, value, index, length = _CONTROL.unpack(head)
        length = len(data) if start[0] & 0x80 or status else length
        self._send(
            _CONTROL_PACKET, _CONTROL.pack(*start, status, value, index, length) + data, number
        )

    def write(self, data: bytes) -> None:
        """Called at each tick, with what the UPS has said since the last."""
        self.bridge.hear(data)
        if self._waiting and (answer := self.bridge.late_answer(time.monotonic())) is not None:
            self._finish_control(_OK, answer)
        while (endpoint := self._listening_on) is not None:
            try:
                packet, self._stall_told = self.bridge.interrupt_in(), False
            except Stall:
                if not self._stall_told:
                    self._send(_INTERRUPT_PACKET, bytes((endpoint, _STALL, 0, 0)))
                packet, self._stall_told = None, True
            if packet is None:
                break
            status = _BABBLE if len(packet) > self.bridge.identity.packet_size else _OK
            packet = b"" if status else packet
            self._send(
                _INTERRUPT_PACKET, struct.pack("<BBH", endpoint, status, len(packet)) + packet
            )
