"""Starting and stopping NUT's parts, through systemd where it runs them."""

import hashlib
import re
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nutbridge.admin import processes, programs, releases, upsd
from nutbridge.admin.installation import Installation, is_this_host
from nutbridge.admin.room import listening
from nutbridge.config.source import Source, our_sections
from nutbridge.errors import NutbridgeError
from nutbridge.logs import log
from nutbridge.nut import conf, instance, paths
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.variables import status_words

SERVER, MONITOR = "nut-server.service", "nut-monitor.service"
TARGETS = ("nut.target", "nut-driver.target")
ENUMERATOR = "nut-driver-enumerator.service"
OF_A_SERVER = (*TARGETS, ENUMERATOR, SERVER, MONITOR)
OF_A_SECONDARY = ("nut.target", MONITOR)
_HARMLESS = {"OL", "CHRG"}  # after most other words, newer upsmon halts when contact is lost
_UNSAFE_TO_STOP = {"OB", "BYPASS", "OFF", "CAL", "ALARM", "FSD"}
_STOP_SECONDS = 10
_EVICT_SECONDS = 6
_LINES_OF_OUTPUT = 3  # the last ones, which say why a program failed


def driver_unit(name: str) -> str:
    version = programs.nut_version()
    if version and version < releases.HAS_A_UNIT_PER_DRIVER:
        return "nut-driver.service"
    if not re.fullmatch(r"[\w.:-]+", name, re.ASCII):  # as NUT's enumerator does
        name = "MD5_" + hashlib.md5(f"{name}\n".encode(), usedforsecurity=False).hexdigest()
    return f"nut-driver@{name}.service"


def unit_state(unit: str) -> str | None:
    """enabled, disabled, masked and so on; None if there is no such unit, or no systemd."""
    with suppress(NutbridgeError):
        _, output = programs.run("systemctl", "is-enabled", unit, seconds=20)
        match output.split():
            case [state] if state != "not-found":
                return state
    return None


def _commands_to_enable(wanted: tuple[str, ...], *instances: str) -> list[str]:
    units = [each for each in wanted if unit_state(each)]
    masked = [each for each in (*units, *instances) if "masked" in (unit_state(each) or "")]
    unmasking = [f"systemctl unmask {' '.join(masked)}"] if masked else []
    return [*unmasking, "systemctl daemon-reload", f"systemctl enable {' '.join(units)}"]


def _run_or_raise(program: str, *arguments: str) -> None:
    code, output = programs.run(program, *arguments, NUT_IGNORE_CHECKPROCNAME="true")
    if code:
        last = "; ".join(output.strip().splitlines()[-_LINES_OF_OUTPUT:])
        raise NutbridgeError(f"'{program} {' '.join(arguments)}' failed: {last}")


