"""The driver's log: standard error in the foreground, syslog once detached."""

import logging
import syslog
from collections.abc import Iterator
from contextlib import contextmanager

from nutbridge.text import one_line

log = logging.getLogger("nutbridge")
WIRE = logging.DEBUG - 1  # the level that logs every byte on the line
debug_level = 0


class _OneLine(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return prefix + one_line(record.message)


class _Syslog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        priority = {
            logging.ERROR: syslog.LOG_ERR,
            logging.WARNING: syslog.LOG_WARNING,
            logging.INFO: syslog.LOG_INFO,
        }.get(record.levelno, syslog.LOG_DEBUG)
        syslog.syslog(priority, self.format(record).encode(errors="replace").decode())


def _use(handler: logging.Handler) -> None:
    handler.setFormatter(_OneLine())
    log.handlers = [handler]
    log.propagate = False


def to_stderr() -> None:
    _use(logging.StreamHandler())


def to_syslog(ident: str) -> None:
    syslog.openlog(ident, syslog.LOG_PID, syslog.LOG_DAEMON)
    _use(_Syslog())


def set_verbosity(debug: int, quiet: bool = False) -> None:
    global debug_level
    debug_level = debug
    if debug >= 2:
        log.setLevel(WIRE)
    elif debug == 1:
        log.setLevel(logging.DEBUG)
    else:
        log.setLevel(logging.WARNING if quiet else logging.INFO)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """In the block, warnings and errors go to the list and not to the log."""
    messages: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        messages.append(record.getMessage())
        return False

    log.addFilter(collect)
    try:
        yield messages
    finally:
        log.removeFilter(collect)


class LastingFault:
    """Logs a fault when it begins and when it ends, not at every poll between."""

    def __init__(self) -> None:
        self._logged: set[object] = set()

    def report(self, message: str, kind: object = None) -> None:
        if kind not in self._logged:
            self._logged.add(kind)
            log.warning("%s", message)

    def clear(self, message: str) -> None:
        if self._logged:
            self._logged.clear()
            log.info("%s", message)
