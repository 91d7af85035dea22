"""The machine's own USB, through pyusb. The only importer of it.

This uses pyusb's back end, and none of its Device objects: those close themselves when Python
exits, which crashes libusb if another thread is in a transfer.
"""

import errno
import threading
from array import array
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from ctypes import POINTER, byref, c_void_p
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from nutbridge.errors import PortDenied
from nutbridge.link.usb import sysfs
from nutbridge.link.usb.bus import CONTROL_IN_SECONDS, WRITE_SECONDS, Attached

try:
    import usb.backend.libusb1
except ImportError:
    usb = None

SYSFS = Path("/sys/bus/usb/devices")
_INTERFACE = 0
_CONTEXT_LOCK = threading.Lock()  # libusb counts its contexts without one, and scan has threads


def _backend() -> Any:
    """Made at first use, since libusb's thread does not survive a fork, and then kept by pyusb."""
    if usb is None:
        raise PortDenied("USB needs pyusb; install it: sudo apt-get install python3-usb")
    with _CONTEXT_LOCK:
        # The default search would run ldconfig.
        backend = usb.backend.libusb1.get_backend(find_library=lambda _: "libusb-1.0.so.0")
    if backend is None:
        raise PortDenied(
            "libusb is missing, or finds no USB on this machine; install it: "
            "sudo apt-get install libusb-1.0-0"
        )
    backend._finalizer.atexit = False  # ending libusb's last context may crash, or hang
    return backend


class SystemBus:
    """The real Bus, which lists devices through sysfs and claims them through libusb."""

    gives_back = True

    def attached(self) -> list[Attached]:
        _backend()  # if it is missing, that is the first thing to tell
        return sysfs.attached(SYSFS)

    def claim(self, unit: Attached) -> "_Handle":
        backend = _backend()
        with ExitStack() as undo:
            opened = _open_in_any_context(backend, unit, undo)
            undo.callback(backend.close_device, opened)
            with suppress(OSError):  # none is bound, or it is another process: the claim tells
                backend.detach_kernel_driver(opened, _INTERFACE)
                if self.gives_back:
                    undo.callback(_if_still_there, backend.attach_kernel_driver, opened)
            backend.claim_interface(opened, _INTERFACE)
            undo.callback(_if_still_there, backend.release_interface, opened)
            return _Handle(backend, opened, undo.pop_all())


def _open_in_any_context(backend: Any, unit: Attached, undo: ExitStack) -> Any:
    opened = _open(backend, backend.ctx, unit)
    if opened is None:  # with no udevd, only a new context knows a new device
        context = _new_context(backend.lib)
        undo.callback(_end_context, backend.lib, context)
        opened = _open(backend, context, unit)
    if opened is None:
        raise OSError(errno.ENODEV, "it is gone")
    return opened


def _if_still_there(call: Any, opened: Any) -> None:
    with suppress(OSError):
        call(opened, _INTERFACE)


def _new_context(library: Any) -> c_void_p:
    context = c_void_p()
    with _CONTEXT_LOCK:
        if library.libusb_init(byref(context)) < 0:
            raise OSError(errno.EIO, "libusb does not start")
    return context


def _end_context(library: Any, context: c_void_p) -> None:
    with _CONTEXT_LOCK:
        library.libusb_exit(context)


def _open(backend: Any, context: c_void_p, unit: Attached) -> Any:
    """None if the context does not know the device."""
    library, devices = backend.lib, POINTER(c_void_p)()
    count = library.libusb_get_device_list(context, byref(devices))
    try:
        for device in devices[: max(count, 0)]:  # a negative count is an error
            bus = library.libusb_get_bus_number(device)
            address = library.libusb_get_device_address(device)
            if (bus, address) == (int(unit.bus), int(unit.device)):
                return backend.open_device(SimpleNamespace(devid=device))
        return None
    finally:
        library.libusb_free_device_list(devices, True)


@contextmanager
def _unless_timed_out() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno != errno.ETIMEDOUT:
            raise


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))  # 0 is for ever


class _Handle:
    control_in_seconds: float = CONTROL_IN_SECONDS

    def __init__(self, backend: Any, opened: Any, undo: ExitStack) -> None:
        self._backend, self._opened, self._undo = backend, opened, undo

    def control_out(self, kind: int, request: int, value: int, data: bytes) -> None:
        buffer, timeout = array("B", data), _milliseconds(WRITE_SECONDS)
        sent = self._backend.ctrl_transfer(self._device, kind, request, value, 0, buffer, timeout)
        _require_whole(sent, data)

    def control_in(self, kind: int, request: int, value: int, index: int, size: int) -> bytes:
        buffer, count = array("B", bytes(size)), 0
        timeout = _milliseconds(self.control_in_seconds)
        with _unless_timed_out():
            count = self._backend.ctrl_transfer(
                self._device, kind, request, value, index, buffer, timeout
            )
        return bytes(buffer[:count])

    def read(self, endpoint: int, size: int, timeout: float) -> bytes:
        buffer, count = array("B", bytes(size)), 0
        with _unless_timed_out():
            count = self._backend.intr_read(
                self._device, endpoint, _INTERFACE, buffer, _milliseconds(timeout)
            )
        return bytes(buffer[:count])

    def write(self, endpoint: int, data: bytes) -> None:
        buffer, timeout = array("B", data), _milliseconds(WRITE_SECONDS)
        sent = self._backend.intr_write(self._device, endpoint, _INTERFACE, buffer, timeout)
        _require_whole(sent, data)

    def clear_halt(self, endpoint: int) -> None:
        self._backend.clear_halt(self._device, endpoint)

    def reset(self) -> None:
        self._backend.reset_device(self._device)

    def close(self) -> None:
        self._opened = None
        self._undo.close()

    @property
    def _device(self) -> Any:
        if self._opened is None:  # libusb has freed it
            raise OSError(errno.ENODEV, "it is closed")
        return self._opened


def _require_whole(sent: int, data: bytes) -> None:
    if sent < len(data):
        raise OSError(errno.ETIMEDOUT, f"only {sent} of {len(data)} bytes went out")
