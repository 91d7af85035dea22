"""A pipe by which one thread, or a signal, ends another thread's wait."""

import os
from contextlib import suppress

_READ_BYTES = 4096


class Wakeup:
    def __init__(self) -> None:
        self._reader, self.writer = os.pipe()
        os.set_blocking(self._reader, False)
        os.set_blocking(self.writer, False)

    def fileno(self) -> int:
        return self._reader

    def set(self) -> None:
        with suppress(BlockingIOError):
            os.write(self.writer, b"!")

    def clear(self) -> None:
        with suppress(BlockingIOError):
            os.read(self._reader, _READ_BYTES)

    def close(self) -> None:
        os.close(self._reader)
        os.close(self.writer)
