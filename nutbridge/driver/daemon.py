"""The driver as a process: its start, its two threads, its signals and its end."""

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, cast

from nutbridge import __version__, logs
from nutbridge.battery.face import History
from nutbridge.config.source import Config
from nutbridge.driver.loop import Driver
from nutbridge.driver.order_file import OrderFile
from nutbridge.driver.polling import Monitor
from nutbridge.driver.record_file import RecordFile, boot_id
from nutbridge.errors import PortDenied, UnsupportedDialect
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.nut import instance, process
from nutbridge.nut.request import Outcome, Request
from nutbridge.nut.server import Server
from nutbridge.options import AUTO

if TYPE_CHECKING:
    from nutbridge.link.usb.port import UsbLink

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT)
RELOAD_SIGNALS = {"reload": signal.SIGHUP, "reload-or-exit": signal.SIGUSR1}
_FINISH_COMMAND_SECONDS = 3.8  # upsdrvctl sends SIGKILL after 5
_SAVE_SECONDS = 0.7
_EVICTION_SECONDS = 6
_TICK_SECONDS = 5.0  # the longest that the socket's thread waits with nothing to do
_STARTING_TICK_SECONDS = 0.02
_STOPPING_TICK_SECONDS = 0.05
_EXIT_INTERNAL_ERROR = 1
_EXIT_FOR_RESTART = process.exit_code_of_signal(RELOAD_SIGNALS["reload-or-exit"])


