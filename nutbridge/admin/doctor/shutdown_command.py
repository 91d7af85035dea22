"""What SHUTDOWNCMD will do, as far as can be told without running it."""

import os
import re
import shlex
import shutil
from typing import NamedTuple

from nutbridge.admin.doctor.finding import Finding, failure, fine, warning
from nutbridge.admin.installation import Installation

_EXAMPLE = 'put SHUTDOWNCMD "/sbin/shutdown -h +0" in upsmon.conf'
_SEARCH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_PREFIXES = ("sudo", "exec", "nohup", "env", "command", "nice")
_CANNOT_FAIL = ("sync", "sleep", "true", "echo", ":")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Verdict(NamedTuple):
    finding: Finding
    delay: float = 0  # before the halt begins


def sleep_seconds(words: list[str]) -> float | None:
    """None if sleep would refuse these arguments."""
    matches = [re.fullmatch(r"(\d+\.?\d*|\.\d+|inf(?:inity)?)([smhd]?)", each) for each in words]
    parts = [float(match[1]) * _SECONDS[match[2]] for match in matches if match]
    return sum(parts) if parts and all(matches) else None


def judge(nut: Installation) -> Verdict:
    text = nut.value("upsmon.conf", "SHUTDOWNCMD") or ""
    try:
        commands = _commands(text)
    except ValueError:
        commands = []
    if not commands:
        return Verdict(failure("upsmon has no usable command to halt the host", _EXAMPLE))
    search = f"{_SEARCH}:{os.environ.get('PATH', '')}" if nut.is_private else _SEARCH
    delay, is_sure, missing = 0.0, True, None
    for joint, (program, *arguments) in commands:
        name = os.path.basename(program)
        is_sure = joint in (";", "&") or (joint == "&&" and is_sure)
        effect = _effect(name, arguments)
        if name not in _CANNOT_FAIL and not shutil.which(program, path=search):
            missing = missing or program
        elif isinstance(effect, Finding):
            return Verdict(effect)
        elif effect is not None and is_sure:
            return Verdict(fine(f"upsmon halts the host with: {text}"), delay + effect)
        delay += (sleep_seconds(arguments) or 0) if name == "sleep" else 0
        is_sure &= name in _CANNOT_FAIL
    if missing:
        return Verdict(failure(f"{missing} is not a program on this machine", _EXAMPLE))
    unknown = f"it is not known whether this halts the host: {text}"
    return Verdict(warning(unknown, "end it with '; poweroff', which runs whatever came before"))


def _commands(text: str) -> list[tuple[str, list[str]]]:
    """Each simple command, after the operator that leads to it."""
    lexer = shlex.shlex(text, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    commands: list[tuple[str, list[str]]] = [(";", [])]
    for token in lexer:
        words = commands[-1][1]
        if token in (";", "&", "&&", "||", "|"):
            commands.append((token, []))
        elif token in ("if", "while", "until", "case", "(", "exit") and not words:
            return [*filter(lambda each: each[1], commands), ("|", ["true"])]  # too much shell
        elif words or not (os.path.basename(token) in _PREFIXES or re.match(r"\w+=", token)):
            words.append(token)
    match commands:
        case [(_, [shell, "-c", script])] if os.path.basename(shell) in ("sh", "bash"):
            return _commands(script)
    return [each for each in commands if each[1]]


def _effect(name: str, arguments: list[str]) -> Finding | float | None:
    """The seconds until it halts, what is wrong with it, or None if it is no halt."""
    arguments = arguments[: next((n for n, each in enumerate(arguments) if each[:1] in "<>"), None)]
    plain = [each for each in arguments if not each.startswith("-")]
    flags = {each for each in arguments if each.startswith("--")}
    flags |= {f"-{c}" for each in arguments if re.fullmatch(r"-\w+", each) for c in each[1:]}
    if name == "systemctl" and plain:
        name = plain[0]
    elif name in ("init", "telinit"):
        name = {"0": "poweroff", "6": "reboot"}.get("".join(plain[:1]), name)
    if name not in ("shutdown", "poweroff", "halt", "reboot"):
        return None
    if name == "reboot" or flags & {"-r", "--reboot"}:
        return failure("it reboots the host, which is then running when the power goes", _EXAMPLE)
    if flags & {"-k", "-c", "-w", "--wtmp-only", "--dry-run", "--help", "--show"}:
        return failure("with that flag it halts nothing", _EXAMPLE)
    if flags & {"-f", "--force"} and name != "shutdown":
        return warning("a forced halt may skip the hook that cuts the power", _EXAMPLE)
    if name != "shutdown":
        return 0
    if when := re.fullmatch(r"now|\+?(\d{1,6})", [*plain, "+1"][0]):
        return 60 * int(when[1] or 0)
    return failure(f"shutdown would wait for {plain[0]}, or refuse it", _EXAMPLE)
