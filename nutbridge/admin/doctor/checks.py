"""The links of the shutdown chain, checked one by one. No command goes to the UPS."""

import os
import shlex
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from nutbridge.admin import programs, upsd
from nutbridge.admin.doctor.finding import Finding, failure, fine, note, warning
from nutbridge.admin.doctor.traps import version_traps
from nutbridge.admin.installation import PRIMARY, SERVER_MODES, Installation, is_this_host
from nutbridge.config.source import Config, Source, our_sections
from nutbridge.driver import commands
from nutbridge.driver.polling import Monitor
from nutbridge.errors import NutbridgeError
from nutbridge.link.exchange import Line
from nutbridge.nut import conf, paths
from nutbridge.nut.instance import Instance, Unreachable
from nutbridge.nut.process import account
from nutbridge.protocols.device import Plan

SHUTDOWN_HOOKS = [
    Path("/lib/systemd/system-shutdown/nutshutdown"),
    Path("/usr/lib/systemd/system-shutdown/nutshutdown"),
]
_SYSV_HOOK = Path("/etc/init.d/ups-monitor")
_SETUP = "run 'sudo nutbridge setup'"

Findings = Iterator[Finding]


def examine(only: str | None) -> Iterator[tuple[str, Finding]]:
    """Each finding, under the name of its check."""
    nut = Installation()
    try:
        names = [n for n in our_sections(nut.sections("ups.conf")) if only in (None, n)]
    except NutbridgeError as error:
        yield "config", failure(str(error))
        return
    if not names:
        missing = f"section [{only}]" if only else "section"
        problem = f"{nut.folder / 'ups.conf'} has no {missing} with 'driver = nutbridge'"
        yield "config", failure(problem, _SETUP)
        return
    yield from _run("config", lambda: _mode(nut))
    for name in names:
        label = f"{name}: " if len(names) > 1 else ""
        try:
            checks = _UpsChecks(nut, Source(name).load())
        except NutbridgeError as error:
            yield f"{label}config", failure(str(error))
            continue
        for title, check in checks.in_order().items():
            yield from _run(label + title, check)
    yield from _run("SHUTDOWNCMD", lambda: _shutdown_command(nut))
    yield from _run("POWERDOWNFLAG", lambda: _powerdown_flag(nut))
    yield from _run("late hook", _late_hook)


def _run(title: str, check: Callable[[], Findings]) -> Iterator[tuple[str, Finding]]:
    try:
        for finding in check():
            yield title, finding
    except NutbridgeError as error:  # these carry their own fix
        yield title, failure(str(error))
    except OSError as error:
        yield title, failure(f"cannot look at {error.filename}: {error.strerror}", "run with sudo")


def _mode(nut: Installation) -> Findings:
    if (mode := nut.value("nut.conf", "MODE")) not in SERVER_MODES:
        yield failure(f"MODE is {mode or 'not set'}, so NUT does not start at boot", _SETUP)


