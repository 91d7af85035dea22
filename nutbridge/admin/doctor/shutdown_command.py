"""What SHUTDOWNCMD will do, as far as can be told without running it.

It is green only if every word that leads to the halt is one that is understood here.
"""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from nutbridge.admin.doctor.finding import Finding, Level, failure, fine, warning
from nutbridge.admin.installation import Installation

_EXAMPLE = 'put SHUTDOWNCMD "/sbin/shutdown -h +0" in upsmon.conf'
_SEARCH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_WRAPPERS = ("sudo", "nohup", "env", "nice")  # programs that run their arguments
_SHELL_WRAPPERS = ("exec", "command")
_ALWAYS_THERE = ("sync", "sleep", "true", "echo", ":")
_NEVER_HALT = (*_ALWAYS_THERE, "printf", "wall", "logger", "cat", "date", "test", "touch")
_MAY_CUT_THE_POWER = ("upsdrvctl", "upscmd", "nutbridge")
_NO_FILE = ("1", "2", "/dev/null")  # where output can go without a disk
_OPERATORS = (";", "&", "&&", "||", "|")
_REDIRECTIONS = (">", ">>", ">&")
# As a command's first word: a keyword, what can end or steer the shell, or a wrapper's option.
_TOO_MUCH_SHELL = re.compile(
    r"if|for|while|until|case|[{!.]|exit|return|set|shift|trap|eval|export|unset|alias|PATH=.*|-.*"
)
# A command within a word, an operator in quotes, and a redirection that only bash knows.
_HIDDEN_SHELL = re.compile(r"""`|\$[({]|\\[;&|<>]|(["'])[;&|<>()]+\1|>&\s*[^\d\s]""")
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}

_ACTIONS = ("shutdown", "poweroff", "halt", "reboot")
_RUNLEVELS = {"0": "poweroff", "6": "reboot"}
_SHUTDOWNS_USUAL_TIME = "+1"  # in minutes, when it is given none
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
    """Whether the command halts the host, and after how many seconds the halt begins."""

    finding: Finding
    delay: float = 0  # if each sleep that it names is run
    least_delay: float = 0  # on which other hosts can rely


class _Command(NamedTuple):
    """One simple command of the shell's."""

    operator: str  # the one that leads to it
    wrappers: list[str]
    words: list[str]
    redirections: list[str]  # the files

    @property
    def program(self) -> str:
        return self.words[0]

    @property
    def name(self) -> str:
        return os.path.basename(self.program)

    @property
    def arguments(self) -> list[str]:
        return self.words[1:]


class _Step(NamedTuple):
    """A command as the shell would come to it."""

    command: _Command
    surely_runs: bool
    obstacle: str | None  # why it cannot run


class _Halt(NamedTuple):
    """A command that asks for the host to go down, taken apart."""

    program: str
    action: str
    flags: set[str]
    operands: list[str]  # those after the action


def sleep_seconds(words: list[str]) -> float | None:
    """None if sleep would refuse these arguments."""
    parts = []
    for word in words:
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+|inf(?:inity)?)([smhd]?)", word)
        if not match:
            return None
        count, unit = match.groups()
        parts.append(float(count) * _SECONDS[unit])
    return sum(parts) if parts else None


def judge(nut: Installation) -> Verdict:
    return _judge_text(nut, nut.value("upsmon.conf", "SHUTDOWNCMD") or "")


@lru_cache(maxsize=1)  # every section's time budget asks
def _judge_text(nut: Installation, text: str) -> Verdict:
    try:
        commands = _commands(text)
    except ValueError:
        commands = []
    if commands is None:
        return _unknown(text)
    if not commands:
        return Verdict(failure("upsmon has no usable command to halt the host", _EXAMPLE))
    for command in commands:
        if command.name in _MAY_CUT_THE_POWER:
            problem = f"{command.name} may cut the power before the halt has finished"
            return Verdict(warning(problem, "take it out; NUT cuts the power at the halt's end"))
    search = f"{_SEARCH}:{os.environ.get('PATH', '')}" if nut.is_private else _SEARCH
    return _follow(commands, text, search)


def _unknown(text: str) -> Verdict:
    fix = "keep it plain, and end it with '; poweroff', which runs whatever came before"
    return Verdict(warning(f"it is not known whether this halts the host: {text}", fix))


