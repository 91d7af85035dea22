"""Keeps the picture of one UPS current: connect, detect, poll, reconnect."""

import math
from collections.abc import Callable, Iterator

from nutbridge import __version__, commands, detect
from nutbridge.config import Config, for_protocol
from nutbridge.errors import (
    ConfigError,
    InvalidRequest,
    LinkError,
    NoReply,
    NutbridgeError,
    Refused,
)
from nutbridge.interpreter import Interpreter
from nutbridge.line import Line
from nutbridge.logs import LastingFault, log
from nutbridge.mapping import Mapping, load_mapping
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.state import Range, Snapshot
from nutbridge.pace import SLOWEST, Pace
from nutbridge.protocols import device_class
from nutbridge.protocols.device import Device
from nutbridge.protocols.reading import Reading
from nutbridge.settings import OPTIONS, Settings

KILLPOWER_FLAG = "driver.flag.allow_killpower"
_DRIVER_COMMANDS = ("driver.reload", "driver.reload-or-error", "driver.reload-or-exit")
_MISSES_TO_LOSE_CONTACT = 3
_REOPEN_AFTER_SILENCE = 6.0  # a half-open connection or a wedged adapter looks like silence
_USUAL_ROUND_SECONDS = 1.0  # a round of several frames outlasts a short poll interval
_RETRY_OPEN_SECONDS = 0.5
_RETRY_DETECTION_SECONDS = 2.0


