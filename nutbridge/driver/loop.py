"""The loop of the thread that owns the line: requests first, then polls."""

import gc
import math
import select
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

from nutbridge.config.source import Config
from nutbridge.driver import lease
from nutbridge.driver.handling import BATTERY_REPLACED as BATTERY_REPLACED  # released here
from nutbridge.driver.handling import HistoryQuery, RequestHandler
from nutbridge.driver.handling import RestartNeeded as RestartNeeded  # released here
from nutbridge.driver.polling import Monitor
from nutbridge.errors import InvalidRequest, LinkError, NutbridgeError, UnknownRequest
from nutbridge.link.exchange import TooLate
from nutbridge.logs import LastingFault, log
from nutbridge.nut.request import Outcome, Request
from nutbridge.nut.wakeup import Wakeup

MAX_QUEUED = 16
MAX_WAIT_SECONDS = 20  # long enough for a cancellation to outwait a typed shutdown
_MAX_RUN_SECONDS = 40
_MAX_POLL_DELAY_SECONDS = 2.0  # a poll that is later than this goes ahead of the queue
_COLLECT_EVERY_SECONDS = 10
_END_OF_ROUND = object()


class _Job(NamedTuple):
    request: Request
    expires: float


class Driver(RequestHandler):
    """Queues the requests, and shares the line between them and the polls."""

    def __init__(self, monitor: Monitor, load_config: Callable[[], Config]) -> None:
        super().__init__(monitor, load_config)
        self.is_commanding = self.has_finished_a_round = False
        self._jobs: deque[_Job] = deque()
        self._round: Iterator[None] | None = None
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
        """Whether something is under way that should be finished before the process ends."""
        return self.monitor.lease is not None or self.is_commanding

    def run(self) -> NoReturn:
        wakeup = self._wakeup = Wakeup()
        gc.collect()
        gc.freeze()  # so that later collections pass over all that was loaded
        collected_at = self._clock.now()
        while True:
            # Python keeps megabytes of freed tuples for reuse, and only a collection lets them go.
            if self._clock.now() - collected_at > _COLLECT_EVERY_SECONDS:
                gc.collect()
                collected_at = self._clock.now()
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
        ready, _, _ = select.select(watched, [], [], seconds)
        if wakeup.fileno() in ready:
            wakeup.clear()
        if port in ready:
            monitor.due = self._clock.now()

    def step(self) -> float:
        """Do the most pressing thing. Returns the seconds until there is more to do."""
        monitor, now = self.monitor, self._clock.now()
        poll_is_late = self._round is None and now - monitor.due > _MAX_POLL_DELAY_SECONDS
        if monitor.lease and (self._stopping or monitor.lease.has_lapsed(now)):
            self._round = None
            self._serve(_Job(Request("INSTCMD", lease.CANCEL), math.inf))
        elif self._jobs and not poll_is_late:
            self._round = None
            self._serve(self._jobs.popleft())
        elif self._round or now >= monitor.due:
            self._advance_round()
        elif self._event_log_read:
            self._continue_history(self._event_log_read)
        return self._idle_seconds()

    def _idle_seconds(self) -> float:
        if self._jobs or self._round or self._event_log_read:
            return 0
        until_poll = max(0, self.monitor.due - self._clock.now())
        return min(until_poll, lease.CHECK_SECONDS) if self.monitor.lease else until_poll

    def first_poll(self) -> None:
        """Poll until clients may see the status.

        In a discharge that takes the whole round, since the ratings may yet change the status.
        """
        self._advance_round()
        words = self.monitor.snapshot.status_words
        if "OB" in words or "DISCHRG" in words:
            while not self.has_finished_a_round:
                self._advance_round()

    def _advance_round(self) -> None:
        """Take the next reading of the round. The first is the status."""
        if self._round is None:
            self._round = self.monitor.poll()
        if next(self._round, _END_OF_ROUND) is _END_OF_ROUND:
            self._round = None
            self.has_finished_a_round = True
            self._after_round()

    def _after_round(self) -> None:
        # A slow line may leave no time between polls, so the queue is served here too.
        if self._jobs:
            self._serve(self._jobs.popleft())
        elif self._event_log_read:
            self._continue_history(self._event_log_read)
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
            goes_on_between_polls = self._event_log_read and self._event_log_read.request is request
            if not goes_on_between_polls:
                self._finish(request, None)
        self.is_commanding = False
        if request.verb != "QUERY":
            monitor.due = min(monitor.due, self._clock.now())

    def _continue_history(self, history: HistoryQuery) -> None:
        try:
            has_more = self._answer_next_batch(history)
        except NutbridgeError as error:
            self._event_log_read = None
            self._finish(history.request, error)
            return
        if not has_more:
            self._event_log_read = None
            self._finish(history.request, None)

    def _finish(self, request: Request, error: NutbridgeError | None) -> None:
        if isinstance(error, LinkError):
            self.monitor.disconnect()
        if request.verb != "QUERY":
            _log_outcome(request, error)
        self.monitor.publish()
        request.finish(_outcome(error), str(error or ""))


def _log_outcome(request: Request, error: NutbridgeError | None) -> None:
    if error:
        log.error("%s failed: %s", request.name, error)
    else:
        words = [word for word in (request.name, request.argument) if word]
        log.info("%s: done", " ".join(words))


def _outcome(error: NutbridgeError | None) -> Outcome:
    if error is None:
        return Outcome.SUCCESS
    if isinstance(error, UnknownRequest):
        return Outcome.UNKNOWN
    return Outcome.INVALID if isinstance(error, InvalidRequest) else Outcome.FAILED