def _follow(commands: list[_Command], text: str, search: str) -> Verdict:
    """Goes through them up to a halt that is faulty or is sure to run."""
    steps = list(_steps(commands, search))
    for index, step in enumerate(steps):
        halt = _as_halt(step.command)
        if not halt or step.obstacle:
            continue
        verdict = _judge_halt(halt, text)
        if verdict.finding.level != Level.OK:
            return verdict
        if step.surely_runs:
            delay = _slept(steps[:index]) + verdict.delay
            # After an exec in a subshell, or a # within a word, the shell runs more than these.
            is_whole = len(steps) == len(commands) and "#" not in text
            return Verdict(verdict.finding, delay, _least_delay(steps, text) if is_whole else 0)
    if obstacles := [each.obstacle for each in steps if each.obstacle]:
        return Verdict(failure(obstacles[0], _EXAMPLE))
    return _unknown(text)


def _steps(commands: list[_Command], search: str) -> Iterator[_Step]:
    last_surely_succeeded = True
    for command in commands:
        surely_runs = command.operator in (";", "&") or (
            command.operator == "&&" and last_surely_succeeded
        )
        obstacle = _why_it_cannot_run(command, search)
        yield _Step(command, surely_runs, obstacle)
        # The shell ends at an exec, and when a redirection of the special built-in ':' fails.
        if "exec" in command.wrappers or (command.name == ":" and obstacle):
            return
        last_surely_succeeded = surely_runs and _cannot_fail(command) and not obstacle


def _slept(steps: list[_Step]) -> float:
    sleeps = [each.command for each in steps if each.command.name == "sleep"]
    return sum(sleep_seconds(each.arguments) or 0 for each in sleeps)


def _least_delay(steps: list[_Step], text: str) -> float:
    """The waits that surely come before the first command that might begin the halt."""
    seconds = 0.0
    for index, step in enumerate(steps):
        command, later = step.command, steps[index + 1 :]
        halt = _as_halt(command)
        if halt and not later:  # shutdown only schedules, so a later command could forestall it
            return seconds + _judge_halt(halt, text).delay
        is_the_systems = os.path.dirname(command.program) in ("", "/bin", "/usr/bin")
        if not (is_the_systems and command.name in _NEVER_HALT):
            break
        runs_well = step.surely_runs and not step.obstacle and _cannot_fail(command)
        if runs_well and _is_waited_for(later):
            seconds += _slept([step])
    return seconds


def _is_waited_for(later: list[_Step]) -> bool:
    """Whether the shell lets a command finish before it runs these, which follow it."""
    operators = [each.command.operator for each in later]
    if operators and operators[0] == "|":
        return False
    end_of_its_list = next((each for each in operators if each in (";", "&")), ";")
    return end_of_its_list == ";"


def _cannot_fail(command: _Command) -> bool:
    if any(file not in _NO_FILE for file in command.redirections):
        return False  # the disk may be full
    if command.name == "sleep":
        return sleep_seconds(command.arguments) is not None
    if command.name == "sync":
        return not command.arguments
    return command.name in _ALWAYS_THERE


def _commands(text: str) -> list[_Command] | None:
    """None if it is more than simple commands in a row. Raises ValueError if it is no shell."""
    if not _is_valid_shell(text):
        raise ValueError("the shell refuses it")
    if _HIDDEN_SHELL.search(text):
        return None
    commands = _split(text)
    if commands is None:
        return None
    match commands:
        case [_Command(wrappers=[], words=[shell, "-c", script], redirections=[])]:
            if _is_a_shell(shell):
                return _commands(script)
    return [each for each in commands if each.words]


