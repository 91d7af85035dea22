"""`nutbridge`: with NUT's flags it is the driver, with a subcommand the toolbox."""

import io
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import click

from nutbridge import __version__, logs
from nutbridge.config.entries import NO_CHROOT
from nutbridge.config.settings import OPTIONS
from nutbridge.config.source import Config, Source
from nutbridge.driver.daemon import Service
from nutbridge.errors import ConfigError, NutbridgeError, suggest
from nutbridge.text import one_line

SUBCOMMANDS = (
    "battery",
    "demo",
    "doctor",
    "drill",
    "history",
    "hosts",
    "scan",
    "setup",
    "simulate",
    "status",
)


class _Toolbox(click.Group):
    """Imports a subcommand only when it is used, which keeps the driver small."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(SUBCOMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in SUBCOMMANDS:
            ctx.fail(f"no subcommand '{cmd_name}'; {suggest(cmd_name, SUBCOMMANDS)}")
        command: click.Command = getattr(import_module(f"nutbridge.cli.{cmd_name}"), cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        logs.to_stderr()
        sys.stdin = sys.stdin or io.TextIOWrapper(io.BytesIO())  # a script may have closed it
        try:
            return super().invoke(ctx)
        except NutbridgeError as error:
            logs.log.error("%s", error)
            ctx.exit(1)


@click.group(
    cls=_Toolbox,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.option("-a", "section", metavar="NAME", help="Drive the UPS of this ups.conf section.")
@click.option("-s", "bare_name", metavar="NAME", help="Skip ups.conf; needs -x port=PORT.")
@click.option("-x", "options", metavar="KEY[=VALUE]", multiple=True, help="Set an option.")
@click.option("-k", "kill_power", is_flag=True, help="Cut the load's power, and exit.")
@click.option("-D", "debug", count=True, help="Debug in the foreground; twice shows the bytes.")
@click.option("-F", "foreground", count=True, help="Stay in the foreground; -FF with a pid file.")
@click.option("-B", "background", is_flag=True, help="Go into the background even with -D.")
@click.option("-d", "polls", type=click.IntRange(1), metavar="N", help="Poll N times, print, exit.")
@click.option("-i", "interval", metavar="SECONDS", help="Time between polls.")
@click.option("-u", "user", metavar="USER", help="If started as root, run as this user.")
@click.option("-g", "group", metavar="GROUP", help="Give the socket to this group.")
@click.option("-r", "chroot", metavar="DIR", help="Refused: chroot is not supported.")
@click.option("-q", "quiet", count=True, help="Log only warnings and errors.")
@click.option("-L", "list_options", is_flag=True, help="List the options for ups.conf and -x.")
@click.option(
    "-c",
    "command",
    type=click.Choice(["reload", "reload-or-error", "reload-or-exit", "exit"]),
    help="Tell the running driver.",
)
@click.option("-P", "pid", type=click.IntRange(2), metavar="PID", help="The process for -c.")
@click.version_option(__version__, "-V", "--version", message="nutbridge %(version)s")
@click.pass_context
def main(context: click.Context, /, **flags: Any) -> None:
    """A NUT driver for Megatec, Voltronic, Riello Sentry and Hipulse U UPSes, on serial or USB.

    NUT starts it with -a NAME. To begin, run 'nutbridge demo' or 'sudo nutbridge setup'.
    """
    debug = flags["debug"] or _debug_level_from_environment()
    logs.set_verbosity(debug, bool(flags["quiet"]))
    if context.invoked_subcommand:
        if any(value for name, value in flags.items() if name not in ("debug", "quiet")):
            context.fail("the driver's flags do not go with a subcommand; see its --help")
    elif flags["list_options"]:
        for name, option in OPTIONS.items():
            kind = "VALUE" if option.parse else "FLAG"
            click.echo(f'{kind} {name} "{option.help}"')
    elif not any(flags.values()):
        click.echo(context.get_help(), err=True)
        context.exit(1)
    else:
        context.exit(_drive(flags, debug))


def _debug_level_from_environment() -> int:
    level = os.environ.get("NUT_DEBUG_LEVEL", "")
    # Two digits are more than enough, and int() refuses thousands of them.
    return int(level[:2]) if level.isdecimal() else 0


def _source(flags: dict[str, Any]) -> Source:
    if flags["chroot"]:
        raise ConfigError(f"-r: {NO_CHROOT}")
    if bool(flags["section"]) == bool(flags["bare_name"]):
        raise ConfigError("give either -a NAME, a section of ups.conf, or -s NAME -x port=PORT")
    modes = [mode for mode in ("kill_power", "polls", "command") if flags[mode]]
    if len(modes) > 1:
        raise ConfigError("-k, -d and -c exclude each other; give one")
    shorthands = {"pollinterval": flags["interval"], "user": flags["user"], "group": flags["group"]}
    options = [f"{key}={value}" for key, value in shorthands.items() if value is not None]
    name = flags["section"] or flags["bare_name"]
    return Source(name, (*flags["options"], *options), use_ups_conf=bool(flags["section"]))


def _warn_of_mistakes(source: Source) -> None:
    try:
        source.load()
    except ConfigError as error:
        logs.log.error("%s", error)


def _drive(flags: dict[str, Any], debug: int) -> int:
    if flags["command"] and flags["pid"] and not (flags["section"] or flags["bare_name"]):
        flags["bare_name"] = str(flags["pid"])  # with -P, the driver needs no name
    source = _source(flags)

    def load() -> Config:
        config = source.load()
        logs.set_verbosity(max(debug, config.settings.debug_min), bool(flags["quiet"]))
        return config

    if flags["command"]:
        return _tell_running_driver(source, flags["command"], flags["pid"])
    if flags["kill_power"]:
        _kill_power(source)
        return 0
    if flags["polls"]:
        _print_variables(load, flags["polls"])
        return 0
    background = flags["background"] or not (flags["foreground"] or flags["debug"])
    writes_pid_file = background or flags["foreground"] > 1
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
