"""The links of the shutdown chain, in order. No command goes to the UPS."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from nutbridge import logs
from nutbridge.admin import programs
from nutbridge.admin.doctor import (
    battery,
    boot,
    directives,
    late_halt,
    low_battery,
    monitoring,
    primary,
    secondary,
    shutdown_command,
)
from nutbridge.admin.doctor.finding import RUN_SETUP, Finding, Findings, failure, fine, warning
from nutbridge.admin.doctor.section import Section
from nutbridge.admin.doctor.time_budget import Budget
from nutbridge.admin.doctor.traps import version_traps
from nutbridge.admin.installation import SERVER_MODES, Installation, Monitored
from nutbridge.admin.room import host_list
from nutbridge.admin.room.host_list import Host
from nutbridge.config.source import Source, our_sections
from nutbridge.errors import NutbridgeError

__all__ = ["HOSTS", "SHUTDOWN_HOOKS", "Findings", "examine", "examine_files"]

SHUTDOWN_HOOKS = [
    Path("/lib/systemd/system-shutdown/nutshutdown"),
    Path("/usr/lib/systemd/system-shutdown/nutshutdown"),
]
_SYSV_HOOK = Path("/etc/init.d/ups-monitor")
HOSTS = "hosts"  # the title of all that concerns other hosts alone
_NEED_THE_DRIVER = ("socket", "upsd", "loaded", "power cut", "POWEROFF_WAIT", HOSTS)
_NEED_THE_MACHINE = ("driver", "port")  # which setup changes by other means than NUT's files

_Titled = Iterator[tuple[str, Finding]]
_Checks = dict[str, Callable[[], Findings]]


def examine(only: str | None, live: bool = True) -> _Titled:
    """Each finding, under the name of its check. Unless `live`, only what the files decide."""
    nut = Installation()
    try:
        names = [n for n in our_sections(nut.sections("ups.conf")) if only in (None, n)]
        joined = _joined(nut, only, is_server=bool(names))
    except NutbridgeError as error:
        yield "config", failure(str(error))
        return
    if not (names or joined):
        yield "config", _nothing_to_examine(nut, only)
        return
    yield from _the_start(nut, names, live)
    has_several = len(names) + len(joined) > 1
    sections = []
    for name in names:
        section, findings = _section(nut, name, live, skipped=() if live else _NEED_THE_DRIVER)
        yield from _labelled(name if has_several else None, findings)
        sections.append(section)
    for entry in joined:
        findings = list(_run_all(_checks_of_a_secondary(nut, entry, live)))
        yield from _labelled(str(entry.target) if has_several else None, findings)
    if names and live:
        yield from _run_one("upsd", partial(primary.listening_now, nut))
        yield from _run_one(HOSTS, partial(primary.attendance, nut, names))
    yield from _run_all(_checks_of_the_halt(nut, names, joined, live))
    yield from _the_end_of_a_halt(nut, sections)


def _nothing_to_examine(nut: Installation, only: str | None) -> Finding:
    missing = f"section [{only}]" if only else "section"
    problem = f"{nut.folder / 'ups.conf'} has no {missing} with 'driver = nutbridge'"
    return failure(problem, f"{RUN_SETUP}; for another host's UPS, add --join")


def _the_start(nut: Installation, names: list[str], live: bool) -> _Titled:
    yield from _run_one("files", partial(boot.access, nut))
    yield from _run_all(_checks_of_the_start(nut, is_server=bool(names)))
    if live:
        yield from _run_one("services", partial(boot.units, nut, names))
        yield from _run_one("upsmon", partial(monitoring.reloaded, nut))


def _the_end_of_a_halt(nut: Installation, sections: list[Section | None]) -> _Titled:
    """A section that cannot be loaded is None. A host with no section is a secondary."""
    if sections:
        longest_offdelay = max((each.outlook.offdelay for each in sections if each), default=0)
        yield from _run_one("late hook", partial(_late_hook, nut, longest_offdelay))
    else:
        yield from _run_one("late hook", partial(late_halt.waiting, nut, _hook(), offdelay=0))
        yield from _run_one("NUT", partial(secondary.upsmon_itself, nut))


def examine_files(nut: Installation) -> Findings:
    """What the text of NUT's files decides, for setup to judge a plan by."""
    names = our_sections(nut.sections("ups.conf"))
    joined = _joined(nut, None, is_server=bool(names))
    if not (names or joined):
        return
    titled = list(_run_all(_checks_of_the_start(nut, is_server=bool(names))))
    titled += _run_all(_checks_of_the_halt(nut, names, joined, live=False))
    for name in names:
        _, findings = _section(nut, name, live=False, skipped=_NEED_THE_DRIVER + _NEED_THE_MACHINE)
        titled += findings
    yield from (finding for _, finding in titled)


def _joined(nut: Installation, only: str | None, is_server: bool) -> list[Monitored]:
    """The MONITOR lines for other hosts' UPSes that bear on this host's halt."""
    if not is_server:
        return [e for e in nut.joined() if only in (None, e.target.ups, str(e.target))]
    if only:
        return []
    with suppress(NutbridgeError):  # the check of upsmon says why
        return [each for each in nut.joined() if each.power_value]
    return []


