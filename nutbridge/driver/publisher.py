"""The snapshot for the socket: the UPS's variables, the driver's own, and the commands."""

from collections.abc import Callable

from nutbridge import __version__, logs
from nutbridge.clock import Clock
from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.driver import commands
from nutbridge.driver.connection import Connection
from nutbridge.errors import InvalidRequest
from nutbridge.link.interface import Carrier
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.snapshot import Range, Snapshot
from nutbridge.options import whole
from nutbridge.protocols.device import Device
from nutbridge.protocols.options import DEFAULT_SHUTDOWN, DELAY_VARIABLES
from nutbridge.state.mapping import Mapping

KILLPOWER_FLAG = "driver.flag.allow_killpower"
DEBUG_LEVEL = "driver.debug"
_DEBUG_RANGE = (0, 99)
RELOAD_COMMANDS = ("driver.reload", "driver.reload-or-error", "driver.reload-or-exit")


class Publisher:
    """The half of the Monitor that makes the snapshot, which the socket's thread reads."""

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
        variables[KILLPOWER_FLAG] = "1" if self.killpower_armed else "0"
        variables[DEBUG_LEVEL] = str(logs.debug_level)
        variables["driver.state"] = "reconnect.trying" if lost else "quiet"
        writable: dict[str, Range] = {KILLPOWER_FLAG: (0, 1), DEBUG_LEVEL: _DEBUG_RANGE}
        offered = [*RELOAD_COMMANDS]
        if ups.device and read:
            _add_usb_variables(variables, ups.device.line.carrier)
            offered += _device_commands(ups.device, ups.mapping)
            _add_delays(variables, writable, ups.device, ups.config.settings)
        old = self.snapshot
        self.snapshot = Snapshot(variables, writable, frozenset(offered), fresh_until)
        if not self.snapshot.has_same_content(old) or old.fresh_until <= self._clock.now():
            self.on_change()


def _add_usb_variables(variables: dict[str, str], carrier: Carrier) -> None:
    if carrier.is_usb:
        variables["driver.version.usb"] = f"{carrier.name} bridge"
    if carrier.ids:
        vendor_id, product_id = carrier.ids
        variables.setdefault("ups.vendorid", vendor_id)
        variables.setdefault("ups.productid", product_id)


def _device_commands(device: Device, mapping: Mapping) -> list[str]:
    offered = commands.offered(device, mapping)
    if mapping.commands:
        offered.append(commands.KILLPOWER)
    if commands.can_kill_power(device, mapping):
        offered.append(DEFAULT_SHUTDOWN)
    return offered


def _add_delays(
    variables: dict[str, str], writable: dict[str, Range], device: Device, settings: Settings
) -> None:
    delays = device.delays()
    if "offdelay" in delays and (pending := device.pending_delay()):
        delays["offdelay"] = delays["offdelay"]._replace(seconds=pending)
    for name, option in DELAY_VARIABLES.items():
        if delay := delays.get(option):
            variables[name] = str(delay.seconds)
            if delay.low < delay.high and name not in settings.overrides:
                writable[name] = delay.low, delay.high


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
            variables[f"driver.parameter.{key}"] = _parameter_text(key, value)
    # These let a client tell the owner's figures from the unit's own.
    for how, values in (("default", settings.defaults), ("override", settings.overrides)):
        for name in values.keys() & {"battery.charge", "battery.runtime"}:
            variables[f"driver.parameter.{how}.{name}"] = values[name]
    return variables


def _parameter_text(key: str, value: object) -> str:
    if key == "version":
        return f"{value:02X}"
    if isinstance(value, tuple):
        return ",".join(_parameter_text(key, part) for part in value)
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value)
