"""Where a host plugs in: a pseudo-terminal, or a TCP port like a serial server's."""

import os
import pwd
import socket
import struct
import termios
import tty
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nutbridge.errors import ConfigError
from nutbridge.nut.paths import default_user

_SPEEDS = {
    getattr(termios, f"B{baud}"): baud
    for baud in (300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200)
}
_READ_SIZE = 4096
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # linger, for no time


class _Pty(NamedTuple):
    unit_end: int
    host_end: int


class PtyPort:
    """A pseudo-terminal, which a host opens as it would a serial port."""

    def __init__(self, link: Path | None = None) -> None:
        if link and link.exists() and not link.resolve().is_relative_to("/dev/pts"):
            raise ConfigError(f"{link} exists already; give --link another path")
        self._link = link
        self._ends: _Pty | None = None
        self._spare: _Pty | None = None
        self.plug()

    def plug(self) -> None:
        if self._ends:
            return
        # Holding the host's end open too keeps ours from failing between hosts.
        self._ends = self._spare or _Pty(*os.openpty())
        self._spare = None
        unit_end, host_end = self._ends
        tty.setraw(host_end)
        os.set_blocking(unit_end, False)
        self.name = self._device = os.ttyname(host_end)
        if os.geteuid() == 0:  # the driver drops root
            os.fchown(host_end, -1, pwd.getpwnam(default_user()).pw_gid)
            os.fchmod(host_end, 0o660)
        if self._link:
            try:
                self._link.unlink(missing_ok=True)
                self._link.symlink_to(self._device)
            except OSError as error:
                raise ConfigError(f"cannot create {self._link}: {error.strerror}") from None
            self.name = str(self._link.absolute())

    def unplug(self) -> None:
        if self._ends:
            # Taken before the close, so that the port comes back under another number.
            spare = _Pty(*os.openpty())
            self.close()
            self._spare = spare

    def close(self) -> None:
        if self._link and self._ends:
            with suppress(OSError):
                if os.readlink(self._link) == self._device:
                    self._link.unlink()
        for descriptor in (*(self._ends or ()), *(self._spare or ())):
            os.close(descriptor)
        self._ends = self._spare = None

    def descriptors(self) -> list[int]:
        return [self._ends.unit_end] if self._ends else []

    def host_baud(self) -> int | None:
        if not self._ends:
            return None
        return _SPEEDS.get(termios.tcgetattr(self._ends.host_end)[tty.OSPEED])

    def read(self, descriptor: int) -> bytes:
        with suppress(OSError):
            return os.read(descriptor, _READ_SIZE)
        return b""

    def write(self, data: bytes) -> None:
        if self._ends and data:
            with suppress(BlockingIOError):
                os.write(self._ends.unit_end, data)


class TcpPort:
    """On loopback only: anyone who can connect can switch the UPS off."""

    def __init__(self, number: int = 0) -> None:
        self._number = number
        self._listener: socket.socket | None = None
        self._clients: dict[int, socket.socket] = {}
        self._forgotten: list[socket.socket] = []
        self.plug()

    def plug(self) -> None:
        if self._listener is None:
            try:
                self._listener = socket.create_server(("127.0.0.1", self._number))
            except OSError as error:
                raise ConfigError(
                    f"cannot listen on port {self._number}: {error.strerror}"
                ) from None
            self._listener.setblocking(False)
            self._number = self._listener.getsockname()[1]
            self.name = f"socket://127.0.0.1:{self._number}"

    def reset(self) -> None:
        self.go_half_open()
        for client in self._forgotten:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            client.close()
        self._forgotten.clear()

    def go_half_open(self) -> None:
        """Forget the connections without telling their other ends."""
        self._forgotten += self._clients.values()
        self._clients.clear()

    def unplug(self) -> None:
        self.reset()
        if self._listener:
            self._listener.close()
            self._listener = None

    def close(self) -> None:
        self.unplug()

    def descriptors(self) -> list[int]:
        return [self._listener.fileno(), *self._clients] if self._listener else []

    def host_baud(self) -> int | None:
        return None

    def read(self, descriptor: int) -> bytes:
        if descriptor not in self._clients:
            self._accept()
            return b""
        with suppress(OSError):
            if data := self._clients[descriptor].recv(_READ_SIZE):
                return data
        self._clients.pop(descriptor).close()
        return b""

    def _accept(self) -> None:
        if self._listener:
            with suppress(OSError):
                client, _ = self._listener.accept()
                client.setblocking(False)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._clients[client.fileno()] = client

    def write(self, data: bytes) -> None:
        if not data:
            return
        for client in self._clients.values():
            with suppress(OSError):
                client.send(data)


Port = PtyPort | TcpPort
