"""`nutbridge setup`."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import click

from nutbridge.admin import programs
from nutbridge.admin.doctor.checks import examine
from nutbridge.admin.doctor.finding import Level
from nutbridge.admin.installation import Installation
from nutbridge.admin.services import Services
from nutbridge.admin.setup import survey
from nutbridge.admin.setup.changes import Change
from nutbridge.admin.setup.judging import refuse_if_harmful, why_never_halting
from nutbridge.admin.setup.last_run import LastRun
from nutbridge.admin.setup.plan import Standalone, Wishes
from nutbridge.cli import doctor
from nutbridge.cli.finding_the_ups import Search
from nutbridge.cli.scan import NONE_FOUND, confirm
from nutbridge.config.source import our_sections
from nutbridge.errors import NutbridgeError, suggest
from nutbridge.text import one_line

_COLOURS = {"+": "green", "-": "red"}
_START_SECONDS = 30
_SECONDS = click.IntRange(1, 604_800)


@click.command()
@click.argument("port", required=False)
@click.option("--yes", "-y", is_flag=True, help="Ask no questions.")
@click.option("--dry-run", is_flag=True, help="Show the changes, and make none.")
@click.option("--start", is_flag=True, help="Then start and enable NUT's services, and run doctor.")
@click.option(
    "--convert", is_flag=True, help="Take over a nutdrv_qx, blazer or riello_ser section."
)
@click.option("--remove", is_flag=True, help="Take the UPS out of NUT's files instead.")
@click.option("--undo", is_flag=True, help="Put back the files as they were before the last run.")
@click.option("--redundant", is_flag=True, help="Another UPS can carry this host alone.")
@click.option("--watch-only", is_flag=True, help="This UPS does not feed this host.")
@click.option("--name", help="The UPS's name in NUT (ups, if that is free).")
@click.option("--address", type=click.IntRange(0, 254), help="Which unit of several on the line.")
@click.option(
    "--halt-after", type=_SECONDS, metavar="SECONDS", help="Halt after so long on battery."
)
@click.option(
    "--halt-below-charge",
    type=click.IntRange(1, 100),
    metavar="PERCENT",
    help="Halt below this charge.",
)
@click.option(
    "--halt-below-runtime", type=_SECONDS, metavar="SECONDS", help="Halt below this runtime."
)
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
    start: bool = False,
    convert: bool = False,
    remove: bool = False,
    undo: bool = False,
    **wished: Any,
) -> None:
    """Find the UPS, and configure or repair NUT to protect this host.

    Shows every change and asks first. Keeps what the files hold, and backs them up.
    PORT is a serial port, a serial server's URL, or 'auto' for USB.
    """
    wishes = Wishes(**wished)
    wishes.check()
    programs.find("upsd")
    nut = Installation()
    services = Services(nut)
    sets_up = port or start or convert or address is not None or any(wishes)
    if undo and (sets_up or remove or name):
        raise click.UsageError("--undo goes only with --yes and --dry-run")
    if remove and sets_up:
        raise click.UsageError("--remove goes only with --name, --yes and --dry-run")
    if wishes.redundant and wishes.watch_only:
        raise click.UsageError("--redundant and --watch-only exclude each other")
    if undo:
        _undo(nut, services, yes, dry_run)
        return
    plan = Standalone(nut)
    if remove:
        _remove(nut, plan, services, name, yes, dry_run)
        return
    ours = our_sections(plan.sections)
    if wishes.are_for_one_ups and len(ours) > 1 and not (port or name or convert):
        raise NutbridgeError(f"give --name, one of: {', '.join(ours)}")
    with ExitStack() as pauses:
        search = Search(plan, services, None if dry_run else pauses, port, name, address, yes)
        section = search.section(convert)
        changes = plan.changes(section, wishes)
        spared = [section] if wishes.watch_only else []
        plan.notes += refuse_if_harmful(nut, changes, spared=spared, is_redundant=wishes.redundant)
        if changes and (wishes.redundant or wishes.watch_only):
            _refuse_to_rest_on_the_silent(nut, services, changes, section)
        if not _offer(changes, plan.notes, yes, dry_run, LastRun(nut).keep):
            return
    if search.is_lost:
        raise NutbridgeError(f"{NONE_FOUND} for [{section}]; check its cable, or give its PORT")
    _conclude(nut, services, section, bool(changes), start, yes)


def _refuse_to_rest_on_the_silent(
    nut: Installation, services: Services, changes: list[Change], section: str
) -> None:
    def is_silent(name: str) -> bool:
        return name != section and survey.is_silent(services, name)

    if problem := why_never_halting(nut, changes, is_silent):
        raise NutbridgeError(f"nothing was changed, since {problem}; mend or --remove that first")


def _conclude(
    nut: Installation, services: Services, section: str, has_changed: bool, start: bool, yes: bool
) -> None:
    problems = [each for each in examine(section, live=False) if each[1].level >= Level.WARN]
    doctor.show(problems, verdict=False)
    if failed := {title for title, finding in problems if finding.level == Level.FAIL}:
        # A private NUT is for trying things out, from wherever the checkout is.
        if not (nut.is_private and failed == {"driver"}):
            raise NutbridgeError(
                "this host is not protected yet; mend the above, and run setup again"
            )
    elif has_changed:
        click.echo("Done. The files that were there are kept beside the new ones, as *.bak.")
    else:
        click.echo(f"Nothing to change: [{section}] is set up already.")
    if start or (has_changed and not yes and _agrees("Start and enable NUT's services now?")):
        _start(services, section)
    else:
        commands = (*services.commands_to_start(section), "nutbridge doctor")
        click.echo("\nTo start the services and check the result, add --start, or run:\n")
        click.echo("".join(f"    sudo {command}\n" for command in commands))


def _agrees(question: str) -> bool:
    with suppress(NutbridgeError):
        return confirm(question)
    return False


def _offer(
    changes: list[Change],
    notes: list[str],
    yes: bool,
    dry_run: bool,
    on_applied: Callable[[list[Change]], None],
) -> bool:
    """False for a dry run."""
    for change in changes:
        for line in change.describe():
            click.secho(one_line(line), fg=_COLOURS.get(line[:1]))
        click.echo()
    for note in notes:
        click.echo(f"Note: {one_line(note)}\n")
    if dry_run:
        click.echo("Dry run: nothing was changed." if changes else "Nothing to change.")
        return False
    if changes and not (yes or confirm("Make these changes?")):
        raise NutbridgeError("nothing was changed")
    try:
        for change in changes:
            change.apply()
    except OSError as error:
        raise NutbridgeError(
            f"cannot write {error.filename or 'a file'}: {error.strerror}; correct that (is sudo "
            "missing?) and run setup again, which makes the remaining changes"
        ) from None
    finally:
        on_applied(changes)
    return True


def _start(services: Services, name: str) -> None:
    click.echo("Starting NUT...\n")
    services.start(name)
    deadline = time.monotonic() + _START_SECONDS
    while not services.upsmon_runs(name) and time.monotonic() < deadline:
        time.sleep(0.3)
    while doctor.exit_code(findings := list(examine(None))) > 1 and time.monotonic() < deadline:
        if not any(
            title.endswith(("upsd", "socket")) for title, f in findings if f.level == Level.FAIL
        ):
            break  # waiting will not mend it
        time.sleep(1)
    doctor.show(findings)
    if doctor.exit_code(findings) > 1:
        raise click.exceptions.Exit(1)


def _remove(
    nut: Installation,
    plan: Standalone,
    services: Services,
    name: str | None,
    yes: bool,
    dry_run: bool,
) -> None:
    ours = our_sections(plan.sections)
    if name and name not in ours:
        raise NutbridgeError(f"nutbridge drives no [{name}]; {suggest(name, ours)}")
    if not ours:
        click.echo("Nothing to remove: ups.conf has no 'driver = nutbridge'.")
        return
    if not name and len(ours) > 1:
        raise NutbridgeError(f"give --name, one of: {', '.join(ours)}")
    name = name or ours[0]
    if not dry_run:
        services.refuse_unless_calm(name)
    changes = plan.removal(name)
    refuse_if_harmful(nut, changes, removed=name)
    problem = why_never_halting(nut, changes, partial(survey.is_silent, services))
    if _offer(changes, [f"{problem}."] if problem else [], yes, dry_run, LastRun(nut).keep):
        services.drop(name)
        click.echo(f"Removed [{name}], so it protects this host no more. The old files are *.bak.")


def _undo(nut: Installation, services: Services, yes: bool, dry_run: bool) -> None:
    last_run = LastRun(nut)
    if not (changes := last_run.undoing()):
        click.echo("Nothing to undo: no run of setup is on record.")
        return
    ours = our_sections(nut.sections("ups.conf"))
    running = [name for name in ours if services.status(name) is not None]
    if not dry_run:
        for name in running:
            services.refuse_unless_calm(name)
    if not _offer(changes, [], yes, dry_run, lambda changes: None):
        return
    last_run.forget()
    returned = [name for name in our_sections(nut.sections("ups.conf")) if name not in ours]
    services.follow_the_files(running, returned)
    click.echo("The files are as they were before the last run.")
    if returned:
        click.echo(
            f"To be sure that all is started: sudo nutbridge setup --name {returned[0]} --start"
        )
    else:
        click.echo("To check the result: sudo nutbridge doctor")
