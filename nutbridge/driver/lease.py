"""A drill's power cut, which is only lent: it is cancelled unless the drill keeps asking for it."""

from collections.abc import Callable
from contextlib import suppress

from nutbridge.driver import commands
from nutbridge.errors import Refused, UnknownRequest
from nutbridge.protocols.device import Device
from nutbridge.protocols.order import Handover, Order, Stage
from nutbridge.protocols.reading import Reading
from nutbridge.state.mapping import Mapping

# These are not advertised, so upsd does not pass them on. QUERY drill renews the lease.
CUT = "driver.drill.cut"
CANCEL = "driver.drill.cancel"  # also switches the output back on
RELEASE = "driver.drill.release"  # leaves an output that is off as it is
COUNTING_DOWN = "counting down"  # the answer to QUERY drill, while the cut is still to come
CHECK_SECONDS = 0.25
_LAPSE_SECONDS = 5  # a drill that is suspended keeps its connection, but watches upsd no more


class Lease:
    def __init__(self, connection_is_gone: Callable[[], bool], now: float) -> None:
        self._connection_is_gone, self._renewed_at = connection_is_gone, now
        self._order: Order | None = None

    def send_cut(self, device: Device, mapping: Mapping) -> None:
        commands.run_default_shutdown(device, mapping)
        self._order = device.order
        self._order.is_lent = True
        self.renew(device.clock.now())

    def renew(self, now: float) -> None:
        self._renewed_at = now

    def has_lapsed(self, now: float) -> bool:
        return self._connection_is_gone() or now - self._renewed_at > _LAPSE_SECONDS

    def covers(self, device: Device | None) -> bool:
        """A later cut is a real one, and is neither hidden nor cancelled."""
        is_being_sent = self._order is None
        return device is not None and (is_being_sent or self._order is device.order)


def is_counting_down(order: Order, has_contact: bool) -> bool:
    """Once it is due, only the UPS's word says so, and many fall silent when they switch off."""
    ups_can_tell = has_contact and not order.runs_unshown
    return order.is_coming and (order.seconds_left > 0 or ups_can_tell)


def without_its_cut(reading: Reading) -> Reading:
    """No host is to halt for a drill."""
    return reading._replace(flags=(reading.flags - {"cut_ordered"}) | {"cut_withdrawn"})


def for_the_next_driver(order: Handover) -> Handover:
    """The drill's connection will not outlast this one."""
    return order._replace(stage=Stage.TO_CANCEL)


def take_back(device: Device, mapping: Mapping) -> None:
    """A cut that is still to come is cancelled, and an output that is off is switched on."""
    if device.order.is_open:
        device.cancel_our_cut()
    else:
        with suppress(Refused, UnknownRequest):  # many refuse when there is nothing to cancel
            commands.run(device, mapping, "shutdown.stop")
