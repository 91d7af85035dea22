"""The loop of the thread that owns the line: requests first, then polls."""

import math
import select
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, NoReturn

from nutbridge.config.settings import OPTIONS
from nutbridge.config.source import Config
from nutbridge.driver import battery_query, commands, lease, loaded
from nutbridge.driver.polling import Monitor
from nutbridge.driver.publisher import DEBUG_LEVEL, KILLPOWER_FLAG
from nutbridge.errors import (
    InvalidRequest,
    LinkError,
    NoReply,
    NutbridgeError,
    UnknownRequest,
)
from nutbridge.link.exchange import TooLate
from nutbridge.logs import LastingFault, log
from nutbridge.nut.request import Outcome, Request
from nutbridge.nut.wakeup import Wakeup
from nutbridge.protocols import options
from nutbridge.protocols.device import Device
from nutbridge.protocols.order import Stage

BATTERY_REPLACED = "driver.battery.replaced"  # not advertised, so upsd does not pass it on
MAX_QUEUED = 16
MAX_WAIT_SECONDS = 20  # long enough for a cancellation to outwait a typed shutdown
_MAX_RUN_SECONDS = 40
_MAX_POLL_DELAY = 2.0
_RECENT_SECONDS = 1.5
_RELAYED_BYTES = 200


class RestartNeeded(InvalidRequest):
    """A reload found a change that only a restart can apply."""


class _Job(NamedTuple):
    request: Request
    expires: float


