"""What NOTIFYCMD and upssched do in an outage, as far as their files show."""

import os
import re
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin import programs
from nutbridge.admin.installation import Installation, whole_number
from nutbridge.nut import paths

CANCEL_ON_MAINS = (
    "add 'AT ONLINE * CANCEL-TIMER' and its name to upssched.conf, and "
    "'NOTIFYFLAG ONLINE SYSLOG+EXEC' to upsmon.conf"
)
_MAX_SCRIPT_BYTES = 256 * 1024
# Where a shell takes a word for a program: first on a line, or after an operator or a keyword.
_COMMAND = r"(?m)(?:^|^[^#\n]*?(?:[;&|)]|\b(?:then|do|else|sudo|exec)\b))[ \t]*(?:[\w/.-]*/)?"
_FORCES_SHUTDOWN = re.compile(_COMMAND + r"upsmon +-c +fsd\b")
_HALTS_DIRECTLY = re.compile(
    _COMMAND + r"(?:systemctl +)?(?:shutdown|poweroff|halt|init +0)(?![\w)|=-])"
)
_BRANCH = re.compile(r"""(?ms)^[ \t]*(?P<labels>[\w*.|"' -]+)\).{0,4000}?;;""")
_TEXT = re.compile(r""""[^"\n]*"|'[^'\n]*'""")


class Reaction(NamedTuple):
    """A program that runs once an outage has lasted so long."""

    seconds: int
    program: str
    may_halt: bool
    surely_halts: bool  # and through upsmon, without which the power is not cut
    outlives_the_outage: bool = False  # a timer that the return of the mains does not cancel
    bypasses_upsmon: bool = False  # it halts the host with no flag, and tells no other host


def reactions(nut: Installation, name: str) -> list[Reaction]:
    """To an outage of the UPS `name`, the soonest first."""
    command = nut.value("upsmon.conf", "NOTIFYCMD")
    if not command or not _notifies(nut, "ONBATT"):
        return []
    if "upssched" not in command:
        return [_reaction(0, command, "ONBATT", is_sure_to_run=False)]
    script, found = nut.value("upssched.conf", "CMDSCRIPT") or "", []
    works = _can_run(nut, command) and _can_run(nut, script) and _is_in_order(nut)
    for line in nut.lines("upssched.conf", "AT"):
        match line.words[1:]:
            case [event, ups, *_] if event.upper() != "ONBATT" or not _may_be(ups, name):
                pass
            case [_, ups, "EXECUTE", argument]:
                found.append(_reaction(0, script, argument, works and _is_as_monitored(ups, nut)))
            case [_, ups, "START-TIMER" | "START-TIMER-SHARED" as verb, timer, seconds, *_]:
                is_known = verb == "START-TIMER" or (programs.nut_version() or ()) >= (2, 8, 5)
                is_sure = (
                    works and is_known and _is_as_monitored(ups, nut) and _runs_out(nut, timer)
                )
                reaction = _reaction(whole_number(seconds, 0), script, timer, is_sure)
                is_cancelled = _notifies(nut, "ONLINE") and _mains_cancels(nut, name, timer)
                found.append(reaction._replace(outlives_the_outage=not is_cancelled))
    return sorted(found)


def may_signal_during_the_halt(nut: Installation) -> bool:
    """Whether a timer of any event may run 'upsmon -c fsd' once the halt has begun."""
    if "upssched" not in (nut.value("upsmon.conf", "NOTIFYCMD") or ""):
        return False
    script = nut.value("upssched.conf", "CMDSCRIPT") or ""
    rules = [line.words[1:] for line in nut.lines("upssched.conf", "AT")]
    for words in rules:
        match words:
            case [event, _, "START-TIMER" | "START-TIMER-SHARED", timer, *_]:
                # upsmon names no UPS with this event, so only '*' matches it.
                is_cancelled = ["SHUTDOWN", "*", "CANCEL-TIMER", timer] in rules
                may_halt = (
                    _notifies(nut, event.upper()) and _reaction(0, script, timer, False).may_halt
                )
                if may_halt and not (is_cancelled and _notifies(nut, "SHUTDOWN")):
                    return True
    return False


