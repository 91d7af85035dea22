"""-d: poll a few times, and give the variables."""

from contextlib import closing

from nutbridge.config.source import Config
from nutbridge.driver.polling import Monitor
from nutbridge.errors import NoReply, NutbridgeError, PortDenied
from nutbridge.link.exchange import Line
from nutbridge.nut import process

_DUMP_MISSES = 2


def dump(config: Config, polls: int) -> dict[str, str]:
    monitor = Monitor(config, Line.to(config.settings))
    monitor.goes_on = False
    process.drop_root(config.settings.user)
    # Closing gives a USB device back to the kernel.
    with process.cleaning_up_on_signals(), closing(monitor.line):
        _poll(monitor, polls)
    return dict(sorted(monitor.snapshot.variables.items()))


def _poll(monitor: Monitor, polls: int) -> None:
    while polls:
        monitor.clock.sleep(monitor.due - monitor.clock.now())
        monitor.poll_fully()
        hopeless = isinstance(monitor.error, PortDenied) or (
            monitor.device is None and isinstance(monitor.error, NoReply)
        )
        if monitor.error is None:
            polls -= 1
        elif hopeless or monitor.misses >= _DUMP_MISSES:
            raise NutbridgeError(monitor.describe_error())
