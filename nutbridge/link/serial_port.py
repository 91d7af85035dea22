"""Bytes to and from a serial device or a serial server. The only importer of pyserial."""

import errno
import importlib
import os
import select
import socket
import termios
import time
from contextlib import AbstractContextManager, suppress
from pathlib import Path

import serial

from nutbridge.errors import LinkError, PortDenied
from nutbridge.link.lock import PortLock
from nutbridge.link.options import LinkOptions

_READ_SIZE = 4096
_RFC2217_POLL_SECONDS = 0.025
_WRITE_SECONDS = 2
# Unacknowledged bytes die with the connection; TCP would else deliver a command minutes late.
_TCP_GIVE_UP_MS = 4000
_FAILURES = (OSError, termios.error, ValueError)  # pyserial's own exception is an OSError


class SerialLink:
    def __init__(self, settings: LinkOptions, lock_folder: Path) -> None:
        self._name, self._cablepower = settings.port, settings.cablepower
        scheme, separator, _ = self._name.partition("://")
        self._scheme = scheme if separator else ""  # a device has none
        self._url = self._name
        if self._scheme == "rfc2217" and "?" not in self._name:
            # Many servers never acknowledge DTR and RTS, which pyserial would wait for.
            self._url += "?ign_set_control"
        self._lock = PortLock(self._name, lock_folder, settings.shared, settings.nolock)
        self._port: serial.Serial | None = None
        self._descriptor: int | None = None
        if self._scheme:  # loaded now: they may be out of reach once root is dropped
            importlib.import_module(f"serial.urlhandler.protocol_{self._scheme}")
            importlib.import_module("encodings.idna")

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def fileno(self) -> int | None:
        return self._descriptor

    def turn(self) -> AbstractContextManager[None]:
        return self._lock.turn()

    def open(self, baud: int) -> None:
        try:
            self._lock.acquire()
            port = self._unopened_port(baud)
            with self.turn():  # opening empties the input that a neighbour may be reading
                port.open()
        except _FAILURES as error:
            self._lock.release()
            raise self._cannot_open(error) from None
        self._port = port
        self._descriptor = None if self._scheme == "rfc2217" else port.fileno()
        _tune_tcp(port)

    def _unopened_port(self, baud: int) -> serial.Serial:
        port = serial.serial_for_url(self._url, baud, do_not_open=True)
        port.dtr = self._cablepower in ("normal", "both")
        port.rts = self._cablepower in ("reverse", "both")
        if self._scheme == "rfc2217":
            # It is set only once, since each change is negotiated with the server.
            port.timeout = _RFC2217_POLL_SECONDS
            _silence_reader_thread(port)
        else:
            port.write_timeout = _WRITE_SECONDS
        return port

    def close(self) -> None:
        port = self._port
        self._port = self._descriptor = None
        if port:
            with suppress(*_FAILURES):
                port.close()
        self._lock.release()

    def was_replaced(self) -> bool:
        """Whether the name, often a symlink, now leads to another device."""
        if self._scheme or self._descriptor is None:
            return False
        try:
            return not os.path.samestat(os.stat(self._name), os.fstat(self._descriptor))
        except OSError:
            return True

    def set_baud(self, baud: int) -> None:
        try:
            self._opened().baudrate = baud
        except _FAILURES as error:
            raise self._lost(error) from None

    def write(self, data: bytes) -> None:
        try:
            self._opened().write(data)
        except _FAILURES as error:
            raise self._lost(error) from None

    def read(self, timeout: float) -> bytes:
        """Whatever has arrived, waiting up to `timeout` for the first byte."""
        port = self._opened()
        deadline = time.monotonic() + timeout
        try:
            if self._descriptor is None:
                return _read_rfc2217(port, deadline)
            return self._read_descriptor(self._descriptor, deadline)
        except _FAILURES as error:
            raise self._lost(error) from None

    def _read_descriptor(self, descriptor: int, deadline: float) -> bytes:
        waiting = select.poll()
        waiting.register(descriptor, select.POLLIN)
        while events := waiting.poll(max(0, deadline - time.monotonic()) * 1000):
            [(_, event_mask)] = events
            with suppress(BlockingIOError):
                if data := os.read(descriptor, _READ_SIZE):
                    return data
                # A tty also reads empty when another process has just taken the bytes.
                if self._scheme or event_mask != select.POLLIN:
                    raise self._lost("the other end closed it")
            if time.monotonic() >= deadline:
                break
        return b""

    def _opened(self) -> serial.Serial:
        if self._port is None:
            raise LinkError(f"{self._name} is not open")
        return self._port

    def _lost(self, cause: object) -> LinkError:
        return LinkError(f"lost {self._name}: {cause}")

    def _cannot_open(self, error: Exception) -> LinkError:
        if self._scheme:
            _, _, cause = str(error).rpartition(f"{self._name}: ")
            return LinkError(f"cannot connect to {self._name}: {cause}; check the serial server")
        code = getattr(error, "errno", None)
        if code in (errno.EACCES, errno.EPERM):
            return PortDenied(
                f"no permission to open {self._name}; add the user to the port's group, "
                "as in 'usermod -aG dialout nut'"
            )
        if code == errno.EISDIR or "Inappropriate ioctl" in str(error):
            return PortDenied(f"{self._name} is not a serial port; 'nutbridge scan' lists them")
        cause = os.strerror(code) if code else str(error)
        return LinkError(f"cannot open {self._name}: {cause}; check the name and the adapter")


def _read_rfc2217(port: serial.Serial, deadline: float) -> bytes:
    """Such a port has no descriptor to wait on, so it is polled."""
    first = b""
    while not first and time.monotonic() < deadline:
        first = port.read(1)
    return first + port.read(min(port.in_waiting, _READ_SIZE))


def _tune_tcp(port: serial.Serial) -> None:
    if connection := getattr(port, "_socket", None):
        with suppress(OSError, AttributeError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _TCP_GIVE_UP_MS)


def _silence_reader_thread(port: serial.Serial) -> None:
    """pyserial's would print a traceback when the connection drops. Our next read reports that."""
    read_loop = port._telnet_read_loop  # type: ignore[attr-defined]

    def quiet_loop() -> None:
        with suppress(*_FAILURES, AttributeError):  # the latter once its socket is gone
            read_loop()

    port._telnet_read_loop = quiet_loop  # type: ignore[attr-defined]


def serial_ports() -> list[tuple[str, str]]:
    """This machine's ports, as (device, description)."""
    from serial.tools.list_ports import comports

    return sorted((port.device, port.description) for port in comports())
