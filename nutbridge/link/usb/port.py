"""A UPS on USB as a link: claiming it, finding the bridge that works, and recovering."""

import errno
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace

from nutbridge.clock import Clock
from nutbridge.errors import LinkError, PortBusy, PortDenied
from nutbridge.link.interface import Carrier
from nutbridge.link.options import LinkOptions
from nutbridge.link.usb import libusb, matching
from nutbridge.link.usb.bridges import (
    Ablerex,
    Armac,
    Bridge,
    Cypress,
    Ippon,
    Phoenix,
    Wedged,
    WideArmac,
)
from nutbridge.link.usb.bus import Attached, Bus, Handle
from nutbridge.link.usb.descriptors import LANGUAGES, Descriptors
from nutbridge.logs import log

_TEXT_BRIDGES: dict[str, type[Bridge]] = {
    kind.name: kind for kind in (Cypress, Phoenix, Ippon, Armac, Ablerex)
}
_LIVE_STATUS = re.compile(rb"\([^\r]*[1-9]")  # asked in the wrong way, some units give zeros
GRANT_ACCESS = "run 'sudo udevadm trigger --subsystem-match=usb', or replug it"


class _Undecided(Carrier):
    is_usb, name = True, "USB"


class UsbLink:
    def __init__(self, options: LinkOptions, clock: Clock, bus: Bus | None = None) -> None:
        self._options, self._clock, self._bus = options, clock, bus or libusb.SystemBus()
        self.carrier: Carrier = _Undecided()
        self.unit: Attached | None = None
        self.may_reset = True
        self.is_wedged = False
        self._has_twin = False
        self._open: tuple[Handle, Bridge] | None = None

    @property
    def is_open(self) -> bool:
        return self._open is not None

    def open(self, baud: int) -> None:
        try:
            unit, handle = self._claim()
        except OSError as error:
            raise LinkError(f"cannot use USB: {error.strerror}") from None
        self.unit = unit
        try:
            bridges = list(self._bridges(unit, handle))
            self._open = handle, bridges[0]
            if len(bridges) > 1:
                self._open = handle, next(filter(self._gives_status, bridges), bridges[0])
        except LinkError:
            self._open = None
            handle.close()
            raise
        earlier, self.carrier = self.carrier, self._open[1]
        if isinstance(earlier, Descriptors) and isinstance(self.carrier, Descriptors):
            self.carrier.take_over(earlier)
        log.debug("opened USB device %s as %s", unit, self.carrier.name)

    def _candidates(self) -> list[Attached]:
        if (known := self.unit) is None:
            units = matching.matches(self._bus.attached(), self._options)
            self._has_twin = len(units) > 1
            return units if self._options.allow_duplicates else units[:1]
        # A replug changes the address. With several units about, only the socket identifies ours.
        units = matching.matches(self._bus.attached(), replace(self._options, device=None))
        units = [unit for unit in units if unit.path == known.path or not self._has_twin]
        if not units:
            raise LinkError(f"USB device {known} is gone; plug it into the same socket")
        return [max(units, key=lambda unit: (unit.path == known.path, unit[:5] == known[:5]))]

    def _claim(self) -> tuple[Attached, Handle]:
        for unit in self._candidates():
            matching.bridges_for(unit, self._options)  # refuses before anything is touched
            try:
                return unit, self._bus.claim(unit)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EPERM):
                    raise PortDenied(
                        f"no permission to open USB device {unit}; NUT's udev rules give "
                        f"{unit.node} to its group: {GRANT_ACCESS}"
                    ) from None
                if error.errno != errno.EBUSY:
                    raise
        raise PortBusy(
            f"USB device {unit} is claimed by another driver; stop that one or, for two like "
            "units, give each section its 'busport'"
        )

    def _bridges(self, unit: Attached, handle: Handle) -> Iterator[Bridge]:
        options = self._options
        for name in matching.bridges_for(unit, options):
            if name == "armac" and 0x82 in unit.endpoints and 0x02 in unit.endpoints:
                yield WideArmac(handle, self._clock)
            elif name in _TEXT_BRIDGES:
                yield _TEXT_BRIDGES[name](handle, self._clock)
            else:
                given = [int(options.langid_fix[2:], 16)] if options.langid_fix else []
                for language in dict.fromkeys((*given, *LANGUAGES)):
                    yield Descriptors(handle, self._clock, name, language, options.cut_index)

    def _gives_status(self, bridge: Bridge) -> bool:
        for _ in range(2):
            with self._transfers():
                bridge.send(b"Q1")
                if _LIVE_STATUS.search(bridge.receive(0.7)):
                    return True
        return False

    def close(self) -> None:
        opened, self._open = self._open, None
        if opened:
            with suppress(OSError):
                opened[0].close()

    def write(self, data: bytes) -> None:
        bridge = self._opened()[1]
        bridge.sends_blind = not self.may_reset
        if command := bridge.delivered(data.removesuffix(b"\r")):
            with self._transfers():
                bridge.send(command)

    def read(self, timeout: float) -> bytes:
        with self._transfers():
            return self._opened()[1].receive(timeout)
        self._clock.sleep(timeout)
        return b""

    @contextmanager
    def _transfers(self) -> Iterator[None]:
        try:
            yield
        except Wedged as error:
            self.is_wedged = True
            if self.may_reset:
                with suppress(OSError):
                    self._opened()[0].reset()
                raise LinkError(f"USB device {self.unit} was reset, since {error}") from None
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EOVERFLOW):  # a request that it does not know
                raise LinkError(f"lost USB device {self.unit}: {error.strerror}") from None

    def _opened(self) -> tuple[Handle, Bridge]:
        if self._open is None:
            raise LinkError("the USB device is not open")
        return self._open

    def set_baud(self, baud: int) -> None:
        """No bridge takes one."""

    def turn(self) -> AbstractContextManager[None]:
        return nullcontext()

    def fileno(self) -> None:
        return None

    def was_replaced(self) -> bool:
        return False
