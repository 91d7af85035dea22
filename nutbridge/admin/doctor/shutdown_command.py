"""What SHUTDOWNCMD will do, as far as can be told without running it.

It is green only if every word that leads to the halt is one that is understood here.
"""

import os
import re
import shlex
import shutil
import subprocess
from typing import NamedTuple

from nutbridge.admin.doctor.finding import Finding, failure, fine, warning
from nutbridge.admin.installation import Installation

_EXAMPLE = 'put SHUTDOWNCMD "/sbin/shutdown -h +0" in upsmon.conf'
_SEARCH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_WRAPPERS = ("sudo", "nohup", "env", "nice")  # programs that run their arguments
_SHELL_WRAPPERS = ("exec", "command")
_ALWAYS_THERE = ("sync", "sleep", "true", "echo", ":")
_MAY_CUT_THE_POWER = ("upsdrvctl", "upscmd", "nutbridge")
_NO_FILE = ("1", "2", "/dev/null")
_JOINTS = (";", "&", "&&", "||", "|")
# As a command's first word: a keyword, what can end or steer the shell, or a wrapper's option.
_TOO_MUCH_SHELL = re.compile(
    r"if|for|while|until|case|[{!.]|exit|return|set|shift|trap|eval|export|unset|alias|PATH=.*|-.*"
)
# A command within a word, an operator in quotes, and a redirection that only bash knows.
_HIDDEN_SHELL = re.compile(r"""`|\$[({]|\\[;&|<>]|(["'])[;&|<>()]+\1|>&\s*[^\d\s]""")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}

_REBOOT_FLAGS = {"-r", "--reboot"}
_IDLE_FLAGS = {"-k", "-c", "-w", "--wtmp-only", "--dry-run", "--help", "--show"}
_FORCE_FLAGS = {"-f", "--force"}
# By systemd's manuals: those that change nothing that matters here.
_PLAIN_FLAGS = {
    "shutdown": {"-h", "-P", "-H", "--poweroff", "--halt", "--no-wall"},
    "poweroff": {"-p", "-d", "--poweroff", "--halt", "--no-wtmp", "--no-wall"},
    "halt": {"-p", "-d", "--poweroff", "--halt", "--no-wtmp", "--no-wall"},
    "systemctl": {
        *("-i", "--ignore-inhibitors", "--check-inhibitors=no", "-q", "--quiet"),
        *("--no-wall", "--no-block", "--no-ask-password"),
    },
    "init": set(),
    "telinit": set(),
}


class Verdict(NamedTuple):
    finding: Finding
    delay: float = 0  # before the halt begins


class _Command(NamedTuple):
    joint: str  # the operator that leads to it
    wrappers: list[str]
    words: list[str]
    redirections: list[str]  # the files

    @property
    def name(self) -> str:
        return os.path.basename(self.words[0])


def sleep_seconds(words: list[str]) -> float | None:
    """None if sleep would refuse these arguments."""
    matches = [re.fullmatch(r"(\d+\.?\d*|\.\d+|inf(?:inity)?)([smhd]?)", each) for each in words]
    parts = [float(match[1]) * _SECONDS[match[2]] for match in matches if match]
    return sum(parts) if parts and all(matches) else None


def judge(nut: Installation) -> Verdict:
    text = nut.value("upsmon.conf", "SHUTDOWNCMD") or ""
    unknown = warning(
        f"it is not known whether this halts the host: {text}",
        "keep it plain, and end it with '; poweroff', which runs whatever came before",
    )
    try:
        commands = _commands(text)
    except ValueError:
        commands = []
    if commands is None:
        return Verdict(unknown)
    if not commands:
        return Verdict(failure("upsmon has no usable command to halt the host", _EXAMPLE))
    if cutting := [each.name for each in commands if each.name in _MAY_CUT_THE_POWER]:
        problem = f"{cutting[0]} may cut the power before the halt has finished"
        return Verdict(warning(problem, "take it out; NUT cuts the power at the halt's end"))
    search = f"{_SEARCH}:{os.environ.get('PATH', '')}" if nut.is_private else _SEARCH
    delay, is_reached, obstacle = 0.0, True, None
    for command in commands:
        is_reached = command.joint in (";", "&") or (command.joint == "&&" and is_reached)
        why_not, effect = _why_it_cannot_run(command, search), _effect(command)
        obstacle = obstacle or why_not
        if isinstance(effect, Finding) and not why_not:
            return Verdict(effect)
        if isinstance(effect, float | int) and is_reached and not why_not:
            return Verdict(fine(f"upsmon halts the host with: {text}"), delay + effect)
        if "exec" in command.wrappers or (command.name == ":" and why_not):
            break  # nothing after it runs
        slept = sleep_seconds(command.words[1:]) if command.name == "sleep" else 0
        delay += slept or 0
        is_reached = is_reached and _cannot_fail(command) and not why_not
    return Verdict(failure(obstacle, _EXAMPLE) if obstacle else unknown)


