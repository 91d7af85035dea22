"""Whether NUT will start at the next boot, and can read its files."""

import pwd
import re
import stat
from contextlib import suppress
from pathlib import Path

from nutbridge.admin import programs, services
from nutbridge.admin.doctor.finding import RUN_SETUP, Findings, failure, fine, note, warning
from nutbridge.admin.installation import SERVER_MODES, Installation
from nutbridge.nut import paths
from nutbridge.nut.process import account

SECRET_FILES = ("upsd.users", "upsmon.conf")
_START = "run 'sudo nutbridge setup --start'"
_STARTS_AT_BOOT = ("enabled", "static", "alias")  # of systemctl's words for a unit
_MOST_LINES_SHOWN = 3


def upsd_user(nut: Installation) -> str:
    if running := nut.running_upsd():
        with suppress(OSError, KeyError):
            return pwd.getpwuid(running.uid).pw_name
    return _upsd_user_at_next_start(nut)


def _upsd_user_at_next_start(nut: Installation) -> str:
    option = re.search(r"-u\s*(\S+)", nut.value("nut.conf", "UPSD_OPTIONS") or "")
    return option[1] if option else paths.default_user()


def nut_conf(nut: Installation, modes: tuple[str, ...] = SERVER_MODES) -> Findings:
    values, other_lines, broken = nut.nut_conf()
    mode = values.get("MODE")
    if broken:
        yield failure(
            f"nut.conf:{broken}: the shell cannot read this, so NUT does not start",
            "close its quotes, and remove any stray ';'",
        )
    elif b"\r" in nut.nut_conf_bytes():
        report = warning if mode in modes else failure
        yield report("nut.conf has CRLF line ends, and to the shell the CR is text", RUN_SETUP)
    elif mode not in modes:
        spaced = any(re.search(r"\bMODE\b", line) for line in other_lines.values())
        why = f" (nut.conf is shell: write MODE={modes[0]}, with no spaces)" if spaced else ""
        yield failure(f"MODE is {mode or 'not set'}{why}, so NUT does not start at boot", RUN_SETUP)
    else:
        for number in list(other_lines)[:_MOST_LINES_SHOWN]:
            yield warning(
                f"nut.conf:{number} is no plain NAME=VALUE, so its effect is not known",
                "the shell runs this file; put no spaces around '=', and quotes around a value",
            )


def units(nut: Installation, names: list[str]) -> Findings:
    if nut.is_private:
        yield note(f"{nut.folder} is not the system's NUT, so its start at boot is not checked")
        return
    wanted = services.OF_A_SERVER if names else services.OF_A_SECONDARY
    drivers = list(map(services.driver_unit, names))
    states = {unit: state for unit in (*wanted, *drivers) if (state := services.unit_state(unit))}
    if services.MONITOR not in states:
        yield warning("NUT has no systemd units here", "make sure that it starts at boot")
        return
    off = _units_not_enabled(states, drivers)
    for unit, state in off.items():
        # nut.target pulls its members in by itself, so for them 'disabled' may do no harm.
        pulled_in = states.get("nut.target") == "enabled" and unit not in drivers
        if "masked" in state or not pulled_in:
            yield failure(f"{unit} is {state}, so it does not start at boot", _START)
        else:
            yield warning(f"{unit} is {state}, so it may not start at boot", _START)
    if not off:
        yield fine("NUT's services are enabled")


def _units_not_enabled(states: dict[str, str], drivers: list[str]) -> dict[str, str]:
    off = {unit: state for unit, state in states.items() if state not in _STARTS_AT_BOOT}
    if states.get(services.ENUMERATOR) == "enabled" and not programs.systemd_runs():
        for unit in drivers:  # the enumerator has yet to run, and will enable them
            if off.get(unit) == "disabled":
                del off[unit]
    return off


def files(nut: Installation) -> Findings:
    yield from access(nut)
    yield from syntax(nut)


def access(nut: Installation) -> Findings:
    yield from _files_that_upsd_cannot_read(nut)
    for name in SECRET_FILES:
        path = nut.folder / name
        if is_open_to_all(path):
            yield warning(
                f"anyone can open {path}, and so halt this host with its password",
                f"chmod 640 {path}",
            )


def is_open_to_all(path: Path) -> bool:
    return path.exists() and bool(path.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH))


def _files_that_upsd_cannot_read(nut: Installation) -> Findings:
    users = [upsd_user(nut)]
    if nut.value("nut.conf", "UPSD_OPTIONS") or not nut.is_private:
        users.append(account(_upsd_user_at_next_start(nut)).pw_name)
    if nut.value("nut.conf", "MODE") == "netclient":
        return
    for user in dict.fromkeys(users):
        for path in (nut.folder / "ups.conf", nut.folder / "upsd.users"):
            if path.exists() and not programs.succeeds_as(user, "test", "-r", path):
                yield failure(
                    f"upsd's user {user} cannot read {path}", f"chgrp {user}, and chmod 640"
                )


def syntax(nut: Installation) -> Findings:
    for name in ("upsd.conf", *SECRET_FILES):
        for line in (each for lines in nut.sections(name).values() for each in lines):
            if line.problem:
                yield failure(f"{name}:{line.number}: {line.problem}", "correct the line")
    if runs_as := nut.value("upsmon.conf", "RUN_AS_USER"):
        account(runs_as)  # raises if there is no such user
