"""For setup and hosts: showing changes, asking, making them, and saying how they turned out."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import click

from nutbridge.admin.doctor.checks import HOSTS, examine
from nutbridge.admin.doctor.finding import Level
from nutbridge.admin.installation import Installation
from nutbridge.admin.setup.changes import Change
from nutbridge.cli import doctor
from nutbridge.cli.scan import confirm
from nutbridge.errors import NutbridgeError
from nutbridge.text import one_line

_COLOURS = {"+": "green", "-": "red"}
_START_SECONDS = 30
_LOGIN_SECONDS = 7  # an upsmon tries again at each of its polls


class Consent(NamedTuple):
    """What the owner's flags allow without a question."""

    yes: bool = False
    dry_run: bool = False
    start: bool = False


def agrees(question: str) -> bool:
    with suppress(NutbridgeError):
        return confirm(question)
    return False


def show(changes: list[Change], notes: list[str]) -> None:
    for change in changes:
        for line in change.describe():
            click.secho(one_line(line), fg=_COLOURS.get(line[:1]))
        click.echo()
    for note in notes:
        click.echo(f"Note: {one_line(note)}\n")


def offer(
    changes: list[Change],
    notes: list[str],
    consent: Consent,
    on_applied: Callable[[list[Change]], None],
) -> bool:
    """False for a dry run."""
    show(changes, notes)
    if consent.dry_run:
        click.echo("Dry run: nothing was changed." if changes else "Nothing to change.")
        return False
    if changes and not (consent.yes or confirm("Make these changes?")):
        raise NutbridgeError("nothing was changed")
    apply(changes, on_applied)
    return True


def apply(changes: list[Change], on_applied: Callable[[list[Change]], None]) -> None:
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


def judge_the_files(nut: Installation, name: str, has_changed: bool) -> None:
    """Raises unless they protect this host. `name` is a section, or UPS@HOST."""
    problems = [
        (title, finding)
        for title, finding in examine(name, live=False)
        if finding.level >= Level.WARN
    ]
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
        shown = name if "@" in name else f"[{name}]"
        click.echo(f"Nothing to change: {shown} is set up already.")


def wants_a_start(consent: Consent, has_changed: bool) -> bool:
    may_ask = has_changed and not consent.yes
    return consent.start or (may_ask and agrees("Start and enable NUT's services now?"))


def say_how_to_start(commands: list[str]) -> None:
    click.echo("\nTo start the services and check the result, add --start, or run:\n")
    click.echo("".join(f"    sudo {command}\n" for command in (*commands, "nutbridge doctor")))


def wait_and_run_doctor() -> bool:
    """After a start. False on a failure."""
    began = time.monotonic()
    findings = list(examine(None))
    while _may_yet_mend(findings, time.monotonic() - began):
        time.sleep(1)
        findings = list(examine(None))
    doctor.show(findings)
    return doctor.exit_code(findings) != doctor.CRITICAL


def _may_yet_mend(findings: doctor.Report, seconds: float) -> bool:
    failed = [title for title, each in findings if each.level == Level.FAIL]
    warned = [title for title, each in findings if each.level == Level.WARN]
    awaits_a_login = HOSTS in warned or any(title.endswith("upsmon") for title in failed)
    awaits_data = any(title.endswith(("upsd", "socket")) for title in failed)
    if awaits_a_login and seconds < _LOGIN_SECONDS:
        return True
    return awaits_data and seconds < _START_SECONDS
