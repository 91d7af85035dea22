"""The machine's own USB, through pyusb. The only importer of it."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nutbridge.errors import PortDenied
from nutbridge.link.usb.bus import Attached

try:
    import usb.backend.libusb1
    import usb.core
    import usb.util
except ImportError:
    usb = None

SYSFS = Path("/sys/bus/usb/devices")
_TRANSFER_MS = 1000


@contextmanager
def _unless_timed_out() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ETIMEDOUT:
            raise


def _backend() -> Any:
    """Made at first use, since libusb's thread does not survive a fork, and then kept by pyusb."""
    if usb is None:
        raise PortDenied("USB needs pyusb; install it: sudo apt-get install python3-usb")
    # The default search would run ldconfig.
    backend = usb.backend.libusb1.get_backend(find_library=lambda _: "libusb-1.0.so.0")
    if backend is None:
        raise PortDenied(
            "libusb is missing, or finds no USB on this machine; install it: "
            "sudo apt-get install libusb-1.0-0"
        )
    return backend


def _describe(device: Any) -> Attached:
    ports = device.port_numbers or (0,)
    path = f"{device.bus}-{'.'.join(map(str, ports))}"

    def text(name: str) -> str:
        """From the kernel, since reading a string is a command to some bridges."""
        try:
            return (SYSFS / path / name).read_text(errors="replace").strip()
        except OSError:
            return ""

    endpoints: tuple[int, ...] = ()
    with suppress(OSError, IndexError):
        endpoints = tuple(each.bEndpointAddress for each in device[0][0, 0])
    return Attached(
        vendorid=f"{device.idVendor:04x}",
        productid=f"{device.idProduct:04x}",
        vendor=text("manufacturer"),
        product=text("product"),
        serial=text("serial"),
        bus=f"{device.bus:03}",
        device=f"{device.address:03}",
        busport=f"{ports[-1]:03}",
        path=path,
        endpoints=endpoints,
    )


class SystemBus:
    def attached(self) -> list[Attached]:
        backend = _backend()
        return [_describe(each) for each in usb.core.find(find_all=True, backend=backend)]

    def claim(self, unit: Attached) -> "_Handle":
        device = usb.core.find(backend=_backend(), bus=int(unit.bus), address=int(unit.device))
        if device is None:
            raise OSError(errno.ENODEV, "it is gone")
        try:
            with suppress(OSError):  # none is bound, or it is another process: the claim tells
                device.detach_kernel_driver(0)
            usb.util.claim_interface(device, 0)
        except OSError:
            usb.util.dispose_resources(device)
            raise
        return _Handle(device)


class _Handle:
    def __init__(self, device: Any) -> None:
        self._device = device

    def control_out(self, kind: int, request: int, value: int, data: bytes) -> None:
        with _unless_timed_out():
            self._device.ctrl_transfer(kind, request, value, 0, data, _TRANSFER_MS)

    def control_in(self, kind: int, request: int, value: int, index: int, size: int) -> bytes:
        with _unless_timed_out():
            return bytes(
                self._device.ctrl_transfer(kind, request, value, index, size, _TRANSFER_MS)
            )
        return b""

    def read(self, endpoint: int, size: int, timeout: float) -> bytes:
        with _unless_timed_out():
            milliseconds = max(1, round(timeout * 1000))  # 0 is for ever
            return bytes(self._device.read(endpoint, size, milliseconds))
        return b""

    def write(self, endpoint: int, data: bytes) -> None:
        with _unless_timed_out():
            self._device.write(endpoint, data, _TRANSFER_MS)

    def clear_halt(self, endpoint: int) -> None:
        self._device.clear_halt(endpoint)

    def reset(self) -> None:
        self._device.reset()

    def close(self) -> None:
        usb.util.dispose_resources(self._device)
