"""A UPS on USB as a link: finding the bridge that works, and recovering from its faults."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import NamedTuple

from nutbridge.clock import Clock
from nutbridge.errors import LinkError
from nutbridge.link.interface import Carrier
from nutbridge.link.options import LinkOptions
from nutbridge.link.usb import kinds, libusb
from nutbridge.link.usb.bridges import Bridge, NotSent, Wedged
from nutbridge.link.usb.bus import PASSING_ERRORS, Attached, Bus, Handle
from nutbridge.link.usb.claiming import GRANT_ACCESS, Claimant
from nutbridge.logs import log

__all__ = ["GRANT_ACCESS", "UsbLink"]  # the first was released under this path

_LIVE_STATUS = re.compile(rb"\([^\r]*[1-9]")  # asked in the wrong way, some units give zeros
_STATUS_TRIES = 2
_STATUS_PATIENCE = 0.7  # seconds


class _Undecided(Carrier):
    """The carrier until a device has been opened and its bridge is known."""

    is_usb, name = True, "USB"


class _Connection(NamedTuple):
    handle: Handle
    bridge: Bridge


class UsbLink:
    """Makes a USB bridge look like a serial port to the protocols."""

    def __init__(self, options: LinkOptions, clock: Clock, bus: Bus | None = None) -> None:
        self._options, self._clock = options, clock
        self._bus = bus or libusb.SystemBus()
        self.claimant = Claimant(options, self._bus, clock)
        self.carrier: Carrier = _Undecided()
        self.unit: Attached | None = None
        self.may_reset = True
        self.is_wedged = False
        self._is_silent_since_reset = False
        self._connection: _Connection | None = None

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    def keep_from_kernel(self) -> None:
        """For a driver, whose device usbhid would otherwise bind again at each reopening."""
        self._bus.gives_back = False

    def open(self, baud: int) -> None:
        self.unit, handle = self.claimant.claim()
        try:
            bridges = list(kinds.bridges(self.unit, self._options, handle, self._clock))
            self._connection = _Connection(handle, bridges[0])  # so that it can be reset or closed
            bridge = self._choose(bridges)
        except LinkError:
            self.close()
            raise
        if isinstance(self.carrier, Bridge):
            bridge.take_over(self.carrier)
        bridge.ids = self.unit.vendorid, self.unit.productid
        self._connection = _Connection(handle, bridge)
        self.carrier = bridge
        log.debug("opened USB device %s as %s", self.unit, bridge.name)

    def _choose(self, bridges: list[Bridge]) -> Bridge:
        if len(bridges) == 1:
            return bridges[0]
        found = next((each for each in bridges if self._gives_status(each)), None)
        if found is None:
            return bridges[0]
        # The UPS may only have been busy at first, and another language may freeze its status.
        in_usual_language = next(each for each in bridges if each.name == found.name)
        if found is not in_usual_language and self._gives_status(in_usual_language):
            return in_usual_language
        return found

    def _gives_status(self, bridge: Bridge) -> bool:
        for _ in range(_STATUS_TRIES):
            with self._transfers(), suppress(NotSent):  # it may be of the other kind
                bridge.send(b"Q1")
                if _LIVE_STATUS.search(bridge.receive(_STATUS_PATIENCE)):
                    return True
        return False

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            with suppress(OSError):
                connection.handle.close()
            self.claimant.look_around()

    def write(self, data: bytes) -> None:
        bridge = self._opened().bridge
        bridge.sends_blind = not self.may_reset
        if command := bridge.delivered(data.removesuffix(b"\r")):
            with self._transfers():
                bridge.send(command)

    def read(self, timeout: float) -> bytes:
        reply = None
        with self._transfers():
            reply = self._opened().bridge.receive(timeout)
        if reply is None:  # a passing fault has ended the block, and counts as silence
            self._clock.sleep(timeout)
            return b""
        if reply:
            self._is_silent_since_reset = False
        return reply

    @contextmanager
    def _transfers(self) -> Iterator[None]:
        """A passing fault ends the block quietly. A lasting one is a LinkError, after any reset."""
        try:
            yield
        except Wedged as error:
            self.is_wedged = True
            if self.may_reset:
                self._reset()
                raise LinkError(f"USB device {self.unit} was reset, since {error}") from None
        except NotSent as error:
            if self.may_reset and not self._is_silent_since_reset:
                self._reset()
            raise LinkError(
                f"USB device {self.unit}: {error}; replug it, or check that it is a UPS"
            ) from None
        except OSError as error:
            if error.errno not in PASSING_ERRORS:  # such as a query that it does not know
                raise LinkError(f"lost USB device {self.unit}: {error.strerror}") from None

    def _reset(self) -> None:
        self._is_silent_since_reset = True
        with suppress(OSError):
            self._opened().handle.reset()

    def _opened(self) -> _Connection:
        if self._connection is None:
            raise LinkError("the USB device is not open")
        return self._connection

    def set_baud(self, baud: int) -> None:
        """No bridge takes one."""

    def turn(self) -> AbstractContextManager[None]:
        return nullcontext()

    def fileno(self) -> None:
        return None

    def was_replaced(self) -> bool:
        """Between slow polls it may have been replugged, which would fail the next command."""
        if not (self.is_open and self.unit and self.claimant.is_due_to_look):
            return False
        attached = self.claimant.look_around()
        return attached is not None and self.unit.node not in (unit.node for unit in attached)
