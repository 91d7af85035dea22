"""The little that we need of USB, which libusb and the simulated bridges both provide.

A read that times out gives no bytes. Every other failure is an OSError with libusb's errno.
"""

import errno
from typing import NamedTuple, Protocol

WRITE_SECONDS, CONTROL_IN_SECONDS = 5, 1  # as in nutdrv_qx
REPLY_ENDPOINT = 0x81  # the first interrupt IN endpoint, which most bridges use
PASSING_ERRORS = (errno.EPIPE, errno.EOVERFLOW, errno.ETIMEDOUT)  # the device is still there


class Attached(NamedTuple):
    """A device, in the words that NUT's patterns are matched against."""

    vendorid: str
    productid: str
    vendor: str
    product: str
    serial: str
    bus: str
    device: str
    busport: str
    path: str  # the bus and every hub's port, such as 1-2.3
    endpoints: tuple[int, ...]  # the interrupt ones of interface 0

    @property
    def ids(self) -> str:
        return f"{self.vendorid}:{self.productid}"

    @property
    def node(self) -> str:
        return f"/dev/bus/usb/{self.bus}/{self.device}"

    def __str__(self) -> str:
        name = " ".join(filter(None, (self.ids, self.vendor, self.product)))
        return f"{name} (bus {self.bus}, busport {self.busport}, socket {self.path})"


class Handle(Protocol):
    """A device that we have claimed."""

    control_in_seconds: float

    def control_out(self, kind: int, request: int, value: int, data: bytes) -> None: ...
    def control_in(self, kind: int, request: int, value: int, index: int, size: int) -> bytes: ...
    def read(self, endpoint: int, size: int, timeout: float) -> bytes: ...
    def write(self, endpoint: int, data: bytes) -> None: ...
    def clear_halt(self, endpoint: int) -> None: ...
    def reset(self) -> None: ...
    def close(self) -> None: ...


class Bus(Protocol):
    gives_back: bool  # closing a device returns it to the kernel's driver, for others to use

    def attached(self) -> list[Attached]:
        """Causes no traffic."""

    def claim(self, unit: Attached) -> Handle:
        """Takes interface 0 from the kernel's driver. The claim is the lock."""
