"""-d: poll a few times, and give the variables."""

from contextlib import closing

from nutbridge.config.source import Config
from nutbridge.driver.polling import Monitor
from nutbridge.errors import NoReply, NutbridgeError, PortDenied
from nutbridge.link.exchange import Line
from nutbridge.nut import process

_MISSES_TO_GIVE_UP = 2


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
        if monitor.error is None:
            polls -= 1
        elif _is_hopeless(monitor) or monitor.misses >= _MISSES_TO_GIVE_UP:
            raise NutbridgeError(monitor.describe_error())


def _is_hopeless(monitor: Monitor) -> bool:
    search_found_nothing = monitor.device is None and isinstance(monitor.error, NoReply)
    return search_found_nothing or isinstance(monitor.error, PortDenied)