def _labelled(label: str | None, findings: list[tuple[str, Finding]]) -> _Titled:
    for title, finding in findings:
        yield f"{label}: {title}" if label else title, finding


def _checks_of_the_start(nut: Installation, is_server: bool) -> _Checks:
    modes = SERVER_MODES if is_server else ("netclient", *SERVER_MODES)
    checks: _Checks = {
        "config": partial(boot.nut_conf, nut, modes),
        "files": partial(boot.syntax, nut),
        "directives": partial(directives.vouch, nut),
    }
    if is_server:
        checks["upsd"] = partial(primary.listen_lines, nut)
        checks[HOSTS] = partial(primary.list_of_hosts, nut)
    return checks


def _checks_of_the_halt(
    nut: Installation, names: list[str], joined: list[Monitored], live: bool
) -> _Checks:
    upses = [*names, *(str(each.target) for each in joined)]
    checks: _Checks = {
        "supplies": partial(monitoring.supplies, nut, upses, live),
        "SHUTDOWNCMD": lambda: iter([shutdown_command.judge(nut).finding]),
    }
    if names or _waits_after_a_halt(nut):
        checks["POWERDOWNFLAG"] = partial(late_halt.powerdown_flag, nut)
    return checks


def _waits_after_a_halt(nut: Installation) -> bool:
    with suppress(NutbridgeError):
        return bool(nut.value("nut.conf", "POWEROFF_WAIT"))
    return False


def _checks_of_a_secondary(nut: Installation, entry: Monitored, live: bool) -> _Checks:
    line = secondary.Secondary(nut, entry)
    checks: _Checks = {"role": line.role}
    if live:
        checks |= {"upsd": line.data, "upsmon": line.login}
    if line.feeds_the_host:
        checks |= {"upssched": partial(monitoring.timers, nut, entry.target.ups), "time": line.time}
    if line.feeds_the_host and live:
        checks |= {"way back": partial(line.way_back, _hook()), "network": line.unknowns}
    return checks


def _run_all(checks: _Checks) -> _Titled:
    for title, check in checks.items():
        yield from _run_one(title, check)


def _run_one(title: str, check: Callable[[], Findings]) -> _Titled:
    try:
        for finding in check():
            yield title, finding
    except NutbridgeError as error:  # these carry their own fix
        yield title, failure(str(error))
    except OSError as error:
        yield title, failure(f"cannot look at {error.filename}: {error.strerror}", "run with sudo")


def _section(
    nut: Installation, name: str, live: bool, skipped: tuple[str, ...]
) -> tuple[Section | None, list[tuple[str, Finding]]]:
    """The section, unless it cannot be loaded, and its findings."""
    try:
        with logs.collected_warnings() as complaints:
            section = Section(nut, Source(name).load(), live)
    except NutbridgeError as error:
        return None, [("config", failure(str(error)))]
    slowest = None
    with suppress(NutbridgeError):  # the check of the list says why
        slowest = primary.slowest_on(nut, host_list.read(nut), name)
    if slowest and not live:
        skipped += ("time",)  # setup has judged that already, with the UPS's figures
    findings = [("config", warning(text)) for text in dict.fromkeys(complaints)]
    checks = _checks_of_a_section(nut, section, slowest, live)
    for title in skipped:
        del checks[title]  # which fails loudly if a title has been reworded
    findings += _run_all(checks)
    return section, findings


def _checks_of_a_section(
    nut: Installation, section: Section, slowest: Host | None, live: bool
) -> _Checks:
    config, name = section.config, section.config.name

    def budget() -> Budget:
        return Budget(nut, section.outlook, slowest, has_secondaries=section.has_secondaries())

    def wait_after_a_halt() -> Findings:
        if section.outlook.cannot_cut:
            yield from late_halt.outlasts(nut, _hook(), budget().reserve)

    return {
        "config": section.validity,
        "driver": section.driver,
        "port": section.port,
        "socket": section.socket,
        "upsd": section.data,
        "loaded": section.is_loaded,
        "low battery": lambda: low_battery.thresholds(nut, config, section.variables),
        "battery": lambda: battery.figures(nut, config, section.variables),
        "upsmon": lambda: monitoring.watching(nut, name, live),
        "upssched": lambda: monitoring.timers(nut, name),
        "time": lambda: budget().findings(),
        HOSTS: lambda: primary.time_for(nut, section.outlook, slowest),
        "power cut": lambda: section.power_cut(bool(late_halt.poweroff_wait(nut, _hook()))),
        "POWEROFF_WAIT": wait_after_a_halt,
        "NUT": lambda: version_traps(nut, config, programs.nut_version()),
    }


def _hooks() -> list[Path]:
    return SHUTDOWN_HOOKS if shutil.which("systemctl") else [_SYSV_HOOK]


def _hook() -> Path | None:
    return late_halt.find_hook(_hooks())


def _late_hook(nut: Installation, offdelay: int) -> Findings:
    if hook := _hook():
        yield fine(f"{hook} cuts the power at the end of a halt")
        yield from late_halt.waiting(nut, hook, offdelay)
    else:
        yield failure(
            f"{_hooks()[0]} is missing or does not run upsdrvctl, so the power is never cut",
            "reinstall it: apt-get install --reinstall nut-client nut-server",
        )
