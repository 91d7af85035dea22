"""The snapshot for the socket: the UPS's variables, the driver's own, and the commands."""

from collections.abc import Callable

from nutbridge import __version__, logs
from nutbridge.clock import Clock
from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.driver import commands
from nutbridge.driver.connection import Connection
from nutbridge.errors import InvalidRequest
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.snapshot import Range, Snapshot
from nutbridge.options import whole
from nutbridge.protocols.options import DEFAULT_SHUTDOWN, DELAY_VARIABLES

KILLPOWER_FLAG = "driver.flag.allow_killpower"
DEBUG_LEVEL = "driver.debug"
_DEBUG_RANGE = (0, 99)
_DRIVER_COMMANDS = ("driver.reload", "driver.reload-or-error", "driver.reload-or-exit")


class Publisher:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._clock = clock
        self.snapshot = Snapshot()
        self.on_change: Callable[[], None] = lambda: None
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self.killpower_armed = settings.allow_killpower
        self._own_variables = _driver_variables(settings)

    @staticmethod
    def set_debug_level(text: str) -> None:
        try:
            logs.set_verbosity(whole(*_DEBUG_RANGE)(text))
        except ValueError as error:
            raise InvalidRequest(str(error)) from None

    def show(self, read: dict[str, str], ups: Connection, lost: bool, fresh_until: float) -> None:
        variables = read | self._own_variables
        variables[KILLPOWER_FLAG] = str(int(self.killpower_armed))
        variables[DEBUG_LEVEL] = str(logs.debug_level)
        variables["driver.state"] = "reconnect.trying" if lost else "quiet"
        writable: dict[str, Range] = {KILLPOWER_FLAG: (0, 1), DEBUG_LEVEL: _DEBUG_RANGE}
        offered = [*_DRIVER_COMMANDS]
        if ups.device and read:
            if (carrier := ups.device.line.carrier).is_usb:
                variables["driver.version.usb"] = f"{carrier.name} bridge"
            if carrier.ids:
                variables.setdefault("ups.vendorid", carrier.ids[0])
                variables.setdefault("ups.productid", carrier.ids[1])
            offered += commands.offered(ups.device, ups.mapping)
            if ups.mapping.commands:
                offered.append("driver.killpower")
            if commands.can_kill_power(ups.device, ups.mapping):
                offered.append(DEFAULT_SHUTDOWN)
            delays = ups.device.delays()
            if "offdelay" in delays and (pending := ups.device.pending_delay()):
                delays["offdelay"] = delays["offdelay"]._replace(seconds=pending)
            for name, option in DELAY_VARIABLES.items():
                if delay := delays.get(option):
                    variables[name] = str(delay.seconds)
                    if delay.low < delay.high and name not in ups.config.settings.overrides:
                        writable[name] = delay.low, delay.high
        old = self.snapshot
        self.snapshot = Snapshot(variables, writable, frozenset(offered), fresh_until)
        if old[:3] != self.snapshot[:3] or old.fresh_until <= self._clock.now():
            self.on_change()


def _driver_variables(settings: Settings) -> dict[str, str]:
    variables = {
        "device.type": "ups",
        "driver.name": DRIVER,
        "driver.version": __version__,
        "driver.version.internal": __version__,
    }
    defaults = Settings()
    for key, option in OPTIONS.items():
        value = getattr(settings, key)
        if value == getattr(defaults, key) and key not in ("protocol", "pollinterval"):
            continue
        if option.parse is None:
            variables[f"driver.flag.{key}"] = "enabled"
        else:
            parts = value if isinstance(value, tuple) else (value,)
            text = ",".join(
                f"{part:.10g}" if isinstance(part, float) else str(part) for part in parts
            )
            variables[f"driver.parameter.{key}"] = f"{value:02X}" if key == "version" else text
    # So that a client can tell these from the unit's own.
    for how, values in (("default", settings.defaults), ("override", settings.overrides)):
        for name in values.keys() & {"battery.charge", "battery.runtime"}:
            variables[f"driver.parameter.{how}.{name}"] = values[name]
    return variables
