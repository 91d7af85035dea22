"""-c: passing a command, such as a reload, to the running driver."""

from nutbridge.config.source import Config
from nutbridge.driver.daemon import RELOAD_SIGNALS
from nutbridge.errors import NutbridgeError
from nutbridge.logs import log
from nutbridge.nut import instance
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome

UNREACHABLE = 255  # the exit code when no driver answers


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
    elif outcome == Outcome.FAILED:
        # On any other code, NUT's enumerator would stop a driver that could not start again.
        log.error("the driver kept its old settings; its log says why")
        return 0
    return outcome
