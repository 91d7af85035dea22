"""`nutbridge setup --join`, and its `--remove`."""

import sys
from contextlib import suppress
from pathlib import Path

import click

from nutbridge.admin import programs
from nutbridge.admin.installation import Installation, Monitored
from nutbridge.admin.room import remote_ups
from nutbridge.admin.services import Services
from nutbridge.admin.setup import joining
from nutbridge.admin.setup.joining import Joining
from nutbridge.admin.setup.judging import refuse_if_harmful
from nutbridge.admin.setup.last_run import LastRun
from nutbridge.admin.setup.plan import Wishes
from nutbridge.admin.upsd import Target, WrongLogin
from nutbridge.cli import offering
from nutbridge.cli.offering import Consent
from nutbridge.errors import NutbridgeError, suggest
from nutbridge.files import read_user_file
from nutbridge.text import one_line

_MAX_PASSWORD_BYTES = 1024


def join(
    target: Target, user: str | None, password_file: str | None, wishes: Wishes, consent: Consent
) -> None:
    programs.find("upsmon")  # raises if NUT is not installed
    nut, name = Installation(), str(target)
    plan, services = Joining(nut), Services(nut)
    plan.refuse_own(target)
    served = remote_ups.look_at(target)
    joining.refuse_if_critical(target, served)
    login = _proven_login(target, plan.stored_login(target), user, password_file)
    click.echo(one_line(f"Logged in to {target}, which shows {served.variables['ups.status']}."))
    click.echo()
    changes = plan.changes(target, login, served, wishes)
    spared = [name] if wishes.watch_only else []
    plan.notes += refuse_if_harmful(nut, changes, spared=spared, is_redundant=wishes.redundant)
    if not offering.offer(changes, plan.notes, consent, LastRun(nut).keep):
        return
    offering.judge_the_files(nut, name, bool(changes))
    has_failed = False
    if offering.wants_a_start(consent, bool(changes)):
        joining.refuse_if_critical(target, remote_ups.look_at(target))  # time has passed
        click.echo("Starting upsmon...\n")
        services.start_upsmon()
        has_failed = not offering.wait_and_run_doctor()
    else:
        offering.say_how_to_start(services.commands_to_start_upsmon())
    click.echo(f"\nOn {target.host}, list this host with the time that it takes to halt:\n")
    click.echo("    sudo nutbridge hosts add NAME-OR-ADDRESS --halts-in SECONDS")
    if has_failed:
        raise click.exceptions.Exit(1)


def _proven_login(
    target: Target, stored: Monitored | None, user: str | None, password_file: str | None
) -> tuple[str, str]:
    """A second run needs no password, while the stored one works."""
    user = user or (stored.user if stored else remote_ups.SECONDARY_USER)
    if stored and stored.user == user and not password_file:
        with suppress(WrongLogin):
            remote_ups.log_in(target, user, stored.password)
            return user, stored.password
    password = _read_password(password_file) if password_file else _ask_password(target, user)
    joining.check_login(user, password)
    remote_ups.log_in(target, user, password)
    return user, password


def _read_password(file: str) -> str:
    if file == "-":
        data = sys.stdin.buffer.readline(_MAX_PASSWORD_BYTES)
    else:
        data = read_user_file(Path(file), _MAX_PASSWORD_BYTES)
    if password := data.decode(errors="replace").strip():
        return password
    raise NutbridgeError("no password was given; type it, or name a --password-file that holds it")


def _ask_password(target: Target, user: str) -> str:
    if not sys.stdin.isatty():
        return _read_password("-")
    question = one_line(f"Password of {user} on {target.host}")
    return str(click.prompt(question, hide_input=True, err=True)).strip()


def leave(target: Target, consent: Consent) -> None:
    nut = Installation()
    plan = Joining(nut)
    plan.refuse_own(target)
    if not plan.stored_login(target):
        if others := [str(each.target) for each in nut.joined()]:
            raise NutbridgeError(f"upsmon does not watch {target}; {suggest(str(target), others)}")
        click.echo(f"Nothing to remove: upsmon does not watch {target}.")
        return
    changes = plan.removal(target)
    refuse_if_harmful(nut, changes, removed=str(target))
    if offering.offer(changes, [], consent, LastRun(nut).keep):
        Services(nut).refresh_upsmon()
        click.echo(f"Removed {target}, so it protects this host no more. The old files are *.bak.")
        click.echo(f"On {target.host}, take this host off the list with 'nutbridge hosts remove'.")
