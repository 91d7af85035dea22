"""What becomes of a power cut whose outcome is in doubt: it is completed, or cancelled."""

from contextlib import suppress

from nutbridge.errors import LinkError, NoReply, NutbridgeError, Refused, Unconfirmed
from nutbridge.logs import log
from nutbridge.protocols.device import Device
from nutbridge.protocols.order import Stage


def order_or_take_back(device: Device, action: str, argument: str | None) -> None:
    """While hosts run, a cut that is reported as failed must not happen."""
    try:
        device.actions()[action](argument)
    except NutbridgeError as error:
        order = device.order
        if order.stage is not Stage.SENT:
            raise
        order.stage = Stage.WITHDRAWN
        if not isinstance(error, LinkError):
            with suppress(NutbridgeError):
                device.take_back()  # the UPS may hear it, though we cannot hear the UPS
        if order.stage is Stage.CONFIRMED:
            log.warning("%s; but the UPS has taken the cut, and keeps it", error)
            return
        if order.is_in_doubt:
            log.warning("the power cut is in doubt, and will be cancelled when contact returns")
        raise


def order_for_good(device: Device, action: str) -> None:
    """Once the host has halted, a cut in doubt is still wanted."""
    order = device.order
    was_in_doubt = order.stage is Stage.WANTED and order.action == action
    if was_in_doubt and device.shows_our_order():
        order.confirm(is_shown=True)
        return
    device.must_cut = True
    try:
        device.cancel_countdown()
        device.actions()[action](None)
    except NutbridgeError as error:
        if device.order.stage is Stage.SENT or was_in_doubt:
            device.order.stage = Stage.OVER if isinstance(error, Refused) else Stage.WANTED
        raise
    finally:
        device.must_cut = False


def settle(device: Device) -> None:
    """For when contact has returned. An order that is still in doubt afterwards is tried again."""
    order = device.order
    try:
        if order.stage is Stage.WANTED:
            log.warning("completing the power cut that was in doubt")
            order_for_good(device, order.action)
        elif order.stage is Stage.WITHDRAWN:
            device.take_back()
            log.info("the power cut that was in doubt is cancelled")
    except (Unconfirmed, NoReply) as error:
        log.debug("the power cut is still in doubt: %s", error)
    except Refused as error:
        log.error("settling the power cut failed: %s", error)
        if device.order.is_in_doubt:
            device.order.stage = Stage.OVER
