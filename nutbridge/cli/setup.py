"""`nutbridge setup`."""

import time
from contextlib import ExitStack
from typing import Any

import click

from nutbridge.admin import programs
from nutbridge.admin.installation import Installation
from nutbridge.admin.room.remote_ups import SECONDARY_USER
from nutbridge.admin.services import Services
from nutbridge.admin.setup import proposal
from nutbridge.admin.setup.choosing import Choice, Request
from nutbridge.admin.setup.joining import checked_target, sole_primary
from nutbridge.admin.setup.last_run import LastRun
from nutbridge.admin.setup.plan import Standalone, Wishes
from nutbridge.admin.setup.proposal import Proposal
from nutbridge.admin.setup.serving import NAS_LOGINS, Invitation, Reach, checked_address
from nutbridge.admin.upsd import Target
from nutbridge.cli import joining, offering
from nutbridge.cli.finding_the_ups import Search
from nutbridge.cli.offering import Consent
from nutbridge.cli.scan import NONE_FOUND
from nutbridge.config.source import our_sections
from nutbridge.errors import NutbridgeError, suggest
from nutbridge.nut.words import word
from nutbridge.options import is_given

_LOGIN_SECONDS = 30
_NO_WAIT = "This host does not wait for the others, since"
_SECONDS = click.IntRange(1, 604_800)  # up to a week
# By the flag that picks a kind of run: the other parameters that go with it.
_COMPANIONS = {
    "undo": ("yes", "dry_run"),
    "remove": ("name", "join", "yes", "dry_run"),
    "join": (
        *("user", "password_file", "yes", "start", "dry_run", "redundant", "watch_only"),
        *("shutdown_command", "powerdown_flag", "poweroff_wait"),
    ),
}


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
@click.option("--serve", is_flag=True, help="Let the other hosts on this UPS log in.")
@click.option("--listen", metavar="ADDRESS", multiple=True, help="Serve on this address alone.")
@click.option(
    "--serve-nas",
    type=click.Choice(list(NAS_LOGINS), case_sensitive=False),
    multiple=True,
    help="Serve, and add that client's fixed login.",
)
@click.option("--no-serve", is_flag=True, help="Go back to serving this host alone.")
@click.option("--join", metavar="UPS@HOST[:PORT]", help="Halt with the UPS of another host.")
@click.option("--user", help=f"For --join, instead of {SECONDARY_USER}.")
@click.option("--password-file", metavar="FILE", help="For --join, instead of asking; - is stdin.")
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
@click.option(
    "--poweroff-wait",
    type=_SECONDS,
    metavar="SECONDS",
    help="Reboot if there is still power so long after a halt for an outage.",
)
def setup(**given: Any) -> None:
    """Find the UPS, and configure or repair NUT to protect this host.

    Shows every change and asks first. Keeps what the files hold, and backs them up.
    PORT is a serial port, a serial server's URL, or 'auto' for USB.
    For the other hosts on the UPS, run --serve here and --join on each of them.
    """
    _refuse_misfits({key for key, value in given.items() if is_given(value)})
    wishes = Wishes(**{key: given[key] for key in Wishes._fields})
    wishes.check()
    consent = Consent(given["yes"], given["dry_run"], given["start"])
    target = checked_target(given["join"]) if given["join"] is not None else None
    if given["undo"]:
        _undo(consent)
    elif target and given["remove"]:
        joining.leave(target, consent)
    elif target:
        joining.join(target, given["user"], given["password_file"], wishes, consent)
    elif given["remove"]:
        _remove(given["name"], consent)
    else:
        _set_up_or_repair(given, wishes, consent)


def _set_up_or_repair(given: dict[str, Any], wishes: Wishes, consent: Consent) -> None:
    addresses = [checked_address(each) for each in given["listen"]]
    nas = list(given["serve_nas"])
    opens = bool(given["serve"] or addresses or nas)
    reach = Reach(opens=opens, closes=given["no_serve"], addresses=addresses, nas=nas)
    request = Request(given["port"], given["name"], given["address"])
    asks_for_a_ups = request.port or given["convert"] or reach.opens or reach.closes
    if not asks_for_a_ups and (primary := sole_primary(Installation())):
        _repair_the_join(primary, wishes, consent)
    else:
        _set_up(request, given["convert"], wishes, reach, consent)


def _as_flag(parameter: str) -> str:
    return f"--{parameter.replace('_', '-')}"


def _refuse_misfits(given: set[str]) -> None:
    kind = next((key for key in _COMPANIONS if key in given), None)
    if kind and given - {kind, *_COMPANIONS[kind]}:
        *others, last = map(_as_flag, _COMPANIONS[kind])
        raise click.UsageError(f"{_as_flag(kind)} goes only with {', '.join(others)} and {last}")
    if given & {"user", "password_file"} and "join" not in given:
        raise click.UsageError("--user and --password-file go only with --join")
    if {"redundant", "watch_only"} <= given:
        raise click.UsageError("--redundant and --watch-only exclude each other")
    if "no_serve" in given and given & {"serve", "listen", "serve_nas"}:
        raise click.UsageError("--serve and --no-serve exclude each other")


