"""The rounds of polls that keep the picture of one UPS current, and what follows a failed one."""

import math
from collections.abc import Callable, Iterator

from nutbridge.battery.face import Battery, History
from nutbridge.config.source import Config
from nutbridge.driver import commands, cuts, detect
from nutbridge.driver.connection import Connection
from nutbridge.driver.freshness import Freshness
from nutbridge.driver.lease import Lease, for_the_next_driver, without_its_cut
from nutbridge.driver.pace import SLOWEST, Pace
from nutbridge.driver.publisher import Publisher
from nutbridge.errors import InvalidRequest, LinkError, NoReply, NutbridgeError, Refused
from nutbridge.link.exchange import Line
from nutbridge.logs import LastingFault, log
from nutbridge.protocols.device import Device
from nutbridge.protocols.order import Handover
from nutbridge.protocols.reading import Reading
from nutbridge.state.mapping import Mapping

_MISSES_TO_LOSE_CONTACT = 3
_MISSES_BEFORE_DETECTING_AGAIN = 10
_DETECT_AGAIN_SECONDS = 2 * detect.TIME_LIMIT
_REOPEN_SECONDS = 6.0  # a half-open connection or a wedged adapter looks like silence
_JUDGE_AGAIN_SECONDS = 10  # the battery recharges though no reading changes
_POLL_IN_TEST_SECONDS = 1.0
_SHORT_TEST_SECONDS = 30
_MIN_REPEAT_PAUSE_SECONDS = 1
_DOUBLED_REPLY_GAP_SECONDS = 0.01
_RETRY_OPEN_SECONDS = 0.5
_RETRY_DETECTION_SECONDS = 2.0


