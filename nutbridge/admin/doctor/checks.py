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
from nutbridge.protocols.device import Plan

__all__ = ["SHUTDOWN_HOOKS", "Findings", "examine"]

SHUTDOWN_HOOKS = [
    Path("/lib/systemd/system-shutdown/nutshutdown"),
    Path("/usr/lib/systemd/system-shutdown/nutshutdown"),
]
_SYSV_HOOK = Path("/etc/init.d/ups-monitor")
_NEED_THE_DRIVER = ("socket", "upsd", "loaded", "power cut")

_Titled = Iterator[tuple[str, Finding]]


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
    yield from _run("config", partial(boot.nut_conf, nut))
    yield from _run("files", partial(boot.files, nut))
    yield from _run("upsd", partial(monitoring.listening, nut))
    if live:
        yield from _run("services", partial(boot.units, nut, names))
        yield from _run("upsmon", partial(monitoring.reloaded, nut))
    offdelays = [0]
    for name in names:
        label = f"{name}: " if len(names) > 1 else ""
        yield from ((label + title, each) for title, each in _section(nut, name, live, offdelays))
    yield from _run("supplies", partial(monitoring.supplies, nut, names, live))
    yield from _run("SHUTDOWNCMD", lambda: iter([shutdown_command.judge(nut).finding]))
    yield from _run("POWERDOWNFLAG", partial(late_halt.powerdown_flag, nut))
    yield from _run("late hook", partial(_late_hook, nut, max(offdelays)))


def _run(title: str, check: Callable[[], Findings]) -> _Titled:
    try:
        for finding in check():
            yield title, finding
    except NutbridgeError as error:  # these carry their own fix
        yield title, failure(str(error))
    except OSError as error:
        yield title, failure(f"cannot look at {error.filename}: {error.strerror}", "run with sudo")


def _section(nut: Installation, name: str, live: bool, offdelays: list[int]) -> _Titled:
    try:
        with logs.collected_warnings() as complaints:
            section = Section(nut, Source(name).load(), live)
    except NutbridgeError as error:
        yield "config", failure(str(error))
        return
    config = section.config
    offdelays.append(section.plan.delay if isinstance(section.plan, Plan) else 0)

    def budget() -> Findings:
        delays = shutdown_command.judge(nut).delay, offdelays[-1]
        return low_battery.budget(nut, config, section.variables, section.has_secondaries(), delays)

    yield from (("config", warning(text)) for text in dict.fromkeys(complaints))
    checks: dict[str, Callable[[], Findings]] = {
        "config": section.validity,
        "driver": section.driver,
        "port": section.port,
        "socket": section.socket,
        "upsd": section.data,
        "loaded": section.is_loaded,
        "low battery": lambda: low_battery.thresholds(nut, config, section.variables),
        "battery": lambda: battery.figures(nut, config, section.variables),
        "upsmon": lambda: monitoring.watching(nut, name, live),
        "time": budget,
        "power cut": lambda: section.power_cut(bool(late_halt.poweroff_wait(nut, _hook()))),
        "NUT": lambda: version_traps(nut, config, programs.nut_version()),
    }
    for title, check in checks.items():
        if live or title not in _NEED_THE_DRIVER:
            yield from _run(title, check)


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
