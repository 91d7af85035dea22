"""`nutbridge`: with NUT's flags it is the driver, with a subcommand the toolbox."""

import io
import sys
from importlib import import_module
from typing import Any

import click

from nutbridge import __version__, logs
from nutbridge.cli.driving import Flags, drive
from nutbridge.config.settings import OPTIONS
from nutbridge.errors import NutbridgeError, suggest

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
    given = Flags(**flags)
    logs.set_verbosity(given.debug_level, bool(given.quiet))
    if context.invoked_subcommand:
        if any(value for name, value in flags.items() if name not in ("debug", "quiet")):
            context.fail("the driver's flags do not go with a subcommand; see its --help")
    elif given.list_options:
        for name, option in OPTIONS.items():
            kind = "VALUE" if option.parse else "FLAG"
            click.echo(f'{kind} {name} "{option.help}"')
    elif not any(flags.values()):
        click.echo(context.get_help(), err=True)
        context.exit(1)
    else:
        context.exit(drive(given))