class _UpsChecks:
    def __init__(self, nut: Installation, config: Config) -> None:
        self._nut, self._config, self._name = nut, config, config.name
        self._user = account(config.settings.user).pw_name
        self._target = nut.upsd_on_loopback(self._name) or upsd.Target(self._name)

    def in_order(self) -> dict[str, Callable[[], Findings]]:
        return {
            "config": self._section,
            "driver": self._driver,
            "port": self._port,
            "socket": self._socket,
            "upsd": self._data,
            "upsmon": self._upsmon,
            "power cut": self._power_cut,
            "NUT": lambda: version_traps(self._nut, self._config, programs.nut_version()),
        }

    def _section(self) -> Findings:
        settings = self._config.settings
        if conf.value(self._nut.sections("ups.conf")[self._name], "sdorder") == "-1":
            yield warning("sdorder = -1 keeps the power cut from this UPS", "remove that line")
        ours, theirs = self._config.socket_path.parent, self._nut.value("upsd.conf", "STATEPATH")
        if ours != Path(theirs or paths.state_dir()):
            yield failure(
                f"the driver's socket is in {ours}, where upsd does not look",
                "remove statepath from ups.conf and STATEPATH from upsd.conf",
            )
        else:
            yield fine(f"[{self._name}] is valid: protocol {settings.protocol} on {settings.port}")

    def _driver(self) -> Findings:
        path = self._nut.driver_path()
        if not path.is_file():
            yield failure(f"upsdrvctl looks for {path}, which is missing", _SETUP)
        elif not programs.succeeds_as(self._user, path, "-V"):
            yield failure(
                f"user {self._user} cannot run {path.resolve()}",
                "install the .deb, or use a venv under /opt made with /usr/bin/python3",
            )
        elif path.resolve().parent.stat().st_dev not in (
            os.stat("/").st_dev,
            os.stat("/usr").st_dev,
        ):
            yield warning(
                f"{path.resolve()} is on a file system that is unmounted before the power cut",
                "install nutbridge on the root file system",
            )
        else:
            yield fine(f"user {self._user} can run {path}")

    def _port(self) -> Findings:
        port = self._config.settings.port
        if "://" in port:
            yield note(f"{port} is over the network, which may be down when the power cut is due")
        elif not os.path.exists(port):
            yield failure(
                f"{port} does not exist", "plug the adapter in; 'nutbridge scan' finds it"
            )
        elif not programs.can_use(self._user, port):
            yield failure(
                f"user {self._user} cannot open {port}",
                f"add {self._user} to the port's group ({_SETUP} does), and restart the driver",
            )
        else:
            yield fine(f"user {self._user} can open {port}")

    def _socket(self) -> Findings:
        path = self._config.socket_path
        try:
            with Instance(path):
                pass
        except Unreachable as error:
            yield failure(str(error), f"start it: upsdrvctl start {self._name}")
            return
        if programs.can_use(None, path):
            yield fine(f"the driver answers on {path}")
        else:
            yield failure(f"upsd's user cannot open {path}", "set 'group' in ups.conf to its group")

    def _data(self) -> Findings:
        status = upsd.variables(self._target).get("ups.status", "WAIT")
        if status == "WAIT":
            yield failure("upsd has no data from the driver yet", "wait a moment, and try again")
        else:
            yield fine(f"{self._target} has fresh data: {status}")

    def _upsmon(self) -> Findings:
        entries = self._nut.monitored(self._name)
        entry = next((each for each in entries if each.role in PRIMARY), None)
        if entry is None:
            fix = "end its MONITOR line with 'primary'" if entries else _SETUP
            yield failure(f"no primary upsmon watches {self._name}, so none cuts its power", fix)
        elif self._nut.primary_password(entry.user) != entry.password:
            yield failure(
                f"upsd.users does not let '{entry.user}' log in as primary",
                "give that user upsmon.conf's password, and the line 'upsmon primary'",
            )
        elif "0" in (entry.supplies, self._nut.value("upsmon.conf", "MINSUPPLIES")):
            yield failure(
                "with MINSUPPLIES 0 or a power value of 0, upsmon never halts this host",
                "make both 1 in upsmon.conf",
            )
        elif not any(map(is_this_host, upsd.clients(self._target))):
            yield failure("upsmon is not logged in", "start it: systemctl restart nut-monitor")
        else:
            yield fine("a primary upsmon is logged in")

    def _plan(self) -> Plan:
        try:
            with Instance(self._config.socket_path) as driver:
                wire, delay, returns = driver.query("plan")
                return Plan(wire, int(delay), returns == "True")
        except Unreachable:
            monitor = Monitor(self._config, Line.to(self._config.settings))  # opens nothing
            if monitor.device is None:
                raise NutbridgeError("unknown until the driver runs and finds the UPS") from None
            return commands.shutdown_plan(monitor.device, monitor.mapping)

    def _power_cut(self) -> Findings:
        reboots = self._nut.value("nut.conf", "POWEROFF_WAIT")
        try:
            plan = self._plan()
        except NutbridgeError as error:
            if reboots:
                yield note(f"{error}. With POWEROFF_WAIT, a host that keeps its power reboots")
            else:
                yield warning(f"{error}. If mains returns during a shutdown, the host stays halted")
            return
        sends = f"-k sends {plan.wire}; the output goes off after {plan.delay} s"
        if plan.returns:
            yield fine(f"{sends}, and returns by itself with the mains")
        else:
            yield note(f"{sends}, and STAYS OFF until a person restarts it")


def _shutdown_command(nut: Installation) -> Findings:
    command = nut.value("upsmon.conf", "SHUTDOWNCMD")
    example = 'put SHUTDOWNCMD "/sbin/shutdown -h +0" in upsmon.conf'
    try:
        program = shlex.split(command or "")[:1]
    except ValueError:
        program = []
    search = os.pathsep.join(
        (os.defpath, "/usr/sbin", "/sbin", "/usr/local/sbin", "/usr/local/bin")
    )
    if not program:
        yield failure("upsmon has no usable command to halt the host", example)
    elif not shutil.which(program[0], path=search):
        yield failure(f"{program[0]} is not a program on this machine", example)
    else:
        yield fine(f"upsmon halts the host with: {command}")


def _powerdown_flag(nut: Installation) -> Findings:
    flag = nut.value("upsmon.conf", "POWERDOWNFLAG")
    example = "put POWERDOWNFLAG /etc/killpower in upsmon.conf"
    if not flag:
        yield failure("not set, so the power is never cut and the host never restarts", example)
    elif not os.path.isabs(flag) or not Path(flag).parent.is_dir():
        yield failure(f"upsmon cannot create {flag}", example)
    elif os.path.exists(flag):
        yield warning(f"{flag} exists, so the next reboot would cut the power", "delete it")
    else:
        yield fine(flag)


def _late_hook() -> Findings:
    hooks = SHUTDOWN_HOOKS if shutil.which("systemctl") else [_SYSV_HOOK]
    for hook in hooks:
        if os.access(hook, os.X_OK) and b"upsdrvctl" in hook.read_bytes():
            yield fine(f"{hook} cuts the power at the end of a halt")
            return
    yield failure(
        f"{hooks[0]} is missing or does not run upsdrvctl, so the power is never cut",
        "reinstall it: apt-get install --reinstall nut-client nut-server",
    )
