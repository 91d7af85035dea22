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
_WORK_SECONDS = 75  # a command may wait its turn and then be typed key by key


class Unreachable(NutbridgeError):
    """No driver answers on the socket."""


class Instance:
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
        except (OSError, Unreachable) as error:
            self.__exit__()
            raise error if isinstance(error, Unreachable) else self._lost(error) from None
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
        """For each answer."""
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
        found = {row[1]: row[2] for row in rows if len(row) == 3 and row[0] == "SETINFO"}
        return {} if ["DATASTALE"] in rows else found

    def commands(self) -> set[str]:
        return {row[1] for row in self._dump() if len(row) == 2 and row[0] == "ADDCMD"}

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
    with suppress(OSError, AttributeError), socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        _connect(probe, socket_path)
        credentials = probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        return int(struct.unpack("3i", credentials)[0]) or None  # 0: in another pid namespace
    with suppress(OSError, ValueError, ConfigError):
        pid = int(read_state_file(pid_path, _MAX_PID_BYTES))
        command = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
        ours = any(os.path.basename(part) == DRIVER for part in command[:3])
        if ours and name in command and pid not in (os.getpid(), os.getppid()):
            return pid
    return None


def send_signal(pid: int, number: int) -> None:
    try:
        os.kill(pid, number)
    except (OSError, OverflowError) as error:
        raise NutbridgeError(
            f"cannot signal process {pid}: {error}; check the number, or run as root"
        ) from None


def evict(name: str, socket_path: Path, pid_path: Path, patience: float) -> None:
    if (pid := running_pid(name, socket_path, pid_path)) is None:
        return
    log.info("stopping the earlier instance, process %d", pid)
    for number, seconds in ((signal.SIGTERM, patience), (signal.SIGKILL, 3)):
        if _is_alive(pid):
            send_signal(pid, number)
        deadline = time.monotonic() + seconds
        while _is_alive(pid) and time.monotonic() < deadline:
            time.sleep(0.02)


def _is_alive(pid: int) -> bool:
    try:
        state = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        return state != "Z" or len(os.listdir(f"/proc/{pid}/task")) > 1
    except OSError:
        return False
