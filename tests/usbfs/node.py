"""One simulated bridge as the kernel's usbfs offers it, for the processes that load shim.c."""

import errno
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass

from nutbridge.simulators.usb.bridges import Setup, Stall

_HEAD, _SETUP = struct.Struct("3i"), struct.Struct("<2B3H")
# The numbers of the ioctls, from linux/usbdevice_fs.h.
_SET_INTERFACE, _SET_CONFIGURATION, _GET_DRIVER, _SUBMIT, _DISCARD = 4, 5, 8, 10, 11
_CLAIM, _RELEASE, _RESET, _CLEAR_HALT, _DISCONNECT, _CONNECT = 15, 16, 20, 21, 22, 23
_DISCONNECT_AND_CLAIM = 27
_IN, _FOR_INTERFACE = 0x80, 0x01
USBHID = "usbhid"


@dataclass
class _Transfer:
    client: socket.socket
    endpoint: int
    size: int
    is_read: bool
    received: bytes = b""


class Node:
    """A port for a Simulation."""

    def __init__(self, bridge, kernel, path):
        self.bridge, self._kernel, self.name = bridge, kernel, path
        self.driver = None  # USBHID, the client that has claimed it, or None
        self._listener, self._clients, self._transfer = None, {}, None
        self.plug()

    @property
    def is_in_transfer(self):
        return self._transfer is not None

    def plug(self):
        if not self._listener:
            self.bridge.reset()
            self.driver = USBHID
            self._listener = self._kernel.add_device(self.name, self.bridge)

    def unplug(self):
        if self._listener:
            self._kernel.remove_device(self.name)
            for each in (self._listener, *self._clients.values()):
                each.close()
            self._listener, self._clients, self._transfer = None, {}, None

    close = unplug

    def descriptors(self):
        return [self._listener.fileno(), *self._clients] if self._listener else []

    def host_baud(self):
        return None

    def read(self, descriptor):
        if descriptor not in self._clients:
            client, _ = self._listener.accept()
            self._clients[client.fileno()] = client
            return b""
        client, message = self._clients[descriptor], b""
        with suppress(OSError):
            message = client.recv(4096)
        if message:
            code, argument, _ = _HEAD.unpack_from(message)
            self._ioctl(client, code, argument, message[_HEAD.size :])
        else:
            self._hang_up(client)
        return b""  # the bridge writes to the wire itself

    def _hang_up(self, client):
        if self.driver is client:
            self.driver = None
        if self._transfer and self._transfer.client is client:
            self._transfer = None
        self._clients.pop(client.fileno()).close()

    @staticmethod
    def _answer(client, code=0, count=0, data=b""):
        with suppress(OSError):
            client.send(_HEAD.pack(code, count, len(data)) + data)

    def _ioctl(self, client, code, argument, data):
        if code == _SUBMIT:
            self._submit(client, argument, data)
        elif code == _DISCARD:
            if self._transfer:
                self._finish(-errno.ENOENT, self._transfer.received)
        elif code == _GET_DRIVER and self.driver:
            self._answer(client, data=b"usbhid" if self.driver == USBHID else b"usbfs")
        else:
            self._answer(client, self._change(client, code, argument))

    def _change(self, client, code, argument):
        if code in (_GET_DRIVER, _DISCONNECT) and not self.driver:
            return -errno.ENODATA
        is_taken = self.driver not in (None, client)
        if (code == _CLAIM and is_taken) or (code == _CONNECT and self.driver):
            return -errno.EBUSY
        if code in (_CLAIM, _DISCONNECT_AND_CLAIM):
            self.driver = client
        elif code == _DISCONNECT or (code == _RELEASE and not is_taken):
            self.driver = None
        elif code == _CONNECT:
            self.driver = USBHID
            return 1
        elif code == _RESET:
            self.bridge.reset()
        elif code == _CLEAR_HALT:
            self.bridge.control(Setup(0x02, 1, 0, argument, 0), b"", time.monotonic())
        elif code not in (_SET_INTERFACE, _SET_CONFIGURATION):
            return -errno.EINVAL
        return 0

    def _submit(self, client, endpoint, data):
        setup = None if endpoint else Setup(*_SETUP.unpack_from(data))
        if endpoint and endpoint not in self.bridge.identity.endpoints:
            return self._answer(client, -errno.ENOENT)
        if (endpoint or setup.kind & _FOR_INTERFACE) and self.driver is not client:
            return self._answer(client, -errno.EBUSY)
        is_read = bool((endpoint or setup.kind) & _IN)
        self._transfer = _Transfer(client, endpoint, setup.length if setup else len(data), is_read)
        now = time.monotonic()
        if setup:
            return self._try(lambda: self.bridge.control(setup, data[_SETUP.size :], now))
        if not is_read:
            return self._try(lambda: self.bridge.interrupt_out(data, now))
        return None

    def _try(self, attempt):
        try:
            answer = attempt()
        except Stall:
            return self._finish(-errno.EPIPE)
        except OverflowError:
            return self._finish(-errno.EOVERFLOW)
        return None if answer is None else self._finish(0, answer)

    def _finish(self, status, data=b""):
        transfer, self._transfer = self._transfer, None
        count = len(data) if transfer.is_read or status else transfer.size
        self._answer(transfer.client, status, count, data)

    def _packets(self):
        """A read ends when it is full, or with a short packet."""
        transfer, most = self._transfer, self.bridge.identity.packet_size
        while (packet := self.bridge.interrupt_in()) is not None:
            if len(packet) > min(most, transfer.size - len(transfer.received)):
                raise OverflowError
            transfer.received += packet
            if len(packet) < most or len(transfer.received) == transfer.size:
                return transfer.received
        return None

    def write(self, data):
        """Called at each tick, with what the UPS has said since the last."""
        self.bridge.hear(data)
        if self._transfer and self._transfer.endpoint & _IN:
            self._try(self._packets)
        elif self._transfer:
            self._try(lambda: self.bridge.late_answer(time.monotonic()))
