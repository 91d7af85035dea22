"""The links of the shutdown chain, in order. No command goes to the UPS."""

import shutil
from collections.abc import Callable, Iterator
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
    shutdown_command,
)
from nutbridge.admin.doctor.finding import RUN_SETUP, Finding, Findings, failure, fine, warning
from nutbridge.admin.doctor.section import Section
from nutbridge.admin.doctor.traps import version_traps
from nutbridge.admin.installation import Installation
from nutbridge.config.source import Source, our_sections
from nutbridge.errors import NutbridgeError

__all__ = ["SHUTDOWN_HOOKS", "Findings", "examine", "examine_files"]

SHUTDOWN_HOOKS = [
    Path("/lib/systemd/system-shutdown/nutshutdown"),
    Path("/usr/lib/systemd/system-shutdown/nutshutdown"),
]
_SYSV_HOOK = Path("/etc/init.d/ups-monitor")
_NEED_THE_DRIVER = ("socket", "upsd", "loaded", "power cut")
_NEED_THE_MACHINE = ("driver", "port")  # which setup changes by other means than NUT's files

_Titled = Iterator[tuple[str, Finding]]
_Checks = dict[str, Callable[[], Findings]]


def examine(only: str | None, live: bool = True) -> _Titled:
    """Each finding, under the name of its check. Unless `live`, only what the files decide."""
    nut = Installation()
    try:
        names = [n for n in our_sections(nut.sections("ups.conf")) if only in (None, n)]
    except NutbridgeError as error:
        yield "config", failure(str(error))
        return
    if not names:
        missing = f"section [{only}]" if only else "section"
        problem = f"{nut.folder / 'ups.conf'} has no {missing} with 'driver = nutbridge'"
        yield "config", failure(problem, RUN_SETUP)
        return
    yield from _run("files", partial(boot.access, nut))
    yield from _all(_checks_of_the_start(nut))
    if live:
        yield from _run("services", partial(boot.units, nut, names))
        yield from _run("upsmon", partial(monitoring.reloaded, nut))
    longest_offdelay = 0
    for name in names:
        label = f"{name}: " if len(names) > 1 else ""
        section, findings = _section(nut, name, live, skipped=() if live else _NEED_THE_DRIVER)
        yield from ((label + title, each) for title, each in findings)
        longest_offdelay = max(longest_offdelay, section.offdelay if section else 0)
    yield from _all(_checks_of_the_halt(nut, names, live))
    yield from _run("late hook", partial(_late_hook, nut, longest_offdelay))


def examine_files(nut: Installation) -> Findings:
    """What the text of NUT's files decides, for setup to judge a plan by."""
    names = our_sections(nut.sections("ups.conf"))
    if not names:
        return
    titled = [*_all(_checks_of_the_start(nut)), *_all(_checks_of_the_halt(nut, names, False))]
    for name in names:
        titled += _section(nut, name, False, (*_NEED_THE_DRIVER, *_NEED_THE_MACHINE))[1]
    yield from (finding for _, finding in titled)


def _checks_of_the_start(nut: Installation) -> _Checks:
    return {
        "config": partial(boot.nut_conf, nut),
        "files": partial(boot.syntax, nut),
        "directives": partial(directives.vouch, nut),
        "upsd": partial(monitoring.listening, nut),
    }


def _checks_of_the_halt(nut: Installation, names: list[str], live: bool) -> _Checks:
    return {
        "supplies": partial(monitoring.supplies, nut, names, live),
        "SHUTDOWNCMD": lambda: iter([shutdown_command.judge(nut).finding]),
        "POWERDOWNFLAG": partial(late_halt.powerdown_flag, nut),
    }


def _all(checks: _Checks) -> _Titled:
    for title, check in checks.items():
        yield from _run(title, check)


def _run(title: str, check: Callable[[], Findings]) -> _Titled:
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
    try:
        with logs.collected_warnings() as complaints:
            section = Section(nut, Source(name).load(), live)
    except NutbridgeError as error:
        return None, [("config", failure(str(error)))]
    config = section.config

    def budget() -> Findings:
        delays = shutdown_command.judge(nut).delay, section.offdelay
        return low_battery.budget(nut, config, section.variables, section.has_secondaries(), delays)

    checks: _Checks = {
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
        "time": budget,
        "power cut": lambda: section.power_cut(bool(late_halt.poweroff_wait(nut, _hook()))),
        "NUT": lambda: version_traps(nut, config, programs.nut_version()),
    }
    warnings = [("config", warning(text)) for text in dict.fromkeys(complaints)]
    return section, [*warnings, *_all({k: c for k, c in checks.items() if k not in skipped})]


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