def _cannot_fail(command: _Command) -> bool:
    arguments = command.words[1:]
    if any(file not in _NO_FILE for file in command.redirections):
        return False  # the disk may be full
    if command.name == "sleep":
        return sleep_seconds(arguments) is not None
    if command.name == "sync":
        return not arguments
    return command.name in _ALWAYS_THERE


def _commands(text: str) -> list[_Command] | None:
    """None if it is more than simple commands in a row. Raises ValueError if it is no shell."""
    if not _is_valid_shell(text):
        raise ValueError("the shell refuses it")
    if _HIDDEN_SHELL.search(text):
        return None
    lexer = shlex.shlex(text, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    # A descriptor's number, as in 2>&1, comes as a word of its own.
    descriptors = re.findall(r"(?<=\s)(\d)[<>]", text)
    commands, tokens = [_Command(";", [], [], [])], iter(lexer)
    for token in tokens:
        _, wrappers, words, redirections = commands[-1]
        if token in _JOINTS and words:
            commands.append(_Command(token, [], [], []))
        elif token in (">", ">>", ">&"):
            if words and words[-1] in descriptors:
                words.pop()
            redirections.append(next(tokens, ""))
        elif re.fullmatch(r"[();<>|&]+", token) or (not words and _TOO_MUCH_SHELL.fullmatch(token)):
            return None
        elif words or not _takes_as_prefix(token, wrappers):
            words.append(token)
    match commands:
        case [_Command(_, [], [shell, "-c", script], [])] if _is_a_shell(shell):
            return _commands(script)
    return [each for each in commands if each.words]


def _takes_as_prefix(token: str, wrappers: list[str]) -> bool:
    """Adds it to `wrappers` if it is one. Anything else is taken for the program."""
    is_first = not wrappers
    if os.path.basename(token) in _WRAPPERS or (is_first and token in _SHELL_WRAPPERS):
        wrappers.append(token)
        return True
    may_assign = is_first or os.path.basename(wrappers[-1]) == "env"
    return may_assign and bool(re.match(r"(?!PATH=)\w+=", token))


def _is_valid_shell(text: str) -> bool:
    """With -n, the shell that upsmon will use reads it and runs nothing."""
    return subprocess.run(["/bin/sh", "-n", "-c", text], capture_output=True).returncode == 0


def _is_a_shell(program: str) -> bool:
    return os.path.basename(program) in ("sh", "bash") and bool(shutil.which(program, path=_SEARCH))


def _why_it_cannot_run(command: _Command, search: str) -> str | None:
    programs = [each for each in command.wrappers if each not in _SHELL_WRAPPERS]
    if command.words[0] not in _ALWAYS_THERE:
        programs.append(command.words[0])
    for program in programs:
        if not shutil.which(program, path=search):
            return f"{program} is not a program on this machine"
    for file in command.redirections:
        if not (file in _NO_FILE or _can_be_written(file)):
            return f"the shell cannot open {file or 'a file'}, and so does not run {command.name}"
    return None


def _can_be_written(file: str) -> bool:
    folder = os.path.dirname(file)
    if not (os.path.isabs(file) and os.path.isdir(folder)) or os.path.isdir(file):
        return False
    details = os.statvfs(folder)
    return os.path.exists(file) or not (details.f_flag & os.ST_RDONLY or not details.f_blocks)


def _effect(command: _Command) -> Finding | float | None:
    """The seconds until it halts, what is wrong with it, or None if it is no halt."""
    program, arguments = command.name, command.words[1:]
    plain = [each for each in arguments if not each.startswith("-")]
    flags = _flags_among(arguments)
    action = program
    if program == "systemctl" and plain:
        action = plain.pop(0)
    elif program in ("init", "telinit") and plain:
        action = {"0": "poweroff", "6": "reboot"}.get(plain.pop(0), program)
    if action not in ("shutdown", "poweroff", "halt", "reboot") or _is_no_verb(program, action):
        return None
    if action == "reboot" or flags & _REBOOT_FLAGS:
        return failure("it reboots the host, which is then running when the power goes", _EXAMPLE)
    if flags & _IDLE_FLAGS:
        return failure("with that flag it halts nothing", _EXAMPLE)
    if flags & _FORCE_FLAGS and program != "shutdown":
        return warning("a forced halt may skip the hook that cuts the power", _EXAMPLE)
    strange = sorted(flags - _PLAIN_FLAGS[program]) or (plain if program != "shutdown" else [])
    if strange:
        return warning(f"it is not known what {program} makes of {strange[0]}", _EXAMPLE)
    if program != "shutdown":
        return 0
    if when := re.fullmatch(r"now|\+?(\d{1,6})", [*plain, "+1"][0]):
        return 60 * int(when[1] or 0)
    return failure(f"shutdown would wait for {plain[0]}, or refuse it", _EXAMPLE)


def _is_no_verb(program: str, action: str) -> bool:
    return program == "systemctl" and action == "shutdown"


def _flags_among(arguments: list[str]) -> set[str]:
    flags = set()
    for each in arguments:
        if re.fullmatch(r"-\w+", each):
            flags |= {f"-{letter}" for letter in each[1:]}
        elif each.startswith("-"):
            flags.add(each)
    return flags
