"""The driver's modes that do one thing and exit: -d, -k and -c."""

from dataclasses import replace

from nutbridge import commands
from nutbridge.config import Config
from nutbridge.errors import InvalidRequest, NutbridgeError, PortBusy, PortDenied
from nutbridge.line import Line
from nutbridge.logs import log
from nutbridge.monitor import KILLPOWER_FLAG, Monitor
from nutbridge.nut import instance, process
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome
from nutbridge.service import RELOAD_SIGNALS

UNREACHABLE = 255
_DUMP_MISSES = 2


def dump(config: Config, polls: int) -> dict[str, str]:
    monitor = Monitor(config, Line.to(config.settings))
    process.drop_root(config.settings.user)
    while polls:
        monitor.clock.sleep(monitor.due - monitor.clock.now())
        monitor.poll_fully()
        hopeless = isinstance(monitor.error, PortDenied) or monitor.device is None
        if monitor.error is None:
            polls -= 1
        elif hopeless or monitor.misses >= _DUMP_MISSES:
            raise NutbridgeError(monitor.describe_error())
    return dict(sorted(monitor.snapshot.variables.items()))


def kill_power(config: Config) -> None:
    if _kill_through_instance(config):
        return
    monitor = Monitor(config, Line.to(config.settings))
    unlocked = replace(config.settings, nolock=True)
    last_resort = Monitor(config._replace(settings=unlocked), Line.to(unlocked))
    process.drop_root(config.settings.user)
    try:
        device = monitor.connect()
    except PortBusy:
        instance.evict(config.name, config.socket_path, config.pid_path, patience=1)
        monitor = last_resort  # whoever holds the lock, the power cut matters more
        device = monitor.connect()
    commands.kill_power(device, monitor.mapping)


def _kill_through_instance(config: Config) -> bool:
    try:
        with Instance(config.socket_path) as driver:
            driver.tracked(f"SET {KILLPOWER_FLAG} 1")
            outcome = driver.tracked("INSTCMD driver.killpower")
            if outcome == Outcome.INVALID:
                list(driver.query("plan"))  # raises with the reason
                raise InvalidRequest("the running driver refused to cut power; see its log")
    except Unreachable as error:
        log.debug("%s", error)
        return False
    if outcome == Outcome.SUCCESS:
        log.info("the running driver sent the power cut")
    else:
        log.warning("the running driver could not cut power; trying the port itself")
    return outcome == Outcome.SUCCESS


def control(config: Config, command: str, pid: int | None) -> int:
    """Pass a -c command to the running driver. Returns the exit code."""
    if command in RELOAD_SIGNALS:
        pid = pid or instance.running_pid(config.name, config.socket_path, config.pid_path)
        if pid is None:
            raise NutbridgeError(f"no driver runs for [{config.name}]; start it, or give -P")
        instance.send_signal(pid, RELOAD_SIGNALS[command])
        return 0
    try:
        with Instance(config.socket_path) as driver:
            outcome = driver.tracked(f"INSTCMD driver.{command}")
    except Unreachable as error:
        log.error("%s", error)
        return UNREACHABLE
    if outcome == Outcome.INVALID:
        log.error("the changes need a restart of the driver")
    elif outcome:
        log.error("the driver kept its old settings; its log says why")
    return outcome