def latest_halt(nut: Installation, name: str) -> int | None:
    """The seconds by which the host is surely halted. Which timer does that is not known."""
    return max((each.seconds for each in reactions(nut, name) if each.surely_halts), default=None)


def _reaction(seconds: int, command: str, argument: str, is_sure_to_run: bool) -> Reaction:
    script = _text_of(command)
    tells_arguments_apart = re.search(r"\$\{?(1|NOTIFYTYPE)", script)
    is_named = re.search(rf"(?m)^[^#\n]*(?<![\w-]){re.escape(argument)}(?![\w-])", script)
    if tells_arguments_apart and not is_named and "*)" not in script:
        return Reaction(seconds, command, may_halt=False, surely_halts=False)
    code = _TEXT.sub('""', _without_other_branches(script, argument))
    forces = bool(_FORCES_SHUTDOWN.search(code))
    are_there = all(map(os.path.isfile, re.findall(r"(/[\w/.-]*upsmon) +-c +fsd", code)))
    is_for_this = bool(is_named or not tells_arguments_apart)
    is_direct = not forces and bool(_HALTS_DIRECTLY.search(code))
    is_sure = forces and are_there and is_for_this and is_sure_to_run
    return Reaction(seconds, command, forces or is_direct, is_sure, bypasses_upsmon=is_direct)


def _without_other_branches(script: str, argument: str) -> str:
    """Of a script whose only `case` is on its argument."""
    subjects = re.findall(r"(?m)^[^#\n]*\bcase\s+(\S+)\s+in\b", script)
    if len(subjects) != 1 or not re.fullmatch(r'"?\$\{?(1|NOTIFYTYPE)\}?"?', subjects[0]):
        return script

    def keep_if_ours(branch: re.Match[str]) -> str:
        patterns = re.findall(r"[\w*.-]+", branch["labels"])
        return branch[0] if any(fnmatchcase(argument, each) for each in patterns) else ""

    return _BRANCH.sub(keep_if_ours, script)


def _notifies(nut: Installation, event: str) -> bool:
    flags = [line.words[1:] for line in nut.lines("upsmon.conf", "NOTIFYFLAG")]
    given = [words[1] for words in flags if len(words) > 1 and words[0].upper() == event]
    return bool(given) and "EXEC" in given[-1].split("+")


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
    are_usable = all(
        each == made_at_boot or (each.is_absolute() and programs.can_use(_user(nut), each))
        for each in folders
    )
    return are_usable and _cancelling(nut, timer) <= {"ONLINE", "SHUTDOWN", "FSD"}


def _cancelling(nut: Installation, timer: str) -> set[str]:
    """The events that cancel it."""
    lines = nut.lines("upssched.conf", "AT")
    return {line.words[1].upper() for line in lines if line.words[3:5] == ["CANCEL-TIMER", timer]}


def _mains_cancels(nut: Installation, name: str, timer: str) -> bool:
    for line in nut.lines("upssched.conf", "AT"):
        match line.words[1:]:
            case [event, ups, "CANCEL-TIMER", its_timer, *_] if its_timer == timer:
                if event.upper() == "ONLINE" and _may_be(ups, name) and _is_as_monitored(ups, nut):
                    return True
    return False


def _user(nut: Installation) -> str | None:
    return nut.value("upsmon.conf", "RUN_AS_USER")


def _may_be(ups: str, name: str) -> bool:
    return ups == "*" or ups.partition("@")[0].lower() == name.lower()


def _is_as_monitored(ups: str, nut: Installation) -> bool:
    """upssched compares it with the MONITOR line's text."""
    return ups == "*" or any(e.words[1:2] == [ups] for e in nut.lines("upsmon.conf", "MONITOR"))


def _program(command: str) -> Path:
    return Path([*command.split(), "/"][0])


def _can_run(nut: Installation, command: str) -> bool:
    program = _program(command)
    return program.is_file() and programs.succeeds_as(_user(nut), "test", "-x", program)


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
