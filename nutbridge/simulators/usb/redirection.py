"""A simulated bridge as a usbredir peer, which QEMU plugs into its guest's real kernel."""

import struct
import time
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from nutbridge.simulators.ports import TcpPort
from nutbridge.simulators.usb import standard
from nutbridge.simulators.usb.bridges import Bridge, Stall
from nutbridge.simulators.usb.standard import IN, Setup

_HEADER = struct.Struct("<3I")  # type, length of the body, id
_HELLO = struct.Struct("<64sI")  # version, capabilities
_CONTROL = struct.Struct("<4B3H")  # as _ControlHead
_INTERRUPT = struct.Struct("<BBH")  # endpoint, status, length
_LONGEST_BODY = 65536
_TELLS_PACKET_SIZES = 1 << 4  # without this, QEMU holds a short packet back until more comes
_OK, _CANCELLED, _STALL, _BABBLE = 0, 1, 4, 6
_FULL_SPEED = 1
_SLOTS = 32  # in each table of interfaces or endpoints
_NO_ENDPOINT = 0xFF


class _Packet(IntEnum):
    """The types, as usbredirproto.h names them."""

    HELLO = 0
    DEVICE_CONNECT = 1
    DEVICE_DISCONNECT = 2
    RESET = 3
    INTERFACE_INFO = 4
    EP_INFO = 5
    SET_CONFIGURATION = 6
    GET_CONFIGURATION = 7
    CONFIGURATION_STATUS = 8
    SET_ALT_SETTING = 9
    GET_ALT_SETTING = 10
    ALT_SETTING_STATUS = 11
    START_INTERRUPT_RECEIVING = 15
    STOP_INTERRUPT_RECEIVING = 16
    INTERRUPT_RECEIVING_STATUS = 17
    CANCEL_DATA_PACKET = 21
    CONTROL_PACKET = 100
    INTERRUPT_PACKET = 103


class _ControlHead(NamedTuple):
    endpoint: int
    request: int
    request_type: int
    status: int
    value: int
    slot: int  # wIndex
    length: int


def _slot_of(endpoint: int) -> int:
    """The sixteen OUT endpoints come first."""
    number = endpoint & 0x0F
    return 16 + number if endpoint & IN else number


