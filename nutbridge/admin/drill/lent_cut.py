"""The drill's end of the lease on its power cut: keeping it, watching upsd, and giving it up."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace

from nutbridge.admin.drill.session import Failed, Session
from nutbridge.config.source import Config
from nutbridge.driver import commands, lease
from nutbridge.driver.order_file import OrderFile
from nutbridge.driver.polling import Monitor
from nutbridge.driver.usb_file import UsbFile
from nutbridge.errors import NutbridgeError
from nutbridge.link.exchange import Line
from nutbridge.link.usb.port import UsbLink
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.request import Outcome

SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT
_WATCH_EVERY_SECONDS = 0.25
_ANSWER_SECONDS = 8  # a driver that is slower than this has let the lease lapse
_CANCEL_SECONDS = 20  # enough for a Sentry's keystrokes
_UNLOCKED_AFTER_SECONDS = 2.5  # a driver that holds the port for longer, and is silent, hangs
_FINAL_OUTCOMES = Outcome.SUCCESS, Outcome.INVALID
_NOT_CANCELLED = (
    "THE POWER CUT COULD NOT BE CANCELLED, so expect the output to go off. "
    "The driver goes on trying, or does so when it next starts."
)
_ANOTHER_CUT = (
    "A POWER CUT IS STILL COUNTING DOWN, so expect the output to go off: "
    "someone has ordered one in earnest, or the UPS keeps the drill's."
)


class LentCut:
    """A power cut that the driver cancels unless the drill keeps renewing its lease.

    `objection` raises NutbridgeError when the cut must not go on.
    """

    def __init__(self, session: Session, objection: Callable[[], None]) -> None:
        self._session, self._objection = session, objection
        self._trouble: NutbridgeError | None = None
        self._may_be_sent = self._is_on_file = False
        self._is_over, self._has_come = threading.Event(), threading.Event()
        self.leaves_output_as_it_is = False  # the cut was carried out as it should be

    @contextmanager
    def sent(self) -> Iterator[None]:
        """However the block ends, no cut is left to come. Trouble interrupts it."""
        handlers = {number: signal.getsignal(number) for number in SIGNALS}
        try:
            with self._session.driver() as driver:
                try:
                    self._send(driver)
                    with self._watched(driver):
                        yield
                finally:
                    self._give_back(driver)
        except BaseException:
            if self._trouble:
                raise self._trouble from None
            raise
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)

    def _send(self, driver: Instance) -> None:
        self._may_be_sent = True
        outcome = driver.tracked(f"INSTCMD {lease.CUT}")
        if outcome in (Outcome.UNKNOWN, Outcome.INVALID):
            self._may_be_sent = False
            raise NutbridgeError(
                "the driver takes no drill now, and its log says why; if it is older than this "
                "program, restart it with 'sudo nutbridge setup --start'"
            )
        if outcome != Outcome.SUCCESS:
            raise Failed("the UPS refused the power cut; the driver's log says why")
        self._is_on_file = OrderFile(self._session.config).read() is not None

    @contextmanager
    def _watched(self, driver: Instance) -> Iterator[None]:
        driver.set_patience(_ANSWER_SECONDS)
        watcher = threading.Thread(target=self._watch, args=[driver], daemon=True)
        watcher.start()
        try:
            yield
        finally:
            _ignore_signals()
            self._is_over.set()
            watcher.join()

    def _watch(self, driver: Instance) -> None:
        while not self._is_over.wait(_WATCH_EVERY_SECONDS):
            try:
                driver.ping()
                if lease.COUNTING_DOWN not in list(driver.query("drill")):
                    self._has_come.set()
                self._objection()
            except NutbridgeError as error:
                self._trouble = error
                # The main thread may be waiting for an answer that never comes.
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
                return

    def has_come_within(self, seconds: float) -> bool:
        return self._has_come.wait(seconds)

    def _give_back(self, driver: Instance) -> None:
        _ignore_signals()
        if not self._may_be_sent:
            return
        name = lease.RELEASE if self.leaves_output_as_it_is else lease.CANCEL
        outcome = None
        if not isinstance(self._trouble, Unreachable):
            with suppress(NutbridgeError):
                driver.ping()
                driver.set_patience(_CANCEL_SECONDS)
                outcome = driver.tracked(f"INSTCMD {name}", tag="end")
        driver.hang_up()
        if outcome not in _FINAL_OUTCOMES:
            outcome = _cancel_by_any_means(self._session.config, self._is_on_file)
        if outcome != Outcome.SUCCESS:
            text = _ANOTHER_CUT if outcome == Outcome.INVALID else _NOT_CANCELLED
            self._session.story.append(text)
            self._session.owner.tell(text, urgent=True)
        elif not self.leaves_output_as_it_is:
            self._session.note("The drill's power cut is cancelled.")


def _ignore_signals() -> None:
    """A second Ctrl-C must not spoil the cancellation."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _cancel_by_any_means(config: Config, is_on_file: bool) -> int:
    """Through whichever driver runs now, or else through the port."""
    began = time.monotonic()
    while time.monotonic() - began < _CANCEL_SECONDS:
        try:
            with Instance(config.socket_path) as driver:
                driver.set_patience(_CANCEL_SECONDS)
                if (outcome := driver.tracked(f"INSTCMD {lease.CANCEL}")) in _FINAL_OUTCOMES:
                    return outcome
        except Unreachable:
            # A driver that cancelled it has removed the file, and so has a halt's own cut.
            if is_on_file and not OrderFile(config).read():
                return Outcome.SUCCESS
            with suppress(NutbridgeError):
                _cancel_through_the_port(config, time.monotonic() - began > _UNLOCKED_AFTER_SECONDS)
                return Outcome.SUCCESS
        time.sleep(_WATCH_EVERY_SECONDS)
    return Outcome.FAILED


def _cancel_through_the_port(config: Config, is_urgent: bool) -> None:
    """A driver that hangs still holds the port's lock."""
    settings = replace(config.settings, trace=None, nolock=config.settings.nolock or is_urgent)
    with closing(Line.to(settings)) as line:
        if isinstance(line.link, UsbLink):
            line.link.claimant.ours = UsbFile(config).read()
        monitor = Monitor(config._replace(settings=settings), line)
        device = monitor.connect()
        device.read_status()
        commands.run(device, monitor.mapping, "shutdown.stop")
    OrderFile(config).keep(None)
