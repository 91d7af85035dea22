"""What NOTIFYCMD and upssched do in an outage, as far as their files show."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin import programs, releases
from nutbridge.admin.installation import Installation, whole_number
from nutbridge.nut import paths

CANCEL_ON_MAINS = (
    "add 'AT ONLINE * CANCEL-TIMER' and its name to upssched.conf, and "
    "'NOTIFYFLAG ONLINE SYSLOG+EXEC' to upsmon.conf"
)
_MAX_SCRIPT_BYTES = 256 * 1024
_MAX_LINE_LENGTH = 1000  # which keeps the patterns below quick
# Where a shell takes a word for a program: first on a line, or after an operator or a keyword.
_COMMAND = r"(?m)(?:^|^[^#\n]*?(?:[;&|)]|\b(?:then|do|else|sudo|exec)\b))[ \t]*(?:[\w/.-]*/)?"
_FORCES_SHUTDOWN = re.compile(_COMMAND + r"upsmon +-c +fsd\b")
_HALTS_DIRECTLY = re.compile(
    _COMMAND + r"(?:systemctl +)?(?:shutdown|poweroff|halt|init +0)(?![\w)|=-])"
)
# One branch of a `case`, from its labels to its ';;'.
_BRANCH = re.compile(r"""(?ms)^[ \t]*(?P<labels>[\w*.|"' -]+)\).{0,4000}?;;""")
_QUOTED_TEXT = re.compile(r""""[^"\n]*"|'[^'\n]*'""")


class Reaction(NamedTuple):
    """A program that runs once an outage has lasted so long."""

    seconds: int
    program: str
    may_halt: bool
    surely_halts: bool  # and through upsmon, without which the power is not cut
    outlives_the_outage: bool = False  # a timer that the return of the mains does not cancel
    bypasses_upsmon: bool = False  # it halts the host with no flag, and tells no other host


def is_in_use(nut: Installation) -> bool:
    return "upssched" in (nut.value("upsmon.conf", "NOTIFYCMD") or "")


def reactions(nut: Installation, name: str) -> list[Reaction]:
    """To an outage of the UPS `name`, the soonest first."""
    command = nut.value("upsmon.conf", "NOTIFYCMD")
    if not command or not _notifies(nut, "ONBATT"):
        return []
    if not is_in_use(nut):
        return [_reaction(0, command, "ONBATT", is_sure_to_run=False)]
    return sorted(_scheduled_reactions(nut, name, command))


def _scheduled_reactions(nut: Installation, name: str, upssched: str) -> Iterator[Reaction]:
    script = nut.value("upssched.conf", "CMDSCRIPT") or ""
    works = _can_run(nut, upssched) and _can_run(nut, script) and _is_in_order(nut)
    for rule in _rules(nut):
        match rule:
            case [event, ups, *_] if event.upper() != "ONBATT" or not _may_be(ups, name):
                pass
            case [_, ups, "EXECUTE", argument]:
                yield _reaction(0, script, argument, works and _is_as_monitored(ups, nut))
            case [_, ups, "START-TIMER" | "START-TIMER-SHARED" as verb, timer, seconds, *_]:
                starts = works and _knows(verb) and _is_as_monitored(ups, nut)
                is_sure = starts and _runs_out(nut, timer)
                reaction = _reaction(whole_number(seconds, 0), script, timer, is_sure)
                is_cancelled = _notifies(nut, "ONLINE") and _mains_cancels(nut, name, timer)
                yield reaction._replace(outlives_the_outage=not is_cancelled)


def _knows(timer_verb: str) -> bool:
    return timer_verb == "START-TIMER" or programs.nut_is_at_least(releases.HAS_SHARED_TIMERS)


def _rules(nut: Installation) -> list[list[str]]:
    """The words after each AT: the event, the UPS, a verb and its arguments."""
    return [line.words[1:] for line in nut.lines("upssched.conf", "AT")]


def may_signal_during_the_halt(nut: Installation) -> bool:
    """Whether a timer of any event may run 'upsmon -c fsd' once the halt has begun."""
    if not is_in_use(nut):
        return False
    script = nut.value("upssched.conf", "CMDSCRIPT") or ""
    for rule in _rules(nut):
        match rule:
            case [event, _, "START-TIMER" | "START-TIMER-SHARED", timer, *_]:
                if not _notifies(nut, event.upper()) or _halt_cancels(nut, timer):
                    continue
                if _reaction(0, script, timer, is_sure_to_run=False).may_halt:
                    return True
    return False


def _halt_cancels(nut: Installation, timer: str) -> bool:
    # upsmon names no UPS with this event, so only '*' matches it.
    return ["SHUTDOWN", "*", "CANCEL-TIMER", timer] in _rules(nut) and _notifies(nut, "SHUTDOWN")


def latest_halt(nut: Installation, name: str) -> int | None:
    """The seconds by which the host is surely halted. Which timer does that is not known."""
    return max((each.seconds for each in reactions(nut, name) if each.surely_halts), default=None)


def _reaction(seconds: int, command: str, argument: str, is_sure_to_run: bool) -> Reaction:
    script = _text_of(command)
    tells_arguments_apart = re.search(r"\$\{?(1|NOTIFYTYPE)", script)
    is_named = re.search(rf"(?m)^[^#\n]*(?<![\w-]){re.escape(argument)}(?![\w-])", script)
    if tells_arguments_apart and not is_named and "*)" not in script:
        return Reaction(seconds, command, may_halt=False, surely_halts=False)
    code = _QUOTED_TEXT.sub('""', _without_other_branches(script, argument))
    forces = bool(_FORCES_SHUTDOWN.search(code))
    upsmon_is_there = all(map(os.path.isfile, re.findall(r"(/[\w/.-]*upsmon) +-c +fsd", code)))
    is_for_this = bool(is_named or not tells_arguments_apart)
    is_direct = not forces and bool(_HALTS_DIRECTLY.search(code))
    return Reaction(
        seconds,
        command,
        may_halt=forces or is_direct,
        surely_halts=forces and upsmon_is_there and is_for_this and is_sure_to_run,
        bypasses_upsmon=is_direct,
    )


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
    """Whether upsmon runs NOTIFYCMD on that event. Its last NOTIFYFLAG line counts."""
    for line in reversed(nut.lines("upsmon.conf", "NOTIFYFLAG")):
        match line.words:
            case [_, its_event, flags, *_] if its_event.upper() == event:
                return "EXEC" in flags.split("+")
    return False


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
    events = {event for event, _ in _cancellations(nut, timer)}
    return are_usable and events <= {"ONLINE", "SHUTDOWN", "FSD"}


def _cancellations(nut: Installation, timer: str) -> Iterator[tuple[str, str]]:
    """The event and the UPS of each rule that cancels it."""
    for rule in _rules(nut):
        match rule:
            case [event, ups, "CANCEL-TIMER", its_timer, *_] if its_timer == timer:
                yield event.upper(), ups


def _mains_cancels(nut: Installation, name: str, timer: str) -> bool:
    return any(
        event == "ONLINE" and _may_be(ups, name) and _is_as_monitored(ups, nut)
        for event, ups in _cancellations(nut, timer)
    )


def _user(nut: Installation) -> str | None:
    return nut.value("upsmon.conf", "RUN_AS_USER")


def _may_be(ups: str, name: str) -> bool:
    return ups == "*" or ups.partition("@")[0].lower() == name.lower()


def _is_as_monitored(ups: str, nut: Installation) -> bool:
    """upssched compares it with the MONITOR line's text."""
    if ups == "*":
        return True
    for line in nut.lines("upsmon.conf", "MONITOR"):
        match line.words:
            case [_, target, *_] if target == ups:
                return True
    return False


def _program(command: str) -> Path:
    """For an empty command, a path that is no file."""
    words = command.split()
    return Path(words[0] if words else "/")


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
                lines = (line[:_MAX_LINE_LENGTH] for line in content.decode("latin-1").split("\n"))
                return "\n".join([command, *lines])
    return command