class UsbPort(TcpPort):
    """`unplug` and `plug` act on the USB cable; the connection to QEMU stays."""

    def __init__(self, bridge: Bridge, number: int = 0) -> None:
        self.bridge = bridge
        self._plugged, self._greeted = True, False
        self._received = b""
        self._listening_on: int | None = None
        self._waiting: tuple[int, _ControlHead] | None = None  # with the transfer's id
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
            self._send(_Packet.DEVICE_DISCONNECT, b"")
        self._plugged, self._listening_on, self._waiting = False, None, None

    def close(self) -> None:
        TcpPort.unplug(self)

    def _send(self, kind: int, body: bytes, number: int = 0) -> None:
        super().write(_HEADER.pack(kind, len(body), number) + body)

    def _connect(self) -> None:
        if not (self._plugged and self._greeted):
            return
        self.bridge.reset()
        identity = self.bridge.identity
        # One interface, in tables of numbers, classes, subclasses and protocols.
        interfaces = struct.pack("<I32x32s32x32x", 1, bytes((standard.HID_CLASS,)))
        self._send(_Packet.INTERFACE_INFO, interfaces)
        self._send(_Packet.EP_INFO, self._endpoint_tables())
        # The device's own class, subclass and protocol are zero.
        device = struct.pack("<B3x2H", _FULL_SPEED, identity.vendorid, identity.productid)
        self._send(_Packet.DEVICE_CONNECT, device)

    def _endpoint_tables(self) -> bytes:
        identity = self.bridge.identity
        types = [_NO_ENDPOINT] * _SLOTS
        types[_slot_of(0)] = types[_slot_of(IN)] = standard.CONTROL_TRANSFER
        for endpoint in identity.endpoints:
            types[_slot_of(endpoint)] = standard.INTERRUPT_TRANSFER
        intervals = [standard.POLL_MILLISECONDS] * _SLOTS
        interfaces = [0] * _SLOTS
        tables = bytes(types + intervals + interfaces)
        if self._sizes_wanted:
            tables += struct.pack("<H", identity.packet_size) * _SLOTS
        return tables

    def read(self, descriptor: int) -> bytes:
        self._received += super().read(descriptor)
        while len(self._received) >= _HEADER.size:
            kind, length, number = _HEADER.unpack_from(self._received)
            if length > _LONGEST_BODY:  # not usbredir
                self._received = b""
                self.reset()
            end = _HEADER.size + length
            if len(self._received) < end:
                break
            body, self._received = self._received[_HEADER.size : end], self._received[end:]
            with suppress(struct.error, IndexError):
                self._obey(kind, body, number)
        return b""  # the bridge writes to the wire itself

    def _obey(self, kind: int, body: bytes, number: int) -> None:
        match kind:
            case _Packet.HELLO:
                self._greet(body)
            case _Packet.RESET:
                self.bridge.reset()
            case _Packet.SET_CONFIGURATION | _Packet.GET_CONFIGURATION:
                configuration = 1
                self._send(_Packet.CONFIGURATION_STATUS, bytes((_OK, configuration)), number)
            case _Packet.SET_ALT_SETTING | _Packet.GET_ALT_SETTING:
                interface = setting = 0
                self._send(_Packet.ALT_SETTING_STATUS, bytes((_OK, interface, setting)), number)
            case _Packet.START_INTERRUPT_RECEIVING | _Packet.STOP_INTERRUPT_RECEIVING:
                is_start = kind == _Packet.START_INTERRUPT_RECEIVING
                endpoint = body[0]
                self._listening_on = endpoint if is_start else None
                self._send(_Packet.INTERRUPT_RECEIVING_STATUS, bytes((_OK, endpoint)), number)
            case _Packet.CANCEL_DATA_PACKET if self._waiting:
                self._finish_control(_CANCELLED, b"")
            case _Packet.CONTROL_PACKET:
                self._start_control(body, number)
            case _Packet.INTERRUPT_PACKET:
                self._take_interrupt_packet(body, number)

    def _greet(self, hello: bytes) -> None:
        self._send(_Packet.HELLO, _HELLO.pack(b"nutbridge", _TELLS_PACKET_SIZES))
        _version, capabilities = _HELLO.unpack_from(hello)
        self._sizes_wanted = bool(capabilities & _TELLS_PACKET_SIZES)
        self._greeted, self._listening_on, self._waiting = True, None, None
        self._connect()

    def _start_control(self, body: bytes, number: int) -> None:
        head = _ControlHead(*_CONTROL.unpack_from(body))
        setup = Setup(head.request_type, head.request, head.value, head.slot, head.length)
        self._waiting = number, head
        try:
            answer = self.bridge.control(setup, body[_CONTROL.size :], time.monotonic())
        except Stall:
            self._finish_control(_STALL, b"")
            return
        if answer is not None:
            self._finish_control(_OK, answer)

    def _finish_control(self, status: int, data: bytes) -> None:
        assert self._waiting
        number, head = self._waiting
        self._waiting = None
        is_good_write = status == _OK and not head.endpoint & IN
        head = head._replace(status=status, length=head.length if is_good_write else len(data))
        self._send(_Packet.CONTROL_PACKET, _CONTROL.pack(*head) + data, number)

    def _take_interrupt_packet(self, body: bytes, number: int) -> None:
        head, data = body[: _INTERRUPT.size], body[_INTERRUPT.size :]
        status = _OK
        try:
            self.bridge.interrupt_out(data, time.monotonic())
        except Stall:
            status = _STALL
        endpoint, _, length = _INTERRUPT.unpack(head)
        self._send(_Packet.INTERRUPT_PACKET, _INTERRUPT.pack(endpoint, status, length), number)

    def write(self, data: bytes) -> None:
        """Called at each tick, with what the UPS has said since the last."""
        self.bridge.hear(data)
        if self._waiting and (answer := self.bridge.late_answer(time.monotonic())) is not None:
            self._finish_control(_OK, answer)
        if self._listening_on is not None:
            self._forward_packets(self._listening_on)

    def _forward_packets(self, endpoint: int) -> None:
        while True:
            try:
                packet = self.bridge.interrupt_in()
            except Stall:
                if not self._stall_told:
                    self._send_interrupt_packet(endpoint, _STALL)
                self._stall_told = True
                return
            self._stall_told = False
            if packet is None:
                return
            if len(packet) > self.bridge.identity.packet_size:
                self._send_interrupt_packet(endpoint, _BABBLE)
            else:
                self._send_interrupt_packet(endpoint, _OK, packet)

    def _send_interrupt_packet(self, endpoint: int, status: int, data: bytes = b"") -> None:
        self._send(_Packet.INTERRUPT_PACKET, _INTERRUPT.pack(endpoint, status, len(data)) + data)
