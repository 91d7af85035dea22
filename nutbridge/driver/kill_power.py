"""-k: the power cut at the end of a halt."""

from dataclasses import replace

from nutbridge.config.source import Config
from nutbridge.driver import commands
from nutbridge.driver.polling import Monitor
from nutbridge.driver.publisher import KILLPOWER_FLAG
from nutbridge.errors import InvalidRequest, PortBusy
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.nut import instance, process
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome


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
