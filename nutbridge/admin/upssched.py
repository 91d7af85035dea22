"""What NOTIFYCMD and upssched do in an outage, as far as their files show."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin.installation import Installation, whole_number

_MAX_SCRIPT_BYTES = 256 * 1024
_HALTS = re.compile(rb"(?m)^[^#\n]*(-c +fsd|\b(shutdown|poweroff|halt|init +0)\b)")


class Reaction(NamedTuple):
    """A program that runs once an outage has lasted so long."""

    seconds: int
    program: str
    is_seen_to_halt: bool
    is_sure_to_run: bool


def reactions(nut: Installation, name: str) -> list[Reaction]:
    """To an outage of the UPS `name`, the soonest first."""
    command = nut.value("upsmon.conf", "NOTIFYCMD")
    if not command or not _is_run_on_battery(nut):
        return []
    if "upssched" not in command:
        return [Reaction(0, command, _is_seen_to_halt(command), _can_run(command))]
    script = nut.value("upssched.conf", "CMDSCRIPT") or ""
    has_timers = all(nut.value("upssched.conf", key) for key in ("PIPEFN", "LOCKFN"))
    halts, can_run, found = _is_seen_to_halt(script), _can_run(script), []
    for line in nut.lines("upssched.conf", "AT"):
        match line.words[1:]:
            case [event, ups, *_] if event.upper() != "ONBATT" or not _may_be(ups, name):
                pass
            case [_, ups, "EXECUTE", _]:
                found.append(Reaction(0, script, halts, can_run and _is_surely(ups, nut, name)))
            case [_, ups, "START-TIMER" | "START-TIMER-SHARED", _, seconds, *_]:
                is_sure = can_run and has_timers and _is_surely(ups, nut, name)
                found.append(Reaction(whole_number(seconds, 0), script, halts, is_sure))
    return sorted(found)


def latest_halt(nut: Installation, name: str) -> int | None:
    """The seconds by which the host is surely halted. Which timer does that is not known."""
    halting = (each for each in reactions(nut, name) if each.is_seen_to_halt)
    return max((each.seconds for each in halting if each.is_sure_to_run), default=None)


def _is_run_on_battery(nut: Installation) -> bool:
    flags = [line.words[1:] for line in nut.lines("upsmon.conf", "NOTIFYFLAG")]
    on_battery = [words[1] for words in flags if len(words) > 1 and words[0].upper() == "ONBATT"]
    return bool(on_battery) and "EXEC" in on_battery[-1].upper()


def _may_be(ups: str, name: str) -> bool:
    return ups == "*" or ups.partition("@")[0].lower() == name.lower()


def _is_surely(ups: str, nut: Installation, name: str) -> bool:
    """upssched compares it with the MONITOR line's text."""
    written = (line.words[1] for line in nut.lines("upsmon.conf", "MONITOR") if line.words[1:])
    return ups == "*" or (_may_be(ups, name) and ups in written)


def _program(command: str) -> Path:
    return Path([*command.split(), "/"][0])


def _can_run(command: str) -> bool:
    return _program(command).is_file() and os.access(_program(command), os.X_OK)


def _is_seen_to_halt(command: str) -> bool:
    text = command.encode()
    with suppress(OSError):
        if _program(command).is_file():
            with _program(command).open("rb") as script:
                content = script.read(_MAX_SCRIPT_BYTES)
            if b"\0" not in content:
                text += b"\n" + content
    return bool(_HALTS.search(text))
