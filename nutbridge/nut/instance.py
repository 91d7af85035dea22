"""A running driver, seen from another process: asking it things, and stopping it."""

import errno
import os
import signal
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self

from nutbridge.errors import ConfigError, NutbridgeError
from nutbridge.files import read_state_file
from nutbridge.logs import log
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.server import MAX_LINE
from nutbridge.nut.words import split_words

_PING_SECONDS = 3
_MAX_PID_BYTES = 1024
_CONNECT_SECONDS = 1
_SIGKILL_SECONDS = 3
_EXIT_CHECK_SECONDS = 0.02
_PEER_CREDENTIALS = struct.Struct("3i")  # struct ucred: pid, uid and gid
_WORK_SECONDS = 75  # a command may wait its turn and then be typed key by key


class Unreachable(NutbridgeError):
    """No driver answers on the socket."""


class Instance:
    """A client of a running driver's socket. It connects on entering a `with` block."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._socket = socket.socket(socket.AF_UNIX)
        self._reader = self._socket.makefile("rb")

    def __enter__(self) -> Self:
        self._socket.settimeout(_PING_SECONDS)
        try:
            _connect(self._socket, self._path)
            self._send("NOBROADCAST")
            self.ping()
        except OSError as error:
            self.__exit__()
            raise self._lost(error) from None
        except Unreachable:
            self.__exit__()
            raise
        self._socket.settimeout(_WORK_SECONDS)
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()
        self._socket.close()

    def ping(self) -> None:
        """A driver that lives answers at once, however busy its line is."""
        patience = self._socket.gettimeout()
        self._socket.settimeout(_PING_SECONDS)
        self._send("PING")
        while self._receive() != ["PONG"]:
            pass
        self._socket.settimeout(patience)

    def set_patience(self, seconds: float) -> None:
        """Set how long each answer is waited for."""
        self._socket.settimeout(seconds)

    def tracked(self, request: str, tag: str = "") -> int:
        """Send an INSTCMD or SET, and return its TRACKING code.

        A `tag` tells it from an earlier request whose answer was not waited for.
        """
        tracking = f"{os.getpid()}{tag}"
        self._send(f"{request} TRACKING {tracking}")
        while True:
            match self._receive():
                case ["TRACKING", answered, code] if answered == tracking and code.isdecimal():
                    return int(code)

    def variables(self) -> dict[str, str]:
        """Empty while the data is stale."""
        rows = self._dump()
        if ["DATASTALE"] in rows:
            return {}
        variables = {}
        for row in rows:
            match row:
                case ["SETINFO", name, value]:
                    variables[name] = value
        return variables

    def commands(self) -> set[str]:
        commands = set()
        for row in self._dump():
            match row:
                case ["ADDCMD", name]:
                    commands.add(name)
        return commands

    def _dump(self) -> list[list[str]]:
        self._send("DUMPALL")
        return list(iter(self._receive, ["DUMPDONE"]))

    def query(self, name: str) -> Iterator[str]:
        self._send(f"QUERY {name}")
        while True:
            match self._receive():
                case ["ANSWER", text]:
                    yield text
                case ["DONE", "0", _]:
                    return
                case ["DONE", _, reason]:
                    raise NutbridgeError(reason)

    def later_answers(self) -> Iterator[str]:
        """Those that follow a query's end, until `hang_up`."""
        with suppress(Unreachable):
            while True:
                match self._receive():
                    case ["ANSWER", text]:
                        yield text

    def hang_up(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _lost(self, error: OSError) -> Unreachable:
        return Unreachable(f"no driver answers on {self._path}: {error.strerror or error}")

    def _send(self, line: str) -> None:
        try:
            self._socket.sendall(f"{line}\n".encode())
        except OSError as error:
            raise self._lost(error) from None

    def _receive(self) -> list[str]:
        try:
            line = self._reader.readline(MAX_LINE)
        except OSError as error:
            raise self._lost(error) from None
        if not line:
            raise Unreachable(f"the driver on {self._path} hung up")
        return split_words(line)


def _connect(connection: socket.socket, path: Path) -> None:
    """NUT's user can write to that folder, and must not lead root to another program's socket."""
    if path.is_symlink():
        raise OSError(errno.ELOOP, "it is a symbolic link")
    connection.connect(str(path))
    if os.path.basename(os.fsdecode(connection.getpeername())) != path.name:
        raise OSError(errno.ELOOP, "it leads to another socket")


def running_pid(name: str, socket_path: Path, pid_path: Path) -> int | None:
    """A pid file alone proves nothing: after a crash the number may be another program's."""
    with suppress(OSError, AttributeError):
        return _pid_behind_socket(socket_path)
    with suppress(OSError, ValueError, ConfigError):
        pid = int(read_state_file(pid_path, _MAX_PID_BYTES))
        if _is_driver_of(name, pid) and pid not in (os.getpid(), os.getppid()):
            return pid
    return None


def _pid_behind_socket(path: Path) -> int | None:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(_CONNECT_SECONDS)
        _connect(probe, path)
        peer = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER_CREDENTIALS.size)
    pid, _uid, _gid = _PEER_CREDENTIALS.unpack(peer)
    return int(pid) or None  # it is 0 for a process in another pid namespace


def _is_driver_of(name: str, pid: int) -> bool:
    command = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
    program_words = command[:3]  # "python" and one flag may come before the program
    return name in command and any(os.path.basename(word) == DRIVER for word in program_words)


def send_signal(pid: int, number: int) -> None:
    try:
        os.kill(pid, number)
    except (OSError, OverflowError) as error:
        raise NutbridgeError(
            f"cannot signal process {pid}: {error}; check the number, or run as root"
        ) from None


def evict(name: str, socket_path: Path, pid_path: Path, patience: float) -> None:
    pid = running_pid(name, socket_path, pid_path)
    if pid is None:
        return
    log.info("stopping the earlier instance, process %d", pid)
    for number, seconds in ((signal.SIGTERM, patience), (signal.SIGKILL, _SIGKILL_SECONDS)):
        if _is_alive(pid):
            send_signal(pid, number)
        deadline = time.monotonic() + seconds
        while _is_alive(pid) and time.monotonic() < deadline:
            time.sleep(_EXIT_CHECK_SECONDS)


def _is_alive(pid: int) -> bool:
    try:
        _, _, after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")
        state, *_ = after_name.split()
        # The main thread shows as a zombie while the others are still ending.
        return state != "Z" or len(os.listdir(f"/proc/{pid}/task")) > 1
    except OSError:
        return False
