"""What /proc says of other processes: who holds a port, and which of NUT's daemons run."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nutbridge.nut import paths

CONSOLES = (Path("/proc/consoles"), Path("/sys/class/tty/console/active"))
_PROC = Path("/proc")


class Process(NamedTuple):
    pid: int
    name: str

    def __str__(self) -> str:
        return f"{self.name} (process {self.pid})"

    @property
    def folder(self) -> Path:
        return _PROC / str(self.pid)

    @property
    def uid(self) -> int:
        status = (self.folder / "status").read_text(errors="replace")
        _, _, ids = status.partition("\nUid:")
        _real, effective, *_ = ids.split()
        return int(effective)

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)


def _others() -> Iterator[Process]:
    for folder in _PROC.glob("[0-9]*"):
        with suppress(OSError):
            if int(folder.name) != os.getpid():
                name = (folder / "comm").read_text(errors="replace").removesuffix("\n")
                yield Process(int(folder.name), name)


def is_console(port: str) -> bool:
    name = os.path.realpath(port).removeprefix("/dev/")
    for listing in CONSOLES:
        with suppress(OSError):
            if name in ("console", *listing.read_text().split()):
                return True
    return False


def holders(port: str) -> list[Process]:
    device = os.path.realpath(port)
    return [process for process in _others() if _holds(process, device)]


def _holds(process: Process, device: str) -> bool:
    """Whoever has the far end of a pseudo-terminal, such as socat, does not count."""
    opened, far_end_of = set(), set()
    with suppress(OSError):
        for descriptor in (process.folder / "fd").iterdir():
            with suppress(OSError):
                file = os.readlink(descriptor)
                opened.add(file)
                if file.endswith("/ptmx"):
                    details = (process.folder / "fdinfo" / descriptor.name).read_text()
                    for index in re.findall(r"tty-index:\s(\d+)", details):
                        far_end_of.add(f"/dev/pts/{index}")
    return device in opened and device not in far_end_of


def upsmons_reading(config: Path, or_below: bool = False) -> list[Process]:
    """Those whose upsmon.conf is in that folder. One upsmon is usually two processes."""
    found = []
    for process in _others():
        with suppress(OSError):
            if process.name == "upsmon":
                folder = _config_of(process)
                if folder.samefile(config) or (or_below and folder.parent.samefile(config)):
                    found.append(process)
    return found


def _config_of(process: Process) -> Path:
    """Raises OSError for one that has ended."""
    home = Path(os.readlink(process.folder / "cwd"))
    for entry in (process.folder / "environ").read_bytes().split(b"\0"):
        name, _, value = entry.partition(b"=")
        if name == b"NUT_CONFPATH" and value:
            return home / os.fsdecode(value)
    return paths.system_layout().config


def upsd_in(state: Path) -> Process | None:
    """upsd works in its state folder, which tells it from another NUT's."""
    for process in _others():
        with suppress(OSError):
            if process.name == "upsd" and (process.folder / "cwd").samefile(state):
                return process
    return None
