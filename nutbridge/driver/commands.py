"""NUT's commands and writable variables on one device, and the power cut of -k."""

from contextlib import suppress
from typing import cast

from nutbridge.config.settings import Settings
from nutbridge.driver import cuts
from nutbridge.errors import (
    NO_POWER_CUT,
    InvalidRequest,
    NoReply,
    Refused,
    Unconfirmed,
    UnitUnknown,
    UnknownRequest,
    suggest,
)
from nutbridge.logs import log
from nutbridge.protocols.device import Device, Plan, seconds_argument
from nutbridge.protocols.options import DEFAULT_SHUTDOWN, DELAY_VARIABLES
from nutbridge.state.mapping import Mapping

KILLPOWER = "driver.killpower"
_CABLE_SETTLE_SECONDS = 1.0


def offered(device: Device, mapping: Mapping) -> list[str]:
    actions = device.actions()
    return [name for name, action in mapping.commands.items() if action in actions]


def _require_offered(device: Device, mapping: Mapping, command: str) -> None:
    available = offered(device, mapping)
    if command not in available:
        error = InvalidRequest if command in mapping.commands else UnknownRequest
        raise error(f"this unit does not offer {command}; {suggest('', available)}")


def _action(device: Device, mapping: Mapping, command: str) -> str:
    _require_offered(device, mapping, command)
    return mapping.commands[command]


def run(device: Device, mapping: Mapping, command: str, argument: str | None = None) -> None:
    """A power cut that is reported as failed is taken back."""
    action = _action(device, mapping, command)
    if action not in device.timed_actions:
        refuse_argument(command, argument)
    if device.plan(action):
        cuts.order_or_take_back(device, action, argument or None)
    else:
        device.actions()[action](argument)


def refuse_argument(command: str, argument: str | None) -> None:
    """Its owner would take it for a delay, which nothing would honour."""
    if argument:
        raise InvalidRequest(f"{command} takes no argument on this unit; leave it out")


def set_delay(device: Device, variable: str, value: str | None) -> None:
    option = DELAY_VARIABLES.get(variable, "")
    delay = device.delays().get(option)
    if delay is None:
        raise UnknownRequest("no such writable variable")
    if delay.low == delay.high or variable in device.settings.overrides:
        raise InvalidRequest(f"it is fixed at {delay.seconds}")
    device.wanted[option] = seconds_argument(value or "", 0, delay.low, delay.high)


def _shutdown_commands(device: Device, mapping: Mapping) -> list[str]:
    """What -k will try, in order: only commands that this unit offers."""
    settings = cast(Settings, device.settings)
    usable, first_obstacle = [], None
    for name in settings.sdcommands or (DEFAULT_SHUTDOWN,):
        try:
            if name == DEFAULT_SHUTDOWN:
                stay_off = settings.stayoff and mapping.commands
                name = "shutdown.stayoff" if stay_off else device.default_shutdown()
            _require_offered(device, mapping, name)
            usable.append(name)
        except InvalidRequest as error:
            first_obstacle = first_obstacle or error
    if usable:
        return usable
    if isinstance(first_obstacle, UnitUnknown):
        raise UnitUnknown(first_obstacle)
    raise InvalidRequest(first_obstacle)


def can_kill_power(device: Device, mapping: Mapping) -> bool:
    try:
        return bool(_shutdown_commands(device, mapping))
    except InvalidRequest:
        return False


def shutdown_plan(device: Device, mapping: Mapping) -> Plan:
    command = _shutdown_commands(device, mapping)[0]
    if plan := device.plan(mapping.commands[command]):
        return plan
    raise InvalidRequest(f"{NO_POWER_CUT}: it would only run {command}; correct sdcommands")


def note_before_contact(device: Device, mapping: Mapping, command: str) -> None:
    """What a command means for a cut in doubt holds even if the UPS cannot be reached."""
    if mapping.commands.get(command) == "cancel_shutdown":
        cuts.withdraw_pending_completion(device)
    elif command == KILLPOWER and can_kill_power(device, mapping):
        action = mapping.commands[_shutdown_commands(device, mapping)[0]]
        cuts.replace_doubtful_cut(device, action)


def kill_power(device: Device, mapping: Mapping) -> None:
    """The last cut of a halt, which is never taken back."""
    if mapping.commands:
        _wake(device)
    *earlier, last = _shutdown_commands(device, mapping)
    for command in earlier:
        try:
            return _kill_with(device, mapping, command)
        except (Refused, InvalidRequest) as error:  # the status shows that it did not take
            log.warning("%s failed: %s", command, error)
    return _kill_with(device, mapping, last)


def _kill_with(device: Device, mapping: Mapping, command: str) -> None:
    log.info("cutting power with %s", command)
    try:
        cuts.order_final(device, mapping.commands[command])
    except Unconfirmed as error:
        log.warning("%s: %s", command, error)  # the next command in the list could undo it


def run_default_shutdown(device: Device, mapping: Mapping) -> None:
    """What -k would send, while the hosts still run."""
    *earlier, last = _shutdown_commands(device, mapping)
    device.read_status()
    device.cancel_countdown()
    for command in earlier:
        try:
            return run(device, mapping, command)
        except (Refused, InvalidRequest) as error:
            if device.order.is_open:
                raise
            log.warning("%s failed: %s", command, error)
    return run(device, mapping, last)


def _wake(device: Device) -> None:
    with suppress(NoReply, Refused):
        next(device.poll())
        return
    # A cable that draws its power from the port may not have been ready.
    device.clock.sleep(device.line.opened_at + _CABLE_SETTLE_SECONDS - device.clock.now())
    try:
        device.read_status(tries=2)
    except (NoReply, Refused) as error:
        log.warning("the status query failed (%s); going on without it", error)
