"""`nutbridge setup`."""

import click

from nutbridge.admin import programs, scanning
from nutbridge.admin.installation import Installation
from nutbridge.admin.setup.changes import Change
from nutbridge.admin.setup.plan import Standalone, Wishes
from nutbridge.cli.scan import confirm, search
from nutbridge.errors import NutbridgeError
from nutbridge.text import one_line

_COLOURS = {"+": "green", "-": "red"}


@click.command()
@click.argument("port", required=False)
@click.option("--yes", "-y", is_flag=True, help="Ask no questions.")
@click.option("--dry-run", is_flag=True, help="Show the changes, and make none.")
@click.option("--name", help="The UPS's name in NUT (ups, if that is free).")
@click.option("--address", type=click.IntRange(0, 254), help="Which unit of several on the line.")
@click.option("--listen-port", type=click.IntRange(1, 65535), help="For upsd, instead of 3493.")
@click.option("--shutdown-command", metavar="COMMAND", help="What upsmon runs to halt the host.")
@click.option(
    "--powerdown-flag", metavar="FILE", help="Where upsmon notes that it halted the host."
)
def setup(
    port: str | None,
    yes: bool,
    dry_run: bool,
    name: str | None,
    address: int | None,
    listen_port: int | None,
    shutdown_command: str | None,
    powerdown_flag: str | None,
) -> None:
    """Find the UPS, and configure NUT to protect this host.

    Shows every change and asks first. Keeps what the files hold, and backs them up.
    """
    wishes = Wishes(listen_port, shutdown_command, powerdown_flag)
    wishes.check()
    programs.find("upsd")
    nut = Installation()
    plan = Standalone(nut)
    section = plan.section_for(port and scanning.stable_name(port), address, name)
    if section is None:
        port, units = next(search((port,) if port else (), address, yes))
        if len(units) > 1:
            addresses = ", ".join(str(unit.address) for unit in units)
            raise NutbridgeError(
                f"units answer at the addresses {addresses}; give --address for the one that "
                "feeds this host ('nutbridge scan' prints sections for all)"
            )
        click.echo(f"Found a {units[0].protocol} UPS on {port}.\n")
        section = plan.add_section(name, port, units[0])

    changes = plan.changes(section, wishes)
    for change in changes:
        for line in change.describe():
            click.secho(one_line(line), fg=_COLOURS.get(line[:1]))
        click.echo()
    for note in plan.notes:
        click.echo(f"Note: {note}\n")
    if not changes:
        click.echo(f"Nothing to change: [{section}] is set up already.")
    elif dry_run:
        click.echo("Dry run: nothing was changed.")
        return
    elif yes or confirm("Make these changes?"):
        _apply(changes)
        click.echo("Done. The files that were there are kept beside the new ones, as *.bak.")
    else:
        raise NutbridgeError("nothing was changed")
    click.echo(_how_to_start(section, nut))


def _apply(changes: list[Change]) -> None:
    try:
        for change in changes:
            change.apply()
    except OSError as error:
        raise NutbridgeError(
            f"cannot write {error.filename or 'a file'}: {error.strerror}; correct that (is sudo "
            "missing?) and run setup again, which makes the remaining changes"
        ) from None


def _how_to_start(name: str, nut: Installation) -> str:
    if nut.is_private or not programs.systemd_runs():
        start = [f"upsdrvctl start {name}", "upsd", "upsmon"]
    elif (programs.nut_version() or ()) < (2, 8):
        start = ["systemctl restart nut-driver nut-server nut-monitor"]
    else:
        start = [
            "systemctl daemon-reload",
            "systemctl enable nut.target nut-driver.target nut-server nut-monitor",
            "systemctl restart nut-driver-enumerator nut-server nut-monitor",
        ]
    commands = "".join(f"    sudo {command}\n" for command in (*start, "nutbridge doctor"))
    return f"\nTo start the services and check the result:\n\n{commands}"
