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
        return int(status.partition("\nUid:")[2].split()[1])

    def signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)


def _others() -> Iterator[Process]:
    for folder in _PROC.glob("[0-9]*"):
        with suppress(OSError):
            if int(folder.name) != os.getpid():
                yield Process(int(folder.name), (folder / "comm").read_text(errors="replace")[:-1])


def is_console(port: str) -> bool:
    name = os.path.realpath(port).removeprefix("/dev/")
    for listing in CONSOLES:
        with suppress(OSError):
            if name in ("console", *listing.read_text().split()):
                return True
    return False


def holders(port: str) -> list[Process]:
    """Whoever has the far end of a pseudo-terminal, such as socat, does not count."""
    device, found = os.path.realpath(port), []
    for process in _others():
        opened = set()
        with suppress(OSError):
            for link in (process.folder / "fd").iterdir():
                with suppress(OSError):
                    opened.add(target := os.readlink(link))
                    if target.endswith("/ptmx"):
                        details = (process.folder / "fdinfo" / link.name).read_text()
                        opened |= {
                            f"far /dev/pts/{n}" for n in re.findall(r"tty-index:\s(\d+)", details)
                        }
        if device in opened and f"far {device}" not in opened:
            found.append(process)
    return found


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
