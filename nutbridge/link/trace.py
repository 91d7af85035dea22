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
_KEPT_HEAD_BYTES = 8 * 1024
_REQUEST_MARK = b" > "
_BYTES_PER_LINE = 256
_MAX_LINE = 2048
_BAUD_UNLESS_STATED = 9600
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
        if started is None:
            started = event.seconds
        if event.baud != baud:
            baud = event.baud
            yield f"baud {baud}"
        yield from _event_lines(event.seconds - started, event.direction, event.data)


class Recorder:
    """Appends to a trace. It never raises, since a failure here must not stop the monitoring."""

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
        started = self._started
        lines: list[str] = []
        if started is None:
            started = now
            lines += self._opening_comments()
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

    def _opening_comments(self) -> Iterator[str]:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        yield f"# nutbridge {__version__}, started {stamp}"
        if self.remark:
            yield f"# {self.remark}"

    def _append(self, text: bytes, baud: int) -> None:
        file = self._open()  # each time, so that the owner may delete or move the file at will
        try:
            size = _size_of_trace(file)
            if size == 0:
                baud_line = _baud_line(baud)
                text = _HEADER + baud_line + text.replace(baud_line, b"", 1)
            elif size + len(text) > self._limit:
                size = self._drop_middle(file, size, baud)
            _write_all_or_nothing(file, text, size)
        finally:
            os.close(file)

    def _open(self) -> int:
        flags = os.O_RDWR | os.O_CREAT | os.O_NONBLOCK | os.O_NOCTTY
        if os.geteuid() == 0:  # NUT's user may have left a link in its place
            flags |= os.O_NOFOLLOW
            refuse_planted_links(self._path)
        return os.open(self._path, flags, 0o644)

    def _drop_middle(self, file: int, size: int, baud: int) -> int:
        """Keep the opening, where the unit names itself, and the newest half."""
        head = _before_last_request(os.pread(file, _KEPT_HEAD_BYTES, 0)) or _HEADER
        half = self._limit // 2
        tail = _from_first_request(os.pread(file, half, max(len(head), size - half)))
        kept = head + b"# older lines were dropped here\n" + _baud_line(baud) + tail
        os.pwrite(file, kept, 0)
        os.ftruncate(file, len(kept))
        return len(kept)


def _baud_line(baud: int) -> bytes:
    return b"baud %d\n" % baud


def _size_of_trace(file: int) -> int:
    """Raises unless the file is empty or holds a trace."""
    details = os.fstat(file)
    if stat.S_ISREG(details.st_mode) and os.read(file, len(_HEADER)) in (b"", _HEADER):
        return details.st_size
    raise ConfigError("it holds something else; name another file")


def _write_all_or_nothing(file: int, text: bytes, offset: int) -> None:
    try:
        if os.pwrite(file, text, offset) < len(text):
            raise OSError("the disk is full")
    except OSError:
        os.ftruncate(file, offset)  # leave no half line
        raise


def _start_of_line(text: bytes, position: int) -> int:
    return text.rfind(b"\n", 0, position) + 1


def _before_last_request(text: bytes) -> bytes:
    """The reply to that request may have been cut off."""
    return text[: _start_of_line(text, text.rfind(_REQUEST_MARK))]


def _from_first_request(text: bytes) -> bytes:
    """The first line may be half of one, and a reply is no use without its request."""
    text = text[text.find(b"\n") + 1 :]
    request_at = text.find(_REQUEST_MARK)
    return text if request_at < 0 else text[_start_of_line(text, request_at) :]


def read_trace(path: Path) -> list[Event]:
    """A trace, or a drill's report with the trace that it holds."""
    data = read_user_file(path, MAX_BYTES)
    first_line, _, _ = data.lstrip().partition(b"\n")
    words = first_line.split()
    *drill_title, drill_format = DRILL_HEADER.encode().split()
    if words[: len(drill_title)] == drill_title:
        if words != [*drill_title, drill_format]:
            raise ConfigError(f"{path} is a later release's report; upgrade nutbridge")
        data = _trace_in_report(data)
    return list(parse_trace(data, str(path)))


def _trace_in_report(report: bytes) -> bytes:
    prefix = re.escape(DRILL_PREFIX).encode()
    return b"\n".join(re.findall(rb"(?m)^[ \t]*%s(.*)" % prefix, report))


def parse_trace(data: bytes, origin: str) -> Iterator[Event]:
    first, *lines = data.lstrip().split(b"\n")
    if not first.startswith(_MAGIC):
        raise ConfigError(f"{origin} is not a trace; record one with 'trace = FILE' in ups.conf")
    if first.split() != _HEADER.split():
        raise ConfigError(f"{origin}: this release reads trace format {FORMAT}; upgrade nutbridge")
    baud = _BAUD_UNLESS_STATED
    last_number = 1 + len(lines)  # that line may have been cut short
    for number, padded in enumerate(lines, start=2):
        line = padded.strip()
        if len(line) <= _MAX_LINE and (event := _EVENT.fullmatch(line)):
            seconds, direction, escaped = event.groups()
            payload = escaped.decode("unicode_escape").encode("latin-1")
            yield Event(float(seconds), direction.decode(), payload, baud)
        elif speed := _BAUD.fullmatch(line):
            baud = int(speed[1])
        elif line and not line.startswith(b"#") and number != last_number:
            raise ConfigError(
                f"{origin}:{number}: expected 'SECONDS > BYTES', 'SECONDS < BYTES' or 'baud N'; "
                "correct or delete the line"
            )