def _repair_the_join(primary: Target, wishes: Wishes, consent: Consent) -> None:
    if wishes.halt_options or wishes.listen_port:
        raise NutbridgeError(
            f"this host is a secondary of {primary}, so give that flag on {primary.host}; to halt "
            "this host alone earlier, see the manual's recipes"
        )
    click.echo(f"This host is a secondary of {primary}. For a UPS of its own, give the PORT.")
    joining.join(primary, user=None, password_file=None, wishes=wishes, consent=consent)


def _set_up(
    request: Request, convert: bool, wishes: Wishes, reach: Reach, consent: Consent
) -> None:
    programs.find("upsd")  # raises if NUT is not installed
    nut = Installation()
    plan, services = Standalone(nut), Services(nut)
    ours = our_sections(plan.sections)
    if wishes.are_for_one_ups and len(ours) > 1 and not (request.port or request.name or convert):
        raise NutbridgeError(f"give --name, one of: {', '.join(ours)}")
    with ExitStack() as pauses:
        search = Search(
            plan,
            services,
            pauses=None if consent.dry_run else pauses,
            port=request.port,
            name=request.name,
            address=request.address,
            yes=consent.yes,
        )
        section = search.section(convert)
        choice = Choice(section, search.is_lost)
        proposed = proposal.for_a_section(plan, choice, wishes, reach)
        if proposed.why_no_wait:
            plan.notes.append(f"{_NO_WAIT} {proposed.why_no_wait}.")
        if not offering.offer(proposed.changes, plan.notes, consent, LastRun(nut).keep):
            return
    if choice.is_lost:
        raise NutbridgeError(
            f"{NONE_FOUND} for [{choice.section}]; check its cable, or give its PORT"
        )
    _conclude(nut, choice.section, proposed, consent)


def _conclude(nut: Installation, name: str, done: Proposal, consent: Consent) -> None:
    services, has_failed = Services(nut), False
    offering.judge_the_files(nut, name, bool(done.changes))
    if offering.wants_a_start(consent, bool(done.changes)):
        has_failed = not _start(services, name)
    else:
        offering.say_how_to_start(services.commands_to_start(name))
    if done.invitation:
        _invite(done.invitation)
    if done.why_no_wait:
        raise NutbridgeError(f"{_NO_WAIT} {done.why_no_wait}")
    if has_failed:
        raise click.exceptions.Exit(1)


def _invite(invitation: Invitation) -> None:
    target, user, password = invitation
    click.echo(
        f"\nOn each other host, run this, and give it the password {password}\n\n"
        f"    sudo nutbridge setup --join {target}\n\n"
        "A host that has only NUT needs MODE=netclient in nut.conf, and this in upsmon.conf:\n\n"
        f"    MONITOR {target} 1 {user} {word(password)} secondary\n\n"
        f"Where '{target.host}' does not lead to this host, give its IP address instead.\n"
        "Then list each of them here, with the time that it takes to halt:\n\n"
        "    sudo nutbridge hosts add NAME-OR-ADDRESS --halts-in SECONDS"
    )


def _start(services: Services, name: str) -> bool:
    """False on a failure."""
    click.echo("Starting NUT...\n")
    services.start(name)
    deadline = time.monotonic() + _LOGIN_SECONDS
    while not services.upsmon_runs(name) and time.monotonic() < deadline:
        time.sleep(0.3)
    return offering.wait_and_run_doctor()


def _remove(name: str | None, consent: Consent) -> None:
    nut = Installation()
    plan, services = Standalone(nut), Services(nut)
    ours = our_sections(plan.sections)
    if name and name not in ours:
        raise NutbridgeError(f"nutbridge drives no [{name}]; {suggest(name, ours)}")
    if not ours:
        _leave_the_primary(nut, consent)
        return
    if not name and len(ours) > 1:
        raise NutbridgeError(f"give --name, one of: {', '.join(ours)}")
    name = name or ours[0]
    if not consent.dry_run:
        services.refuse_unless_calm(name)
    changes = proposal.for_a_removal(plan, name)
    if offering.offer(changes, plan.notes, consent, LastRun(nut).keep):
        services.drop(name)
        click.echo(f"Removed [{name}], so it protects this host no more. The old files are *.bak.")


def _leave_the_primary(nut: Installation, consent: Consent) -> None:
    if primary := sole_primary(nut):
        joining.leave(primary, consent)
        return
    click.echo("Nothing to remove: ups.conf has no 'driver = nutbridge'.")
    for each in nut.joined():
        click.echo(f"To leave another host's UPS, add: --join {each.target}")


def _undo(consent: Consent) -> None:
    nut = Installation()
    last_run, services = LastRun(nut), Services(nut)
    if not (changes := last_run.undoing()):
        click.echo("Nothing to undo: no run of setup is on record.")
        return
    ours = our_sections(nut.sections("ups.conf"))
    running = [name for name in ours if services.is_running(name)]
    if not consent.dry_run:
        for name in running:
            services.refuse_unless_calm(name)
    if not offering.offer(changes, [], consent, lambda changes: None):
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
