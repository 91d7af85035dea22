"""What becomes of a power cut whose outcome is in doubt: it is completed, or cancelled."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nutbridge.errors import (
    InvalidRequest,
    LinkError,
    NoReply,
    NutbridgeError,
    Refused,
    Unconfirmed,
)
from nutbridge.logs import log
from nutbridge.protocols.device import Device
from nutbridge.protocols.order import Stage

_CONTACT_WAIT_SECONDS = 10
_RETRY_SECONDS = 0.25
_REOPEN_SECONDS = 4


def order_or_take_back(device: Device, action: str, argument: str | None) -> None:
    """While hosts run, a cut that is reported as failed must not happen."""
    try:
        device.actions()[action](argument)
    except NutbridgeError as error:
        order = device.order
        if order.stage is not Stage.SENT:  # nothing of it went out
            raise
        order.cancel_later()
        if not isinstance(error, LinkError):
            with suppress(NutbridgeError):
                device.cancel_our_cut()  # the UPS may hear it, though we cannot hear the UPS
        if order.is_coming:
            log.warning("%s; but the UPS has taken the cut, and keeps it", error)
            return
        if order.is_in_doubt:
            log.warning("the power cut is in doubt, and will be cancelled when contact returns")
        raise


def replace_doubtful_cut(device: Device, action: str) -> None:
    """The final cut replaces one in doubt, whose cancellation would take the final one along."""
    earlier = device.order
    if earlier.is_in_doubt and device.plan(action):
        with _as_final_cut(device):  # or it would first be stored as one to cancel
            order = device.begin_order(action, device.wanted["offdelay"])
        order.complete_later(within=earlier.seconds_left)


@contextmanager
def _as_final_cut(device: Device) -> Iterator[None]:
    device.is_final_cut = True
    try:
        yield
    finally:
        device.is_final_cut = False


def withdraw_pending_completion(device: Device) -> None:
    """For a cancellation, which counts even if it cannot be sent now."""
    if device.order.stage is Stage.TO_COMPLETE:
        device.order.cancel_later()


def order_final(device: Device, action: str) -> None:
    """Once the host has halted, a cut in doubt is still wanted, so contact is waited for."""
    deadline = None
    while True:
        try:
            return _try_final(device, action)
        except (Unconfirmed, NoReply, LinkError):
            if deadline is None:
                deadline = device.clock.now() + _CONTACT_WAIT_SECONDS
            if not (device.order.is_in_doubt and _contact_returns(device, deadline)):
                raise


def _try_final(device: Device, action: str) -> None:
    earlier = device.order
    is_retry = earlier.stage is Stage.TO_COMPLETE and earlier.action == action
    if is_retry and device.shows_our_order():
        earlier.confirm(is_shown=True)
        return
    try:
        if action not in device.actions():  # a silent Sentry may turn out to be a small one
            raise InvalidRequest("this unit does not offer it")
        with _as_final_cut(device):
            device.actions()[action](None)
    except (Refused, InvalidRequest):
        if device.order.stage is not Stage.CONFIRMED:
            device.order.end()
        raise
    except NutbridgeError:
        if device.order.stage is Stage.SENT or is_retry:
            device.order.complete_later()
        else:
            replace_doubtful_cut(device, action)
        raise


def _contact_returns(device: Device, deadline: float) -> bool:
    line = device.line
    while device.clock.now() < deadline and not device.must_hurry():
        try:
            line.open(device.baud)
            device.read_status(tries=1)
            return True
        except LinkError:
            line.close()
        except (NoReply, Refused):
            if device.clock.now() - line.opened_at > _REOPEN_SECONDS:
                line.close()  # a half-open connection looks like silence
        device.clock.sleep(_RETRY_SECONDS)
    return False


def settle(device: Device) -> None:
    """For when contact has returned. An order that is still in doubt afterwards is tried again."""
    try:
        if device.order.stage is Stage.TO_COMPLETE:
            log.warning("completing the power cut that was in doubt")
            _try_final(device, device.order.action)
        else:
            device.cancel_our_cut()
            log.info("the power cut that was in doubt is cancelled")
    except (Unconfirmed, NoReply) as error:
        log.debug("the power cut is still in doubt: %s", error)
    except (Refused, InvalidRequest) as error:
        log.error("settling the power cut failed: %s", error)