class Services:
    """NUT's drivers, upsd and upsmon, as they run on this host."""

    def __init__(self, nut: Installation) -> None:
        self._nut = nut
        self.by_systemd = programs.systemd_runs() and not nut.is_private

    def status(self, name: str) -> set[str] | None:
        """The words of the section's running driver, stock or ours. None if none runs."""
        driver = conf.value(self._nut.sections("ups.conf").get(name, []), "driver") or paths.DRIVER
        folder = paths.state_dir(Source(name).locate().settings.statepath)
        for program in dict.fromkeys((paths.DRIVER, driver)):
            with suppress(Unreachable), Instance(folder / f"{program}-{name}") as running:
                return set(status_words(running.variables()))
        return None

    def is_running(self, name: str) -> bool:
        return self.status(name) is not None

    def has_data(self, name: str) -> bool:
        return bool(self.status(name))

    def upsmons(self, name: str) -> list[str]:
        """The addresses of those that are logged in."""
        with suppress(NutbridgeError):
            return upsd.clients(self._nut.own_upsd(name))
        return []

    def upsmon_runs(self, name: str) -> bool:
        return any(map(is_this_host, self.upsmons(name)))

    def refuse_unless_calm(self, name: str) -> None:
        words = self.status(name) or set()
        if words & _UNSAFE_TO_STOP and self.upsmons(name):
            raise NutbridgeError(
                f"[{name}] shows {' '.join(sorted(words))}, so upsmon might halt this host if its "
                "driver stopped; try again when it is OL, or stop upsmon first"
            )

    def stop_driver(self, name: str) -> None:
        if self.by_systemd:
            programs.run("systemctl", "stop", driver_unit(name))
        with suppress(NutbridgeError):
            config = Source(name).locate()
            instance.evict(name, config.socket_path, config.pid_path, patience=_EVICT_SECONDS)
        if self.is_running(name):
            _run_or_raise("upsdrvctl", "stop", name)

    def start_driver(self, name: str) -> None:
        if self.by_systemd:
            _run_or_raise("systemctl", "restart", driver_unit(name))
        else:
            _run_or_raise("upsdrvctl", "start", name)

    @contextmanager
    def paused(self, name: str) -> Iterator[None]:
        """Free the section's port. Afterwards its driver runs again, as the file then says."""
        self.refuse_unless_calm(name)
        self.stop_driver(name)
        try:
            yield
        finally:
            if name in self._nut.sections("ups.conf"):
                self._start_or_say_why(name)
            self._reload("upsd")

    def _start_or_say_why(self, name: str) -> None:
        try:
            self.start_driver(name)
        except NutbridgeError as error:
            log.error("%s", error)

    def _reload(self, daemon: str) -> bool:
        """False if it does not run. Not by its pid file, which may be missing or another's."""
        running = self._processes_of(daemon)
        if running and self.by_systemd:
            code, _ = programs.run("systemctl", "reload", SERVER if daemon == "upsd" else MONITOR)
            return code == 0
        if running and daemon == "upsd" and listening.needs_a_restart(self._nut):
            self._restart_upsd(running[0])
            return True
        for process in running:
            process.signal(signal.SIGHUP)
        return bool(running)

    def _restart_upsd(self, process: processes.Process) -> None:
        process.signal(signal.SIGTERM)
        deadline = time.monotonic() + _STOP_SECONDS
        while self._processes_of("upsd") and time.monotonic() < deadline:
            time.sleep(0.1)
        if any(self._nut.sections("ups.conf")):  # it does not start with no UPS
            _run_or_raise("upsd")

    def _processes_of(self, daemon: str) -> list[processes.Process]:
        if daemon == "upsmon":
            return processes.upsmons_reading(self._nut.folder)
        server = self._nut.running_upsd()
        return [server] if server else []

    def commands_to_start(self, name: str) -> list[str]:
        if not self.by_systemd:
            return [f"upsdrvctl start {name}", "upsd", "upsmon"]
        driver = driver_unit(name)
        commands = _commands_to_enable(OF_A_SERVER, driver)
        if unit_state(ENUMERATOR):
            commands += [f"systemctl restart {ENUMERATOR}", f"systemctl enable {driver}"]
        return [*commands, f"systemctl restart {driver} {SERVER} {MONITOR}"]

    def commands_to_start_upsmon(self) -> list[str]:
        if not self.by_systemd:
            return ["upsmon"]
        return [*_commands_to_enable(OF_A_SECONDARY), f"systemctl restart {MONITOR}"]

    def start(self, name: str) -> None:
        upsmon_runs = self.upsmon_runs(name)
        for each in our_sections(self._nut.sections("ups.conf")):
            self.refuse_unless_calm(each)
        for command in self.commands_to_start(name):
            if command in ("upsd", "upsmon") and self._reload(command):
                continue
            if command == "upsmon" and upsmon_runs:
                continue
            _run_or_raise(*command.split())

    def start_upsmon(self) -> None:
        if self.by_systemd or not self._reload("upsmon"):
            for command in self.commands_to_start_upsmon():
                _run_or_raise(*command.split())

    def refresh_upsmon(self) -> None:
        """If it runs, it follows its file, and stops if that leaves it nothing to watch."""
        is_needed = bool(self._nut.monitored())
        if self.by_systemd:
            _run_or_raise("systemctl", "try-restart" if is_needed else "stop", MONITOR)
            return
        for process in self._processes_of("upsmon"):
            process.signal(signal.SIGHUP if is_needed else signal.SIGTERM)

    def refresh_driver(self, name: str) -> None:
        """If it runs, it takes what it can of its section without a restart."""
        with suppress(Unreachable), Instance(Source(name).locate().socket_path) as driver:
            driver.tracked("INSTCMD driver.reload")

    def drop(self, name: str) -> None:
        """After its section has been removed."""
        self.stop_driver(name)
        self._reload_all()

    def follow_the_files(self, were_running: list[str], returned: list[str]) -> None:
        """After an undo: those drivers run as the files now say, whichever they name."""
        for name in were_running:
            self.stop_driver(name)
        is_serving = self._nut.running_upsd() is not None
        wanted = [*were_running, *returned] if is_serving else were_running
        for name in wanted:
            if name in self._nut.sections("ups.conf"):
                self._start_or_say_why(name)
        self._reload_all()

    def _reload_all(self) -> None:
        if self.by_systemd:
            programs.run("systemctl", "restart", ENUMERATOR)
            programs.run("systemctl", "try-restart", SERVER, MONITOR)
        else:
            self._reload("upsd")
            self._reload("upsmon")


def on_package_change(action: str) -> None:
    """For the package's scripts: 'upgrade' or 'remove'."""
    nut = Installation()
    services = Services(nut)
    try:
        names = our_sections(nut.sections("ups.conf"))
    except NutbridgeError as error:
        log.warning("%s", error)
        return
    for name in names:
        words = services.status(name)
        try:
            if action == "remove":
                _on_removal(services, name, words)
            else:
                _on_upgrade(services, name, words)
        except NutbridgeError as error:
            log.warning("[%s]: %s", name, error)


def _on_removal(services: Services, name: str, words: set[str] | None) -> None:
    log.warning("[%s] in ups.conf needs nutbridge, so it will protect no host", name)
    if words is not None and words <= _HARMLESS:  # a driver with no data is stopped too
        services.stop_driver(name)


def _on_upgrade(services: Services, name: str, words: set[str] | None) -> None:
    if words is None:
        return
    if words and words <= _HARMLESS:
        Source(name).load()  # raises if the new driver would refuse the section
        services.stop_driver(name)
        services.start_driver(name)
        log.warning("restarted the driver of [%s]", name)
    else:
        log.warning(
            "[%s] is not plainly on mains, so its old driver was left running; "
            "when it is, run 'sudo nutbridge setup --start'",
            name,
        )