class Monitor(Publisher):
    """Polls one UPS, has its readings interpreted, and publishes the result."""

    def __init__(self, config: Config, line: Line, journal: History | None = None) -> None:
        super().__init__(config.settings, line.clock)
        self.line, self.clock = line, line.clock
        self.goes_on = True  # if not, an error may be the caller's last word, and is not logged
        self.misses = 0  # failed polls in a row
        self.error: NutbridgeError | None = None
        self.due = -math.inf  # when the next round is to start
        self.journal = journal or History()
        self.lease: Lease | None = None  # of a drill
        self.open_order: Handover | None = None
        self.on_order: Callable[[Handover | None], None] = lambda order: None
        self._connection = Connection(
            config, line, self._keep_fresh, self.journal, self._overhear, self.publish
        )
        self._freshness = Freshness(self.clock)
        self._pace = Pace(config.settings.pollinterval)
        self._reading: Reading | None = None
        self._judged_at = -math.inf
        self._variables: dict[str, str] = {}
        self._fault = LastingFault()
        self._has_checked_the_plan = False
        self.publish()

    @property
    def config(self) -> Config:
        return self._connection.config

    @property
    def device(self) -> Device | None:
        return self._connection.device

    @property
    def mapping(self) -> Mapping:
        return self._connection.mapping

    @property
    def status_age(self) -> float:
        return self.clock.now() - self._judged_at

    @property
    def is_drilling(self) -> bool:
        return bool(self.lease and self.lease.covers(self.device))

    def connect(self) -> Device:
        return self._connection.open()

    def disconnect(self) -> None:
        self._connection.close()

    def take_over(self, order: Handover | None) -> None:
        self.open_order = order
        self._connection.take_over(order)

    def reconfigure(self, config: Config) -> None:
        self._connection.reconfigure(config)
        self.configure(config.settings)
        self._pace = Pace(config.settings.pollinterval)
        self._reading = None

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
                self._take_and_confirm(device, reading)
                if device.order.is_in_doubt:
                    cuts.settle(device)
                    self.due = started
                    return
                self._hasten_next_round(started)
                yield
            interpreter = self._connection.interpreter
            if interpreter and interpreter.stop_awaiting_figures():
                self._take_and_confirm(device, device.read_status())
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

    @property
    def battery(self) -> Battery:
        if not self._connection.interpreter:
            return Battery(self.journal)
        return self._connection.interpreter.battery

    def replace_battery(self) -> None:
        self.battery.replace()
        self._reading = None

    def _hasten_next_round(self, started: float) -> None:
        settings, interpreter = self.config.settings, self._connection.interpreter
        if interpreter is None or settings.shared:
            return
        if not settings.sets_pollinterval and interpreter.on_battery:
            self.due = min(self.due, started + self._pace.on_battery)
        elif self._is_early_in_a_test(interpreter.testing_since):
            self.due = min(self.due, started + _POLL_IN_TEST_SECONDS)

    def _is_early_in_a_test(self, testing_since: float | None) -> bool:
        """A worn battery ends a test within seconds, which a slow pollinterval would miss."""
        return testing_since is not None and self.clock.now() - testing_since < _SHORT_TEST_SECONDS

    def _take_and_confirm(self, device: Device, reading: Reading) -> None:
        if self._take(reading):
            self.line.settle(quiet=_DOUBLED_REPLY_GAP_SECONDS)
            self._take(device.read_status())

    def _take(self, reading: Reading) -> bool:
        """Publish a reading. True if part of it waits for a second one to agree."""
        interpreter = self._connection.interpreter
        assert interpreter and self.device
        now = self.clock.now()
        if self.is_drilling:
            reading = without_its_cut(reading)
        is_recent = interpreter.is_at_rest and now - self._judged_at < _JUDGE_AGAIN_SECONDS
        if reading is self._reading and is_recent:  # the same object means that nothing changed
            self.publish()
            return False
        self._reading, self._judged_at = reading, now
        if self._connection.is_new_contact:
            self._connection.is_new_contact = False
            interpreter.await_figures(now)
        before = self._variables.get("ups.status")
        self._variables = interpreter.variables(reading, now, self.device.figures_read_at)
        if self._variables["ups.status"] != before:
            log.debug("status: %s", self._variables["ups.status"])
        self.publish()
        return interpreter.rules.wants_second_reading

    def _extend_freshness(self) -> None:
        device, interpreter = self.device, self._connection.interpreter
        low_known_at = None
        if device and interpreter and interpreter.on_battery:
            low_known_at = device.low_known_at
        self._freshness.extend(self.config.settings.staleafter, self._pace.interval, low_known_at)

    def _keep_fresh(self) -> None:
        if self._variables:
            self._extend_freshness()
            self.publish()

    def _overhear(self, reading: Reading) -> None:
        """A command may take many seconds, in which the mains may fail."""
        self.misses = 0  # a slow unit ignores the poll after each command, yet is in contact
        self._extend_freshness()
        self._take(reading)

    def _succeed(self, device: Device) -> None:
        self.misses, self.error = 0, None
        self._pace.answer()
        device.pause_before_repeat = max(
            _MIN_REPEAT_PAUSE_SECONDS, min(self._pace.interval, SLOWEST)
        )
        self._extend_freshness()
        self._fault.clear("the UPS answers again")
        if not self._has_checked_the_plan:
            self._has_checked_the_plan = True
            try:
                commands.shutdown_plan(device, self.mapping)
            except InvalidRequest as error:
                log.warning("%s", error)

    def _fail(self, error: NutbridgeError) -> None:
        self.misses, self.error = self.misses + 1, error
        log.debug("poll failed: %s", error)
        if self.goes_on:
            self.report_error()
        self.publish()

    def report_error(self) -> None:
        if isinstance(self.error, LinkError):
            self._fault.report(f"{self.error}; still trying", type(self.error))
        elif self.misses >= _MISSES_TO_LOSE_CONTACT or (self.error and not self._variables):
            self._fault.report(self.describe_error() + "; still trying")

    def describe_error(self) -> str:
        if not isinstance(self.error, NoReply):
            return str(self.error)
        if self.line.carrier.is_usb:
            return f"USB: {self.error}; check the protocol ('nutbridge scan' finds it)"
        return (
            f"{self.config.settings.port}: {self.error}; check the cable, protocol, baud and "
            "address ('nutbridge scan' finds them), or write 'port = auto' for a UPS on USB"
        )

    def _recover(self, error: NutbridgeError, started: float) -> None:
        now = self.clock.now()
        if isinstance(error, NoReply) and not error.received:
            self._pace.silence()
        if self.misses >= _MISSES_TO_LOSE_CONTACT:
            self._connection.lose_contact()
            self.due = max(self.due, started + SLOWEST)  # also leaves a shared line to the living
        if self.device is None:
            self.due = now + _RETRY_DETECTION_SECONDS
        silent_for = now - max(self._freshness.answered_at, self.line.opened_at)
        if self.misses > 1 and silent_for > _REOPEN_SECONDS:
            self.line.close()
        is_long_gone = (
            now - self._freshness.answered_at > _DETECT_AGAIN_SECONDS
            and self.misses > _MISSES_BEFORE_DETECTING_AGAIN
        )
        if is_long_gone and not self.lease:
            self._connection.detect_again()  # it may have been swapped for another kind

    def publish(self) -> None:
        if self.device:
            self._note_open_order(self.device)
        lost = self.misses >= _MISSES_TO_LOSE_CONTACT or isinstance(self.error, LinkError)
        self.show(self._variables, self._connection, lost, self._freshness.until)

    def _note_open_order(self, device: Device) -> None:
        order = device.order.handover(device.is_final_cut)
        if order and self.is_drilling:
            order = for_the_next_driver(order)
        if order != self.open_order:
            self.open_order = order
            self.on_order(order)
