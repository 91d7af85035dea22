"""What each request does. The loop decides when it is done, and reports the outcome."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from nutbridge.config.settings import OPTIONS, Settings
from nutbridge.config.source import Config
from nutbridge.driver import battery_query, commands, lease, loaded
from nutbridge.driver.polling import Monitor
from nutbridge.driver.publisher import DEBUG_LEVEL, KILLPOWER_FLAG, RELOAD_COMMANDS
from nutbridge.errors import InvalidRequest, NoReply, NutbridgeError, UnknownRequest
from nutbridge.nut.request import Request
from nutbridge.protocols.device import Device
from nutbridge.protocols.options import DEFAULT_SHUTDOWN
from nutbridge.protocols.order import Stage

BATTERY_REPLACED = "driver.battery.replaced"  # not advertised, so upsd does not pass it on
_RECENT_STATUS_SECONDS = 1.5
_TRACE_BYTES_PER_ANSWER = 200  # in hex, they must fit into one of NUT's words


class RestartNeeded(InvalidRequest):
    """A reload found a change that only a restart can apply."""


class HistoryQuery(NamedTuple):
    """A read of the UPS's own event log, which is so long that it goes on between polls."""

    request: Request
    batches: Iterator[list[bytes]]


class RequestHandler:
    """The half of the Driver that carries a request out. The other half is in loop.py."""

    def __init__(self, monitor: Monitor, load_config: Callable[[], Config]) -> None:
        self.monitor, self._clock, self._load_config = monitor, monitor.clock, load_config
        self.on_restart_needed: Callable[[], None] = lambda: None
        self._stopping = False
        self._event_log_read: HistoryQuery | None = None

    def _dispatch(self, request: Request) -> None:
        """A request that fails raises NutbridgeError."""
        match request.verb:
            case "INSTCMD":
                self._run_command(request)
            case "SET":
                self._set_variable(request.name, request.argument)
            case "QUERY":
                self._answer_query(request)
            case _:
                raise UnknownRequest("no such request")

    def _run_command(self, request: Request) -> None:
        name, argument, monitor = request.name, request.argument, self.monitor
        if name in RELOAD_COMMANDS:
            self._reload(name)
        elif name == commands.KILLPOWER:
            commands.refuse_argument(name, argument)
            self._kill_power()
        elif name == BATTERY_REPLACED:
            monitor.replace_battery()
        elif name == lease.CUT:
            self._lend_cut(request)
        elif name == lease.CANCEL:
            self._end_lease(restores_output=True)
        elif name == lease.RELEASE:
            self._end_lease(restores_output=False)
        elif name == DEFAULT_SHUTDOWN:
            commands.refuse_argument(name, argument)
            commands.run_default_shutdown(self._device_with_fresh_status(), monitor.mapping)
        else:
            commands.note_before_contact(self._device(), monitor.mapping, name)
            commands.run(self._device_with_fresh_status(), monitor.mapping, name, argument)

    def _set_variable(self, name: str, value: str | None) -> None:
        if name == KILLPOWER_FLAG:
            if value not in ("0", "1"):
                raise InvalidRequest("give 0 or 1")
            self.monitor.killpower_armed = value == "1"
        elif name == DEBUG_LEVEL:
            self.monitor.set_debug_level(value or "")
        else:
            commands.set_delay(self._device(), name, value)

    def _answer_query(self, request: Request) -> None:
        monitor = self.monitor
        match request.name:
            case "plan":
                for part in commands.shutdown_plan(self._device(), monitor.mapping):
                    request.answer(str(part))
            case "settings":
                for key, text in loaded.in_force(monitor.config, monitor.device).items():
                    request.answer(f"{key}={text}")
            case "battery":
                chargetime = monitor.config.settings.chargetime
                for key, value in battery_query.answers(monitor.battery, chargetime).items():
                    request.answer(f"{key}={value}")
            case "drill":
                self._renew_lease(request)
            case "trace":
                self._relay_line(request)
            case "history":
                self._begin_history(request)
            case _:
                raise UnknownRequest("no such request")

    def _device(self) -> Device:
        if self.monitor.device is None:
            raise NoReply("no UPS has been found yet")
        return self.monitor.device

    def _open_device(self) -> Device:
        self._device().must_hurry = lambda: self._stopping
        return self.monitor.connect()

    def _device_with_fresh_status(self) -> Device:
        """Nothing is sent into a dead line, where a buffer might deliver it later.

        And a command is judged by how the status changes, so that has to be recent.
        """
        device = self._open_device()
        if self.monitor.misses or self.monitor.status_age > _RECENT_STATUS_SECONDS:
            try:
                device.read_status(tries=2)
            except NoReply as error:
                raise NoReply(f"not sent, since the UPS does not answer ({error})") from None
        return device

    def _kill_power(self) -> None:
        monitor = self.monitor
        if not monitor.killpower_armed:
            raise InvalidRequest(f"set {KILLPOWER_FLAG} to 1 first")
        monitor.killpower_armed = monitor.config.settings.allow_killpower
        commands.note_before_contact(self._device(), monitor.mapping, commands.KILLPOWER)
        commands.kill_power(self._open_device(), monitor.mapping)

    def _lend_cut(self, request: Request) -> None:
        monitor, device = self.monitor, self._device_with_fresh_status()
        if monitor.lease or device.order.is_open:
            raise InvalidRequest("another drill or power cut is under way")
        if request.abandoned():
            raise NutbridgeError("the drill has ended")
        monitor.lease = lease.Lease(request.abandoned, self._clock.now())
        try:
            monitor.lease.send_cut(device, monitor.mapping)
        except NutbridgeError:
            monitor.lease = None  # a cut that failed is taken back already
            raise

    def _renew_lease(self, request: Request) -> None:
        monitor = self.monitor
        if not (monitor.lease and monitor.is_drilling):
            raise NutbridgeError("the drill's power cut was cancelled or replaced")
        monitor.lease.renew(self._clock.now())
        if self._is_counting_down():
            request.answer(lease.COUNTING_DOWN)

    def _end_lease(self, restores_output: bool) -> None:
        monitor = self.monitor
        was_drilling = monitor.is_drilling
        monitor.lease = None
        order = self._device().order
        if order.is_open and not (was_drilling or order.stage is Stage.TO_CANCEL):
            raise InvalidRequest("the power cut that is under way is not the drill's")
        if was_drilling and not restores_output and not self._is_counting_down():
            order.end()  # the owner saw it carried out, which a unit that is off cannot say
        elif order.is_open:
            order.cancel_later()  # which holds even if the UPS cannot be reached now
            lease.take_back(self._device_with_fresh_status(), monitor.mapping)
        elif was_drilling and restores_output:  # the cut has come, so the output is off
            lease.take_back(self._device_with_fresh_status(), monitor.mapping)

    def _is_counting_down(self) -> bool:
        return lease.is_counting_down(self._device().order, has_contact=not self.monitor.misses)

    def _relay_line(self, request: Request) -> None:
        """Answers go on after DONE, until the client leaves."""
        line = self.monitor.line

        def relay(direction: str, data: bytes) -> None:
            if request.abandoned():
                line.listener = None
            for start in range(0, len(data), _TRACE_BYTES_PER_ANSWER):
                part = data[start : start + _TRACE_BYTES_PER_ANSWER]
                request.answer(f"{self._clock.now():.3f} {direction} {part.hex()} {line.baud}")

        self._device().forget()  # so that the unit names itself again, which a replay needs
        line.listener = relay

    def _begin_history(self, request: Request) -> None:
        if self._event_log_read:
            raise NutbridgeError("the history is being read already; try again shortly")
        self._event_log_read = HistoryQuery(request, self._device_with_fresh_status().history())

    def _answer_next_batch(self, history: HistoryQuery) -> bool:
        """False if there is none, or if the client has left."""
        if "OB" in self.monitor.snapshot.status_words:
            raise NutbridgeError("the UPS is on battery; read the history after the outage")
        if history.request.abandoned():
            return False
        batch = next(history.batches, None)
        if batch is None:
            return False
        for record in batch:
            history.request.answer(record.hex())
        return True

    def _reload(self, command: str) -> None:
        try:
            config = self._load_config()
            kept = _kept_until_restart(self.monitor.config.settings, config.settings)
            if not kept:
                self.monitor.reconfigure(config)
                return
            # A plain reload applies the other changes, unless they are for another protocol.
            if command == "driver.reload" and "protocol" not in kept:
                settings = replace(config.settings, **kept)
                self.monitor.reconfigure(config._replace(settings=settings))
        except NutbridgeError as error:
            raise NutbridgeError(f"{error}; the old settings stay") from None
        if command == "driver.reload-or-exit":
            self.on_restart_needed()
        raise RestartNeeded(f"a change of {', '.join(kept)} needs a restart of the driver")


def _kept_until_restart(old: Settings, new: Settings) -> dict[str, Any]:
    """The old values of the changed options that a running driver cannot change."""
    fixed = ["statepath", *(key for key, option in OPTIONS.items() if option.needs_restart)]
    return {key: getattr(old, key) for key in fixed if getattr(old, key) != getattr(new, key)}
