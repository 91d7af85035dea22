"""What every kind of link offers."""

from contextlib import AbstractContextManager
from typing import Protocol


class Link(Protocol):
    """What a Line needs. Tests supply one that runs on a virtual clock."""

    @property
    def is_open(self) -> bool: ...
    def open(self, baud: int) -> None: ...
    def close(self) -> None: ...
    def set_baud(self, baud: int) -> None: ...
    def read(self, timeout: float) -> bytes: ...
    def write(self, data: bytes) -> None: ...
    def turn(self) -> AbstractContextManager[None]: ...
    def fileno(self) -> int | None: ...
    def was_replaced(self) -> bool: ...


class Carrier:
    """Which Q1 commands a link can carry. A serial line takes all; a USB bridge may not."""

    is_usb = False
    name = "serial"
    ignores_timed_cuts = False
    why_no_cut = ""
    cuts_timed_out = 0  # in a row, where the UPS may have heard them or not
    ids: tuple[str, str] | None = None  # a USB device's vendor and product

    def delivered(self, command: bytes) -> bytes | None:
        """The command as the UPS will take it, or None if it cannot be sent."""
        return command
