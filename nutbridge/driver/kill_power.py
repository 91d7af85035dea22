"""-k: the power cut at the end of a halt, when nobody is left to correct anything."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

from nutbridge.config.source import Config
from nutbridge.driver import commands
from nutbridge.driver.order_file import OrderFile
from nutbridge.driver.polling import Monitor
from nutbridge.driver.publisher import KILLPOWER_FLAG
from nutbridge.driver.usb_file import UsbFile
from nutbridge.errors import InvalidRequest, LinkError, NoReply, PortBusy, PortDenied, UnitUnknown
from nutbridge.link.exchange import Line
from nutbridge.logs import LastingFault, log
from nutbridge.nut import instance, process
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome
from nutbridge.options import AUTO

if TYPE_CHECKING:
    from nutbridge.link.usb.port import UsbLink

PERSISTENCE_SECONDS = 20
_RETRY_SECONDS = 0.5
_EVICTION_SECONDS = 1


def kill_power(config: Config) -> None:
    if not ask_running_driver(config):
        cut_directly(config)


def ask_running_driver(config: Config) -> bool:
    try:
        with Instance(config.socket_path) as driver:
            outcome = driver.tracked(f"SET {KILLPOWER_FLAG} 1")  # fails if it waited too long
            if outcome == Outcome.SUCCESS:
                outcome = driver.tracked(f"INSTCMD {commands.KILLPOWER}")
            if outcome == Outcome.INVALID:
                list(driver.query("plan"))  # raises with the reason
                raise InvalidRequest("the running driver refused to cut power; see its log")
    except Unreachable as error:
        log.debug("%s", error)
        return False
    if outcome == Outcome.SUCCESS:
        log.info("the running driver sent the power cut")
        return True
    log.warning("the running driver could not cut power; trying the port itself")
    return False


def cut_directly(config: Config) -> None:
    if config.settings.port == AUTO:
        cut_over_usb(_usb_monitor(config))
        return
    monitor = _monitor(config)
    unlocked = replace(config.settings, nolock=True)
    last_resort = _monitor(config._replace(settings=unlocked))
    process.drop_root(config.settings.user)
    _persist_against_driver(monitor, unlocked=last_resort)


def _persist_against_driver(monitor: Monitor, unlocked: Monitor | None = None) -> None:
    """A running driver that failed to cut may hold the port, or take it first when it returns."""
    config = monitor.config
    try:
        persist(monitor, give_up_if_busy=True)
    except PortBusy:
        instance.evict(config.name, config.socket_path, config.pid_path, _EVICTION_SECONDS)
        persist(unlocked or monitor)  # whoever holds the lock, the power cut matters more


def _monitor(config: Config) -> Monitor:
    monitor, orders = Monitor(config, Line.to(config.settings)), OrderFile(config)
    # This cut replaces any that a stopped driver left open, so no later driver must act on that.
    monitor.on_order = lambda order: orders.keep(None)
    return monitor


def _usb_monitor(config: Config) -> Monitor:
    """Root is kept, since a device that comes back after udev has stopped is root's alone."""
    untraced = replace(config.settings, trace=None)
    monitor = _monitor(config._replace(settings=untraced))
    link = cast("UsbLink", monitor.line.link)
    link.keep_from_kernel()
    link.claimant.ours = UsbFile(config).read()
    return monitor


def cut_over_usb(monitor: Monitor) -> None:
    """A reset may lose the device for good by now, so a wedged bridge first gets the cut blind."""
    link = cast("UsbLink", monitor.line.link)
    link.may_reset = False
    sent = False
    try:
        commands.kill_power(monitor.connect(), monitor.mapping)
        sent = True
    except (LinkError, NoReply) as error:
        log.debug("%s", error)
        monitor.disconnect()
    link.may_reset = True
    if link.is_wedged or not sent:
        try:
            _persist_against_driver(monitor)
        except (LinkError, NoReply) as error:
            if not sent:
                raise
            log.warning("the power cut went out unconfirmed: %s", error)


def persist(monitor: Monitor, give_up_if_busy: bool = False) -> None:
    """A port may be late, a serial server busy, and another reader may take the replies."""
    clock, fault = monitor.clock, LastingFault()
    deadline = clock.now() + PERSISTENCE_SECONDS
    while True:
        try:
            return commands.kill_power(monitor.connect(), monitor.mapping)
        except (LinkError, NoReply, UnitUnknown) as error:
            if isinstance(error, PortBusy):
                hopeless = give_up_if_busy
            else:
                hopeless = isinstance(error, PortDenied)
            if hopeless or clock.now() >= deadline:
                raise
            fault.report(f"{error}; trying for {PERSISTENCE_SECONDS} s")
            monitor.disconnect()
            clock.sleep(_RETRY_SECONDS)
