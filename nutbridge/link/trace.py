"""The trace file: what crossed the line and when, as size-capped text (see docs/traces.md)."""

import os
import re
import stat
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from nutbridge import __version__
from nutbridge.errors import ConfigError
from nutbridge.files import read_user_file, refuse_planted_links
from nutbridge.logs import LastingFault
from nutbridge.text import escape

FORMAT = 1
SENT, RECEIVED = ">", "<"
DRILL_HEADER, DRILL_PREFIX = "# nutbridge-drill 1", "#| "
MAX_BYTES = 16 * 1024 * 1024
_MAGIC = b"nutbridge-trace "
_HEADER = _MAGIC + b"%d\n" % FORMAT
_KEPT_HEAD = 8 * 1024
_BYTES_PER_LINE = 256
_MAX_LINE = 2048
_RETRY_SECONDS = 30
_EVENT = re.compile(rb"(\d{1,12}\.\d{1,6}) ([<>]) ((?:[ -\[\]-~]|\\[rn\\]|\\x[0-9a-fA-F]{2})+)")
_BAUD = re.compile(rb"baud ([1-9]\d{2,5})")


class Event(NamedTuple):
    seconds: float
    direction: str
    data: bytes
    baud: int


def _event_lines(seconds: float, direction: str, data: bytes) -> Iterator[str]:
    for offset in range(0, len(data), _BYTES_PER_LINE):
        # Editors and mailers strip a space from the end of a line.
        text = re.sub(r" $", r"\\x20", escape(data[offset : offset + _BYTES_PER_LINE]))
        yield f"{seconds:.3f} {direction} {text}"


def as_lines(events: Iterable[Event]) -> Iterator[str]:
    yield _HEADER.decode().strip()
    baud, started = 0, None
    for event in events:
        started = event.seconds if started is None else started
        if event.baud != baud:
            yield f"baud {(baud := event.baud)}"
        yield from _event_lines(event.seconds - started, event.direction, event.data)


class Recorder:
    """Never raises: a trace that cannot be written must not stop the monitoring."""

    def __init__(self, path: Path, limit: int) -> None:
        self._path, self._limit = path, limit
        self._started: float | None = None
        self._baud = 0
        self.remark = ""  # for the opening
        self._retry_at = float("-inf")
        self._fault = LastingFault()

    def record(self, now: float, direction: str, data: bytes, baud: int) -> None:
        if now < self._retry_at:
            return
        started, lines = self._started, []
        if started is None:
            started = now
            stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            lines.append(f"# nutbridge {__version__}, started {stamp}")
            lines += [f"# {self.remark}"] if self.remark else []
        if baud != self._baud:
            lines.append(f"baud {baud}")
        lines += _event_lines(now - started, direction, data)
        try:
            self._append("".join(f"{line}\n" for line in lines).encode(), baud)
        except (OSError, ConfigError) as error:
            self._retry_at = now + _RETRY_SECONDS
            self._fault.report(f"cannot write the trace {self._path}: {error}; polling goes on")
        else:
            self._started, self._baud = started, baud
            self._fault.clear("the trace is being written again")

    def _append(self, text: bytes, baud: int) -> None:
        # Opened each time, so that the owner may delete or move the file at will.
        flags = os.O_RDWR | os.O_CREAT | os.O_NONBLOCK | os.O_NOCTTY
        if os.geteuid() == 0:  # NUT's user may have left a link in its place
            flags |= os.O_NOFOLLOW
            refuse_planted_links(self._path)
        file = os.open(self._path, flags, 0o644)
        try:
            details = os.fstat(file)
            size = details.st_size
            if not stat.S_ISREG(details.st_mode) or os.read(file, len(_HEADER)) not in (
                b"",
                _HEADER,
            ):
                raise ConfigError("it holds something else; name another file")
            if size == 0:
                text = _HEADER + b"baud %d\n" % baud + text.replace(b"baud %d\n" % baud, b"", 1)
            elif size + len(text) > self._limit:
                size = self._drop_middle(file, size, baud)
            try:
                if os.pwrite(file, text, size) < len(text):
                    raise OSError("the disk is full")
            except OSError:
                os.ftruncate(file, size)  # leave no half line
                raise
        finally:
            os.close(file)

    def _drop_middle(self, file: int, size: int, baud: int) -> int:
        """Keep the opening, where the unit names itself, and the newest half."""
        head = os.pread(file, _KEPT_HEAD, 0)
        head = head[: head.rfind(b" > ")]
        head = head[: head.rfind(b"\n") + 1] or _HEADER
        tail = os.pread(file, self._limit // 2, max(len(head), size - self._limit // 2))
        tail = tail[tail.find(b"\n") + 1 :]
        tail = tail[tail.rfind(b"\n", 0, max(tail.find(b" > "), 0)) + 1 :]
        kept = head + b"# older lines were dropped here\nbaud %d\n" % baud + tail
        os.pwrite(file, kept, 0)
        os.ftruncate(file, len(kept))
        return len(kept)


def read_trace(path: Path) -> list[Event]:
    """A trace, or a drill's report with the trace that it holds."""
    data = read_user_file(path, MAX_BYTES)
    first = data.lstrip().partition(b"\n")[0].split()
    if first[:2] == (wanted := DRILL_HEADER.encode().split())[:2]:
        if first != wanted:
            raise ConfigError(f"{path} is a later release's report; upgrade nutbridge")
        data = b"\n".join(
            re.findall(rb"(?m)^[ \t]*%s(.*)" % re.escape(DRILL_PREFIX).encode(), data)
        )
    return list(parse_trace(data, str(path)))


def parse_trace(data: bytes, origin: str) -> Iterator[Event]:
    first, *lines = data.lstrip().split(b"\n")
    if not first.startswith(_MAGIC):
        raise ConfigError(f"{origin} is not a trace; record one with 'trace = FILE' in ups.conf")
    if first.split() != _HEADER.split():
        raise ConfigError(f"{origin}: this release reads trace format {FORMAT}; upgrade nutbridge")
    baud = 9600
    for number, padded in enumerate(lines, 2):
        line = padded.strip()
        if len(line) <= _MAX_LINE and (event := _EVENT.fullmatch(line)):
            payload = event[3].decode("unicode_escape").encode("latin-1")
            yield Event(float(event[1]), event[2].decode(), payload, baud)
        elif speed := _BAUD.fullmatch(line):
            baud = int(speed[1])
        elif line and not line.startswith(b"#") and number <= len(lines):  # the last may be cut
            raise ConfigError(
                f"{origin}:{number}: expected 'SECONDS > BYTES', 'SECONDS < BYTES' or 'baud N'; "
                "correct or delete the line"
            )