def _split(text: str) -> list[_Command] | None:
    """At its operators. None at a token that is not understood here."""
    lexer = shlex.shlex(text, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    tokens = iter(lexer)
    # A descriptor's number, as in 2>&1, comes as a word of its own.
    descriptors = re.findall(r"(?<=\s)(\d)[<>]", text)
    commands = [_Command(";", [], [], [])]
    for token in tokens:
        command = commands[-1]
        if token in _OPERATORS and command.words:
            commands.append(_Command(token, [], [], []))
        elif token in _REDIRECTIONS:
            if command.words and command.words[-1] in descriptors:
                command.words.pop()
            command.redirections.append(next(tokens, ""))
        elif re.fullmatch(r"[();<>|&]+", token):
            return None
        elif command.words:
            command.words.append(token)
        elif _TOO_MUCH_SHELL.fullmatch(token):
            return None
        elif _is_a_wrapper(token, command.wrappers):
            command.wrappers.append(token)
        elif not _is_an_assignment(token, command.wrappers):
            command.words.append(token)
    return commands


def _is_a_wrapper(token: str, earlier_wrappers: list[str]) -> bool:
    if token in _SHELL_WRAPPERS:
        return not earlier_wrappers  # only the shell itself knows these
    return os.path.basename(token) in _WRAPPERS


def _is_an_assignment(token: str, earlier_wrappers: list[str]) -> bool:
    may_assign = not earlier_wrappers or os.path.basename(earlier_wrappers[-1]) == "env"
    return may_assign and bool(re.match(r"(?!PATH=)\w+=", token))


def _is_valid_shell(text: str) -> bool:
    """With -n, the shell that upsmon will use reads it and runs nothing."""
    return subprocess.run(["/bin/sh", "-n", "-c", text], capture_output=True).returncode == 0


def _is_a_shell(program: str) -> bool:
    return os.path.basename(program) in ("sh", "bash") and bool(shutil.which(program, path=_SEARCH))


def _why_it_cannot_run(command: _Command, search: str) -> str | None:
    programs = [each for each in command.wrappers if each not in _SHELL_WRAPPERS]
    if command.program not in _ALWAYS_THERE:
        programs.append(command.program)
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
    return not is_read_only(folder) or os.path.exists(file)


def is_read_only(folder: str | os.PathLike[str]) -> bool:
    """A file system with no blocks, such as /proc, takes no new file either."""
    details = os.statvfs(folder)
    return bool(details.f_flag & os.ST_RDONLY) or not details.f_blocks


def _as_halt(command: _Command) -> _Halt | None:
    program = action = command.name
    operands = [each for each in command.arguments if not each.startswith("-")]
    if program == "systemctl" and operands:
        action = operands.pop(0)
        if action == "shutdown":
            return None  # systemctl has no such verb
    elif program in ("init", "telinit") and operands:
        action = _RUNLEVELS.get(operands.pop(0), program)
    if action not in _ACTIONS:
        return None
    return _Halt(program, action, _flags_among(command.arguments), operands)


def _judge_halt(halt: _Halt, text: str) -> Verdict:
    if fault := _fault_of(halt):
        return Verdict(fault)
    halts = fine(f"upsmon halts the host with: {text}")
    if halt.program != "shutdown":
        return Verdict(halts)
    when = halt.operands[0] if halt.operands else _SHUTDOWNS_USUAL_TIME
    if when == "now":
        return Verdict(halts)
    if minutes := re.fullmatch(r"\+?(\d{1,6})", when):
        return Verdict(halts, 60 * int(minutes[1]))
    return Verdict(failure(f"shutdown would wait for {when}, or refuse it", _EXAMPLE))


def _fault_of(halt: _Halt) -> Finding | None:
    if halt.action == "reboot" or halt.flags & _REBOOT_FLAGS:
        return failure("it reboots the host, which is then running when the power goes", _EXAMPLE)
    if halt.flags & _IDLE_FLAGS:
        return failure("with that flag it halts nothing", _EXAMPLE)
    if halt.flags & _FORCE_FLAGS and halt.program != "shutdown":
        return warning("a forced halt may skip the hook that cuts the power", _EXAMPLE)
    strange = sorted(halt.flags - _PLAIN_FLAGS[halt.program])
    if halt.program != "shutdown":  # which alone takes a time and a message
        strange += halt.operands
    if strange:
        return warning(f"it is not known what {halt.program} makes of {strange[0]}", _EXAMPLE)
    return None


def _flags_among(arguments: list[str]) -> set[str]:
    flags = set()
    for each in arguments:
        if re.fullmatch(r"-\w+", each):
            flags |= {f"-{letter}" for letter in each[1:]}
        elif each.startswith("-"):
            flags.add(each)
    return flags