class Service:
    """The driver's process. Its main thread serves the socket, and a second one owns the line."""

    def __init__(self, config: Config, load_config: Callable[[], Config]) -> None:
        self._config = config
        self._record = RecordFile(config)
        self._battery_history = History(save=self._record.write_soon, boot=boot_id())
        self._monitor = Monitor(config, Line.to(config.settings), self._battery_history)
        self._driver = Driver(self._monitor, load_config)
        self._signals: deque[int] = deque()
        self._exit_code: int | None = None

    def run(self, background: bool, write_pid: bool) -> int:
        config, settings = self._config, self._config.settings
        socket_path, pid_path = config.socket_path, config.pid_path
        detach = process.fork_to_background() if background else None
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: sys.exit(0))  # no command can be under way yet
        for number in RELOAD_SIGNALS.values():
            signal.signal(number, self._note_signal)
        instance.evict(config.name, socket_path, pid_path, _EVICTION_SECONDS)
        self._record.make_folder()
        process.drop_root(settings.user)
        self._open_state_files()  # only now has the earlier instance saved them
        os.chdir("/")
        with ExitStack() as cleanup:
            if write_pid:
                cleanup.enter_context(process.pid_file(pid_path))
            cleanup.callback(self._save_record)
            self._first_poll()
            for number in _STOP_SIGNALS:
                signal.signal(number, self._note_signal)
            monitor = self._monitor
            server = Server(socket_path, lambda: monitor.snapshot, self._handle, monitor.clock)
            cleanup.callback(server.close)
            if settings.group:
                process.give_to_group(socket_path, settings.group)
            else:
                process.give_to_nuts_group(socket_path)
            return self._serve(server, detach)

    def _open_state_files(self) -> None:
        history = self._battery_history
        history.extra.run(lambda: history.open(self._record.read_or_warn()))
        orders = OrderFile(self._config)
        self._monitor.take_over(orders.read())
        self._monitor.on_order = orders.keep
        if self._config.settings.port == AUTO:
            self._keep_usb_device()

    def _keep_usb_device(self) -> None:
        from nutbridge.driver.usb_file import UsbFile  # a serial driver need not carry it

        link, file = cast("UsbLink", self._monitor.line.link), UsbFile(self._config)
        link.keep_from_kernel()
        link.claimant.preferred = file.read()
        link.claimant.on_change = file.keep

    def _save_record(self) -> None:
        if self._battery_history.current and not self._battery_history.extra.is_dropped:
            self._record.write_soon(self._battery_history.record)
        self._record.finish(_SAVE_SECONDS)

    def _first_poll(self) -> None:
        """A missing or silent UPS is waited for; what waiting cannot cure ends the start."""
        monitor = self._monitor
        monitor.goes_on = False
        self._driver.first_poll()
        if isinstance(monitor.error, PortDenied | UnsupportedDialect):
            raise monitor.error
        monitor.goes_on = True
        monitor.report_error()

    def _announce_start(self, detach: Callable[[], None] | None) -> None:
        """Call this after the ratings and names are read: some clients list the variables once."""
        if detach:
            logs.to_syslog("nutbridge")
            detach()
        name, port = self._config.name, self._config.settings.port
        log.info("nutbridge %s serves [%s] on %s", __version__, name, port)
        process.notify_systemd(f"READY=1\nMAINPID={os.getpid()}")

    def _serve(self, server: Server, detach: Callable[[], None] | None) -> int:
        self._start_line_thread(server)
        while self._exit_code is None and not self._driver.has_finished_a_round:
            self._take_turn(server, _STARTING_TICK_SECONDS)
        if self._exit_code is None:
            self._take_turn(server, 0)  # a upsd that is connected already gets the rest first
            self._announce_start(detach)
        watchdog_usec = os.environ.get("WATCHDOG_USEC", "")
        tick = _tick_seconds(watchdog_usec)
        while self._exit_code is None:
            self._take_turn(server, tick)
            if watchdog_usec:
                process.notify_systemd("WATCHDOG=1")
        process.notify_systemd("STOPPING=1")
        self._let_command_finish(server)
        if self._monitor.open_order:
            log.warning("the UPS may still cut its output; start the driver again to see to that")
        return self._exit_code

    def _start_line_thread(self, server: Server) -> None:
        def stop(code: int) -> None:
            self._exit_code = code
            server.wakeup.set()

        def own_the_line() -> None:
            try:
                self._driver.run()
            except BaseException:
                log.exception("internal error; please report it")
                stop(_EXIT_INTERNAL_ERROR)

        self._monitor.on_change = server.wakeup.set
        self._driver.on_restart_needed = lambda: stop(_EXIT_FOR_RESTART)
        signal.set_wakeup_fd(server.wakeup.writer, warn_on_full_buffer=False)
        threading.Thread(target=own_the_line, name="line", daemon=True).start()

    def _let_command_finish(self, server: Server) -> None:
        """Keystrokes that stop halfway would leave a UPS's panel in a menu."""
        self._driver.refuse_more()
        deadline = time.monotonic() + _FINISH_COMMAND_SECONDS
        while self._driver.is_busy and time.monotonic() < deadline:
            if self._exit_code == _EXIT_INTERNAL_ERROR:  # the line's thread is dead
                return
            server.serve(_STOPPING_TICK_SECONDS)

    def _take_turn(self, server: Server, seconds: float) -> None:
        server.serve(0 if self._signals else seconds)
        while self._signals:
            self._obey_signal(self._signals.popleft())

    def _note_signal(self, number: int, frame: object) -> None:
        self._signals.append(number)

    def _obey_signal(self, number: int) -> None:
        for name, reload_signal in RELOAD_SIGNALS.items():
            if number == reload_signal:
                self._handle(Request("INSTCMD", f"driver.{name}"))
                return
        log.info("stopping on %s", signal.Signals(number).name)
        self._exit_code = 0

    def _handle(self, request: Request) -> None:
        if request.verb == "INSTCMD" and request.name == "driver.exit":
            request.finish(Outcome.SUCCESS)
            self._exit_code = 0
            return
        if request.verb == "INSTCMD" and request.name.startswith("driver.reload"):
            request = self._announce_reload(request)
        self._driver.submit(request)

    @staticmethod
    def _announce_reload(request: Request) -> Request:
        """The result is always tracked, since its reply tells systemd that the reload is over."""

        def reply(line: str) -> None:
            process.notify_systemd("READY=1")
            if request.tracking is not None:
                request.reply(line)

        process.notify_systemd(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        return replace(request, reply=reply, tracking=request.tracking or "reload")


def _tick_seconds(watchdog_usec: str) -> float:
    """A watchdog of systemd's is to be fed twice in each of its periods."""
    if not watchdog_usec.isdecimal():
        return _TICK_SECONDS
    period_seconds = int(watchdog_usec) / 1e6
    return min(_TICK_SECONDS, period_seconds / 2)