class Driver:
    def __init__(self, monitor: Monitor, load_config: Callable[[], Config]) -> None:
        self.monitor, self._clock, self._load_config = monitor, monitor.clock, load_config
        self.on_restart_needed: Callable[[], None] = lambda: None
        self.is_commanding = self.has_finished_a_round = False
        self._stopping = False
        self._jobs: deque[_Job] = deque()
        self._round: Iterator[None] | None = None
        self._history: tuple[Request, Iterator[list[bytes]]] | None = None
        self._wakeup: Wakeup | None = None
        self._overflow = LastingFault()

    def submit(self, request: Request) -> None:
        """Called from the socket's thread."""
        if len(self._jobs) >= MAX_QUEUED:
            reason = f"{MAX_QUEUED} requests are waiting already"
            self._overflow.report(f"refusing requests: {reason}")
            request.finish(Outcome.FAILED, reason)
            return
        self._jobs.append(_Job(request, self._clock.now() + MAX_WAIT_SECONDS))
        if self._wakeup:
            self._wakeup.set()

    def refuse_more(self) -> None:
        """The process is about to end: start no further command."""
        self._stopping = True
        if self._wakeup:
            self._wakeup.set()

    @property
    def is_busy(self) -> bool:
        """With something that should be finished before the process ends."""
        return self.monitor.lease is not None or self.is_commanding

    def run(self) -> NoReturn:
        wakeup = self._wakeup = Wakeup()
        while True:
            if (idle := self.step()) > 0:
                self._wait(idle, wakeup)

    def _wait(self, seconds: float, wakeup: Wakeup) -> None:
        monitor = self.monitor
        watched = [wakeup.fileno()]
        port = monitor.line.link.fileno()
        # On a shared line, what arrives is a neighbour's.
        listening = monitor.device and monitor.device.speaks_unasked and not monitor.misses
        if port is not None and listening and not monitor.config.settings.shared:
            watched.append(port)
        ready = select.select(watched, [], [], seconds)[0]
        if wakeup.fileno() in ready:
            wakeup.clear()
        if port in ready:
            monitor.due = self._clock.now()

    def step(self) -> float:
        """Do the most pressing thing. Returns the seconds until there is more to do."""
        monitor, now = self.monitor, self._clock.now()
        poll_is_late = self._round is None and now - monitor.due > _MAX_POLL_DELAY
        if monitor.lease and (self._stopping or monitor.lease.has_lapsed(now)):
            self._round = None
            self._serve(_Job(Request("INSTCMD", lease.CANCEL), math.inf))
        elif self._jobs and not poll_is_late:
            self._round = None
            self._serve(self._jobs.popleft())
        elif self._round or now >= monitor.due:
            self._advance_round()
        elif self._history:
            self._continue_history(*self._history)
        busy = self._jobs or self._round or self._history
        idle = 0 if busy else max(0, monitor.due - self._clock.now())
        return min(idle, lease.CHECK_SECONDS) if monitor.lease else idle

    def first_poll(self) -> None:
        """Until clients may see the status. That of a discharge may yet change with the ratings."""
        self._advance_round()
        words = self.monitor.snapshot.variables.get("ups.status", "").split()
        while not self.has_finished_a_round and {"OB", "DISCHRG"} & set(words):
            self._advance_round()

    def _advance_round(self) -> None:
        """To its next reading. The first is the status."""
        self._round = self._round or self.monitor.poll()
        if next(self._round, False) is False:
            self._round, self.has_finished_a_round = None, True
            self._after_round()

    def _after_round(self) -> None:
        # A slow line may leave no time between polls, so the queue is served here too.
        if self._jobs:
            self._serve(self._jobs.popleft())
        elif self._history:
            self._continue_history(*self._history)
        else:
            self._overflow.clear("taking requests again")

    def _serve(self, job: _Job) -> None:
        request, monitor = job.request, self.monitor
        self.is_commanding = True
        try:
            if self._stopping and request.name != lease.CANCEL:
                raise NutbridgeError("the driver is stopping")
            if self._clock.now() > job.expires and not request.name.startswith("driver.reload"):
                raise TooLate(f"not started within {MAX_WAIT_SECONDS} s")
            with monitor.line.within(_MAX_RUN_SECONDS):
                self._dispatch(request)
        except NutbridgeError as error:
            self._finish(request, error)
        else:
            if not self._history or self._history[0] is not request:
                self._finish(request, None)
        self.is_commanding = False
        if request.verb != "QUERY":
            monitor.due = min(monitor.due, self._clock.now())

    def _finish(self, request: Request, error: NutbridgeError | None) -> None:
        if isinstance(error, LinkError):
            self.monitor.disconnect()
        if request.verb != "QUERY":
            if error:
                log.error("%s failed: %s", request.name, error)
            else:
                log.info("%s: done", " ".join(filter(None, (request.name, request.argument))))
        self.monitor.publish()
        request.finish(_outcome(error), str(error or ""))

    def _dispatch(self, request: Request) -> None:
        monitor = self.monitor
        match request.verb, request.name:
            case "INSTCMD", "driver.reload" | "driver.reload-or-error" | "driver.reload-or-exit":
                self._reload(request.name)
            case "INSTCMD", "driver.killpower":
                commands.refuse_argument(request.name, request.argument)
                if not monitor.killpower_armed:
                    raise InvalidRequest(f"set {KILLPOWER_FLAG} to 1 first")
                monitor.killpower_armed = monitor.config.settings.allow_killpower
                commands.note_before_contact(self._known(), monitor.mapping, request.name)
                commands.kill_power(self._connected(), monitor.mapping)
            case "INSTCMD", name if name == BATTERY_REPLACED:
                monitor.replace_battery()
            case "INSTCMD", lease.CUT:
                self._lend_cut(request)
            case "INSTCMD", lease.CANCEL | lease.RELEASE:
                self._end_lease(restores_output=request.name == lease.CANCEL)
            case "INSTCMD", options.DEFAULT_SHUTDOWN:
                commands.refuse_argument(request.name, request.argument)
                commands.run_default_shutdown(self._answering(), monitor.mapping)
            case "INSTCMD", name:
                commands.note_before_contact(self._known(), monitor.mapping, name)
                commands.run(self._answering(), monitor.mapping, name, request.argument)
            case "SET", name if name == KILLPOWER_FLAG:
                if request.argument not in ("0", "1"):
                    raise InvalidRequest("give 0 or 1")
                monitor.killpower_armed = request.argument == "1"
            case "SET", name if name == DEBUG_LEVEL:
                monitor.set_debug_level(request.argument or "")
            case "SET", name:
                commands.set_delay(self._known(), name, request.argument)
            case "QUERY", "plan":
                for part in commands.shutdown_plan(self._known(), monitor.mapping):
                    request.answer(str(part))
            case "QUERY", "settings":
                for key, text in loaded.in_force(monitor.config, monitor.device).items():
                    request.answer(f"{key}={text}")
            case "QUERY", "battery":
                chargetime = monitor.config.settings.chargetime
                for key, value in battery_query.answers(monitor.battery, chargetime).items():
                    request.answer(f"{key}={value}")
            case "QUERY", "drill":
                if not (monitor.lease and monitor.is_drilling):
                    raise NutbridgeError("the drill's power cut was cancelled or replaced")
                monitor.lease.renew(self._clock.now())
                if self._is_counting_down():
                    request.answer(lease.COUNTING_DOWN)
            case "QUERY", "trace":
                self._relay_line(request)
            case "QUERY", "history":
                if self._history:
                    raise NutbridgeError("the history is being read already; try again shortly")
                self._history = request, self._answering().history()
            case _:
                raise UnknownRequest("no such request")

    def _lend_cut(self, request: Request) -> None:
        monitor, device = self.monitor, self._answering()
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

    def _end_lease(self, restores_output: bool) -> None:
        monitor = self.monitor
        was_drilling, monitor.lease = monitor.is_drilling, None
        order = self._known().order
        if order.is_open and not (was_drilling or order.stage is Stage.TO_CANCEL):
            raise InvalidRequest("the power cut that is under way is not the drill's")
        if was_drilling and not restores_output and not self._is_counting_down():
            order.end()  # the owner saw it carried out, which a unit that is off cannot say
        if order.is_open:
            order.cancel_later()  # which holds even if the UPS cannot be reached now
        if order.is_open or (was_drilling and restores_output):
            lease.take_back(self._answering(), monitor.mapping)

    def _is_counting_down(self) -> bool:
        return lease.is_counting_down(self._known().order, has_contact=not self.monitor.misses)

    def _relay_line(self, request: Request) -> None:
        """Answers go on after DONE, until the client leaves."""
        line = self.monitor.line

        def relay(direction: str, data: bytes) -> None:
            if request.abandoned():
                line.listener = None
            for start in range(0, len(data), _RELAYED_BYTES):
                part = data[start : start + _RELAYED_BYTES]
                request.answer(f"{self._clock.now():.3f} {direction} {part.hex()} {line.baud}")

        self._known().forget()  # so that the unit names itself again, which a replay needs
        line.listener = relay

    def _known(self) -> Device:
        if self.monitor.device is None:
            raise NoReply("no UPS has been found yet")
        return self.monitor.device

    def _connected(self) -> Device:
        self._known().must_hurry = lambda: self._stopping
        return self.monitor.connect()

    def _answering(self) -> Device:
        """Nothing is sent into a dead line, where a buffer might deliver it later.

        And a command is judged by how the status changes, so that has to be recent.
        """
        device = self._connected()
        if self.monitor.misses or self.monitor.status_age > _RECENT_SECONDS:
            try:
                device.read_status(tries=2)
            except NoReply as error:
                raise NoReply(f"not sent, since the UPS does not answer ({error})") from None
        return device

    def _continue_history(self, request: Request, batches: Iterator[list[bytes]]) -> None:
        try:
            if "OB" in self.monitor.snapshot.variables.get("ups.status", "").split():
                raise NutbridgeError("the UPS is on battery; read the history after the outage")
            batch = None if request.abandoned() else next(batches, None)
        except NutbridgeError as error:
            self._history = None
            self._finish(request, error)
            return
        for record in batch or ():
            request.answer(record.hex())
        if batch is None:
            self._history = None
            self._finish(request, None)

    def _reload(self, how: str) -> None:
        old = self.monitor.config.settings
        try:
            config = self._load_config()
            fixed = ["statepath", *(key for key, option in OPTIONS.items() if option.needs_restart)]
            kept = {
                k: getattr(old, k) for k in fixed if getattr(old, k) != getattr(config.settings, k)
            }
            if not kept:
                self.monitor.reconfigure(config)
                return
            if how == "driver.reload" and "protocol" not in kept:
                self.monitor.reconfigure(config._replace(settings=replace(config.settings, **kept)))
        except NutbridgeError as error:
            raise NutbridgeError(f"{error}; the old settings stay") from None
        if how == "driver.reload-or-exit":
            self.on_restart_needed()
        raise RestartNeeded(f"a change of {', '.join(kept)} needs a restart of the driver")


def _outcome(error: NutbridgeError | None) -> Outcome:
    if error is None:
        return Outcome.SUCCESS
    if isinstance(error, UnknownRequest):
        return Outcome.UNKNOWN
    return Outcome.INVALID if isinstance(error, InvalidRequest) else Outcome.FAILED
