"""What the driver's own flags do, once they are parsed."""

import os
import sys
from collections.abc import Callable
from typing import NamedTuple

from nutbridge import logs
from nutbridge.config.entries import NO_CHROOT
from nutbridge.config.source import Config, Source
from nutbridge.driver.daemon import Service
from nutbridge.errors import ConfigError
from nutbridge.text import one_line


class Flags(NamedTuple):
    section: str | None = None
    bare_name: str | None = None
    options: tuple[str, ...] = ()
    kill_power: bool = False
    debug: int = 0
    foreground: int = 0
    background: bool = False
    polls: int | None = None
    interval: str | None = None
    user: str | None = None
    group: str | None = None
    chroot: str | None = None
    quiet: int = 0
    list_options: bool = False
    command: str | None = None
    pid: int | None = None

    @property
    def debug_level(self) -> int:
        level = os.environ.get("NUT_DEBUG_LEVEL", "")
        if self.debug or not level.isdecimal():
            return self.debug
        return int(level[:2])  # two digits are enough, and int() refuses thousands of them


def _source(flags: Flags) -> Source:
    if flags.chroot:
        raise ConfigError(f"-r: {NO_CHROOT}")
    if bool(flags.section) == bool(flags.bare_name):
        raise ConfigError("give either -a NAME, a section of ups.conf, or -s NAME -x port=PORT")
    modes = [mode for mode in (flags.kill_power, flags.polls, flags.command) if mode]
    if len(modes) > 1:
        raise ConfigError("-k, -d and -c exclude each other; give one")
    shorthands = {"pollinterval": flags.interval, "user": flags.user, "group": flags.group}
    options = [f"{key}={value}" for key, value in shorthands.items() if value is not None]
    name = flags.section or flags.bare_name or ""
    return Source(name, (*flags.options, *options), use_ups_conf=bool(flags.section))


def _warn_of_mistakes(source: Source) -> None:
    try:
        source.load()
    except ConfigError as error:
        logs.log.error("%s", error)


def drive(flags: Flags) -> int:
    """Returns the exit code."""
    if flags.command and flags.pid and not (flags.section or flags.bare_name):
        flags = flags._replace(bare_name=str(flags.pid))  # with -P, the driver needs no name
    source = _source(flags)

    def load() -> Config:
        config = source.load()
        logs.set_verbosity(max(flags.debug_level, config.settings.debug_min), bool(flags.quiet))
        return config

    if flags.command:
        return _tell_running_driver(source, flags.command, flags.pid)
    if flags.kill_power:
        _kill_power(source)
        return 0
    if flags.polls:
        _print_variables(load, flags.polls)
        return 0
    background = flags.background or not (flags.foreground or flags.debug)
    writes_pid_file = background or flags.foreground > 1
    return Service(load(), load).run(background, writes_pid_file)


# Each of these modes imports its own part, which keeps the running driver small.


def _tell_running_driver(source: Source, command: str, pid: int | None) -> int:
    from nutbridge.driver.control import control

    if source.use_ups_conf and command != "exit":
        _warn_of_mistakes(source)
    return control(source.locate(), command, pid)


def _kill_power(source: Source) -> None:
    from nutbridge.driver.kill_power import ask_running_driver, cut_directly

    if not ask_running_driver(source.locate()):
        cut_directly(source.salvage())


def _print_variables(load: Callable[[], Config], polls: int) -> None:
    from nutbridge.driver.dump import dump

    variables = dump(load(), polls)
    sys.stdout.writelines(one_line(f"{name}: {value}") + "\n" for name, value in variables.items())
