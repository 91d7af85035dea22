"""Who may use a port, and whose turn it is. The kernel drops these locks when a process dies."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote, urlsplit

from nutbridge.errors import LinkError, PortBusy

_OWNER_AND_GROUP = 0o660


class PortLock:
    """A `shared` port admits other drivers, which take turns. An `unlocked` one admits anybody."""

    def __init__(self, port: str, folder: Path, shared: bool, unlocked: bool) -> None:
        self._port, self._folder, self._shared, self._unlocked = port, folder, shared, unlocked
        self._descriptor: int | None = None

    def acquire(self) -> None:
        self._descriptor = self._open()
        if self._descriptor is None or self._unlocked:
            return
        try:
            mode = fcntl.LOCK_SH if self._shared else fcntl.LOCK_EX
            fcntl.flock(self._descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise PortBusy(
                f"{self._port} is in use by another program, such as a running driver; stop that, "
                "or, for several units on one line, put the flag 'shared' in each one's section"
            ) from None

    def _open(self) -> int | None:
        if "://" not in self._port:
            return os.open(self._port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        return self._open_lock_file()

    def _open_lock_file(self) -> int | None:
        """A serial server has no device to lock, so an empty file stands in for it."""
        path = self._folder / f"nutbridge-port-{quote(urlsplit(self._port).netloc, safe=':')}"
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, _OWNER_AND_GROUP)
        except OSError:
            return None  # read-only, as at halt
        if os.fstat(descriptor).st_nlink > 1:
            return descriptor  # it is another file too, whose rights are not ours to change
        with suppress(OSError):
            if os.geteuid() == 0:
                os.fchown(descriptor, -1, self._folder.stat().st_gid)  # keep it open to drivers
            os.fchmod(descriptor, _OWNER_AND_GROUP)
        return descriptor

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    @contextmanager
    def turn(self) -> Iterator[None]:
        """First come, first served.

        A process locks one byte at an offset that is its time of arrival, then waits for every
        byte before that one, which is to say for everyone who came earlier.
        """
        if not self._shared or self._descriptor is None:
            yield
            return
        ticket = time.monotonic_ns()
        try:
            try:
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX, 1, ticket)
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX, ticket, 0)
            except OSError as error:
                raise LinkError(f"cannot take a turn on {self._port}: {error.strerror}") from None
            yield
        finally:
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
