"""What NOTIFYCMD and upssched do in an outage, as far as their files show."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin.installation import Installation, whole_number
from nutbridge.nut import paths

_MAX_SCRIPT_BYTES = 256 * 1024
# Where a shell takes a word for a program: first on a line, or after an operator or a keyword.
_COMMAND = r"(?m)(?:^|^[^#\n]*?(?:[;&|)]|\b(?:then|do|else|sudo|exec)\b))[ \t]*(?:[\w/.-]*/)?"
_FORCES_SHUTDOWN = re.compile(_COMMAND + r"upsmon +-c +fsd\b")
_HALTS_DIRECTLY = re.compile(_COMMAND + r"(?:systemctl +)?(?:shutdown|poweroff|halt|init +0)\b")
_TEXT = re.compile(r""""[^"\n]*"|'[^'\n]*'""")


class Reaction(NamedTuple):
    """A program that runs once an outage has lasted so long."""

    seconds: int
    program: str
    may_halt: bool
    surely_halts: bool  # and through upsmon, without which the power is not cut


def reactions(nut: Installation, name: str) -> list[Reaction]:
    """To an outage of the UPS `name`, the soonest first."""
    command = nut.value("upsmon.conf", "NOTIFYCMD")
    if not command or not _is_run_on_battery(nut):
        return []
    if "upssched" not in command:
        return [_reaction(0, command, "ONBATT", is_sure_to_run=False)]
    script, found = nut.value("upssched.conf", "CMDSCRIPT") or "", []
    works = _can_run(command) and _can_run(script) and _is_in_order(nut)
    for line in nut.lines("upssched.conf", "AT"):
        match line.words[1:]:
            case [event, ups, *_] if event.upper() != "ONBATT" or not _may_be(ups, name):
                pass
            case [_, ups, "EXECUTE", argument]:
                found.append(_reaction(0, script, argument, works and _is_as_monitored(ups, nut)))
            case [_, ups, "START-TIMER" | "START-TIMER-SHARED", timer, seconds, *_]:
                is_sure = works and _is_as_monitored(ups, nut) and _runs_out(nut, timer)
                found.append(_reaction(whole_number(seconds, 0), script, timer, is_sure))
    return sorted(found)


def latest_halt(nut: Installation, name: str) -> int | None:
    """The seconds by which the host is surely halted. Which timer does that is not known."""
    return max((each.seconds for each in reactions(nut, name) if each.surely_halts), default=None)


def _reaction(seconds: int, command: str, argument: str, is_sure_to_run: bool) -> Reaction:
    script = _text_of(command)
    tells_arguments_apart = re.search(r"\$\{?(1|NOTIFYTYPE)", script)
    is_named = re.search(rf"(?m)^[^#\n]*(?<![\w-]){re.escape(argument)}(?![\w-])", script)
    if tells_arguments_apart and not is_named and "*)" not in script:
        return Reaction(seconds, command, may_halt=False, surely_halts=False)
    code = _TEXT.sub('""', script)
    forces = bool(_FORCES_SHUTDOWN.search(code))
    is_for_this = bool(is_named or not tells_arguments_apart)
    may_halt = forces or bool(_HALTS_DIRECTLY.search(code))
    return Reaction(seconds, command, may_halt, forces and is_for_this and is_sure_to_run)


def _is_run_on_battery(nut: Installation) -> bool:
    flags = [line.words[1:] for line in nut.lines("upsmon.conf", "NOTIFYFLAG")]
    on_battery = [words[1] for words in flags if len(words) > 1 and words[0].upper() == "ONBATT"]
    return bool(on_battery) and "EXEC" in on_battery[-1].upper()


def _is_in_order(nut: Installation) -> bool:
    """upssched gives up at an AT line that comes before any of these."""
    first_at = min((line.number for line in nut.lines("upssched.conf", "AT")), default=0)
    return all(
        any(line.number < first_at for line in nut.lines("upssched.conf", key))
        for key in ("CMDSCRIPT", "PIPEFN", "LOCKFN")
    )


def _runs_out(nut: Installation, timer: str) -> bool:
    """Whether upssched can keep the timer, and only the mains or the halt cancels it."""
    folders = [Path(nut.value("upssched.conf", key) or "").parent for key in ("PIPEFN", "LOCKFN")]
    made_at_boot = paths.system_layout().pids
    events = [
        line.words[1].upper()
        for line in nut.lines("upssched.conf", "AT")
        if line.words[3:5] == ["CANCEL-TIMER", timer]
    ]
    are_there = all(
        each.is_absolute() and (each.is_dir() or each == made_at_boot) for each in folders
    )
    return are_there and set(events) <= {"ONLINE", "SHUTDOWN", "FSD"}


def _may_be(ups: str, name: str) -> bool:
    return ups == "*" or ups.partition("@")[0].lower() == name.lower()


def _is_as_monitored(ups: str, nut: Installation) -> bool:
    """upssched compares it with the MONITOR line's text."""
    return ups == "*" or any(e.words[1:2] == [ups] for e in nut.lines("upsmon.conf", "MONITOR"))


def _program(command: str) -> Path:
    return Path([*command.split(), "/"][0])


def _can_run(command: str) -> bool:
    return _program(command).is_file() and os.access(_program(command), os.X_OK)


def _text_of(command: str) -> str:
    """The command and, if it is a script, that too."""
    with suppress(OSError):
        if _program(command).is_file():
            with _program(command).open("rb") as script:
                content = script.read(_MAX_SCRIPT_BYTES)
            if b"\0" not in content:
                lines = (line[:1000] for line in content.decode("latin-1").split("\n"))
                return "\n".join([command, *lines])
    return command