class Monitor:
    def __init__(self, config: Config, line: Line) -> None:
        self.config, self.line, self.clock = config, line, line.clock
        self.snapshot = Snapshot()
        self.on_change: Callable[[], None] = lambda: None
        self.killpower_armed = config.settings.allow_killpower
        self.misses = 0
        self.error: NutbridgeError | None = None
        self.due = -math.inf
        self.device: Device | None = None
        self._interpreter: Interpreter | None = None
        self._detected: detect.Unit | None = None
        self._reading: Reading | None = None
        self._variables: dict[str, str] = {}
        self._own_variables = _driver_variables(config.settings)
        self._answered_at = self._fresh_until = -math.inf
        self._pace = Pace(config.settings.pollinterval)
        self._fault = LastingFault()
        self._announced = False
        if config.mapping:
            self._attach(config.settings, config.mapping)
        self.publish()

    @property
    def mapping(self) -> Mapping:
        return self._interpreter.mapping if self._interpreter else Mapping({}, {}, {})

    def _attach(self, settings: Settings, mapping: Mapping) -> Device:
        device = self.device = device_class(settings.protocol)(self.line, settings)
        device.on_answer = self._keep_fresh
        self._interpreter = Interpreter(settings, mapping, device.trust_one_reading)
        return device

    def connect(self) -> Device:
        """The device on an open line, detected first if need be."""
        if self.line.link.was_replaced():
            self.disconnect()
        device = self.device or self._detect()
        self.line.open(device.baud)
        return device

    def disconnect(self) -> None:
        self.line.close()
        self._lose_contact()

    def _detect(self) -> Device:
        unit = self._detected = detect.find_units(self.line, self.config.settings)[0]
        lines = ", ".join(f"'{key} = {value}'" for key, value in unit.options().items())
        log.info(
            "found a %s UPS; to skip the search, put these in ups.conf: %s", unit.protocol, lines
        )
        settings = unit.applied_to(self.config.settings)
        try:
            for_protocol(self.config.name, settings)
        except ConfigError as error:  # too late to refuse to start, and monitoring still works
            log.error("%s", error)
        return self._attach(settings, load_mapping(device_class(unit.protocol).mapping_name))

    def reconfigure(self, config: Config) -> None:
        settings, mapping = config.settings, config.mapping
        if self._detected:
            _, settings, mapping = for_protocol(config.name, self._detected.applied_to(settings))
        if self.device and self._interpreter and mapping:
            self.device.reconfigure(settings)
            self._interpreter.settings, self._interpreter.mapping = settings, mapping
        self.config = config
        self.killpower_armed = settings.allow_killpower
        self._own_variables = _driver_variables(config.settings)
        self._pace = Pace(settings.pollinterval)

    def poll(self) -> Iterator[None]:
        """One round, pausing after each reading so that a command can go ahead of the rest."""
        started = self.clock.now()
        self.due = started + self._pace.interval
        answered = False
        try:
            device = self.connect()
            for reading in device.poll():
                if not answered:  # only the first reading of a round is sure to hold new status
                    answered = True
                    self._succeed(device)
                if self._take(reading):
                    self.line.settle()
                    self._take(device.read_status())
                yield
        except LinkError as error:
            self.disconnect()
            self._fail(error)
            self.due = self.clock.now() + _RETRY_OPEN_SECONDS
        except (NoReply, Refused) as error:
            self._fail(error)
            self._recover(error, started)

    def poll_fully(self) -> None:
        for _ in self.poll():
            pass

    def _take(self, reading: Reading) -> bool:
        """Publish a reading. True if part of it waits for a second one to agree."""
        assert self._interpreter
        if reading is self._reading:  # a protocol gives the same object while nothing has changed
            self.publish()
            return False
        self._reading = reading
        before = self._variables.get("ups.status")
        self._variables = self._interpreter.variables(reading, self.clock.now())
        if self._variables["ups.status"] != before:
            log.debug("status: %s", self._variables["ups.status"])
        self.publish()
        return self._interpreter.rules.wants_second_reading

    def _extend_freshness(self) -> None:
        self._answered_at = self.clock.now()
        next_status = self._answered_at + max(self._pace.interval, _USUAL_ROUND_SECONDS)
        self._fresh_until = next_status + self.config.settings.staleafter

    def _keep_fresh(self) -> None:
        if self._variables:
            self._extend_freshness()
            self.publish()

    def _succeed(self, device: Device) -> None:
        self.misses, self.error = 0, None
        self._pace.answer()
        self._extend_freshness()
        self._fault.clear("the UPS answers again")
        if not self._announced:
            self._announced = True
            try:
                commands.shutdown_plan(device, self.mapping)
            except InvalidRequest as error:
                log.warning("%s", error)

    def _fail(self, error: NutbridgeError) -> None:
        self.misses, self.error = self.misses + 1, error
        log.debug("poll failed: %s", error)
        if isinstance(error, LinkError):
            self._fault.report(f"{error}; still trying", LinkError)
        elif self.misses >= _MISSES_TO_LOSE_CONTACT or not self._variables:  # or at the start
            self._fault.report(self.describe_error() + "; still trying")
        self.publish()

    def describe_error(self) -> str:
        if not isinstance(self.error, NoReply):
            return str(self.error)
        return (
            f"{self.config.settings.port}: {self.error}; check the cable, protocol, baud and "
            "address ('nutbridge scan' finds them)"
        )

    def _recover(self, error: NutbridgeError, started: float) -> None:
        now = self.clock.now()
        if isinstance(error, NoReply) and not error.received:
            self._pace.silence()
        if self.misses >= _MISSES_TO_LOSE_CONTACT:
            self._lose_contact()
            self.due = max(self.due, started + SLOWEST)  # also leaves a shared line to the living
        if self.device is None:
            self.due = now + _RETRY_DETECTION_SECONDS
        silent_for = now - max(self._answered_at, self.line.opened_at)
        if self.misses > 1 and silent_for > _REOPEN_AFTER_SILENCE:
            self.line.close()
        if self._detected and now - self._answered_at > 2 * detect.TIME_LIMIT and self.misses > 10:
            self.device = self._detected = None  # it may have been swapped for another kind

    def _lose_contact(self) -> None:
        if self.device and self._interpreter:
            self.device.forget()
            self._interpreter.rules.forget()

    def publish(self) -> None:
        variables = self._variables | self._own_variables
        variables[KILLPOWER_FLAG] = str(int(self.killpower_armed))
        lost = self.misses >= _MISSES_TO_LOSE_CONTACT or isinstance(self.error, LinkError)
        variables["driver.state"] = "reconnect.trying" if lost else "quiet"
        writable: dict[str, Range] = {KILLPOWER_FLAG: (0, 1)}
        offered = [*_DRIVER_COMMANDS]
        if self.device and self._variables:
            offered += commands.offered(self.device, self.mapping)
            if self.mapping.commands:
                offered.append("driver.killpower")
            delays = self.device.delays()
            for name, option in commands.DELAY_VARIABLES.items():
                if delay := delays.get(option):
                    variables[name] = str(delay.seconds)
                    if delay.low < delay.high and name not in self.config.settings.overrides:
                        writable[name] = delay.low, delay.high
        old = self.snapshot
        self.snapshot = Snapshot(variables, writable, frozenset(offered), self._fresh_until)
        if old[:3] != self.snapshot[:3] or old.fresh_until <= self.clock.now():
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
    return variables
