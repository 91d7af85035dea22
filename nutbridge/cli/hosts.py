"""`nutbridge hosts`."""

import json

import click

from nutbridge.admin.doctor import primary
from nutbridge.admin.installation import Installation
from nutbridge.admin.room import host_list, roll_call
from nutbridge.admin.room.host_list import MAX_SECONDS, USUAL_SECONDS, Host
from nutbridge.admin.room.roll_call import Attendance, RollCall
from nutbridge.admin.services import Services
from nutbridge.admin.setup.final_delay import BatteryTooShort, wait_for_the_hosts
from nutbridge.admin.setup.judging import refuse_if_harmful
from nutbridge.admin.setup.last_run import LastRun
from nutbridge.admin.setup.list_edit import ListEdit
from nutbridge.admin.setup.plan import Standalone
from nutbridge.cli import offering
from nutbridge.config.source import our_sections
from nutbridge.errors import NutbridgeError, suggest
from nutbridge.logs import log
from nutbridge.text import one_line

_WHICH_UPS = click.option("--name", "ups", help="The UPS that feeds it, if there are several.")


@click.group(invoke_without_command=True)
@click.option("--json", "as_json", is_flag=True, help="Print the same as JSON.")
@click.pass_context
def hosts(context: click.Context, /, as_json: bool) -> None:
    """Show the other hosts that should be logged in to upsd, beside those that are."""
    if context.invoked_subcommand:
        return
    nut = Installation()
    upses, listed = _upses(nut, None), host_list.read(nut)
    for finding in primary.list_of_hosts(nut):
        log.warning("%s; %s", finding.text, finding.fix)
    found = roll_call.take(nut, upses, listed)
    if as_json:
        click.echo(json.dumps(_as_json(found)))
    elif found.listed or found.unlisted:
        _print_table(found)
    else:
        click.echo("No other host is listed or logged in. 'sudo nutbridge setup --serve' begins.")


def _upses(nut: Installation, only: str | None) -> list[str]:
    ours = our_sections(nut.sections("ups.conf"))
    if not ours:
        raise NutbridgeError("nutbridge drives no UPS here; run this on the host with the cable")
    if only and only not in ours:
        raise NutbridgeError(f"nutbridge drives no [{only}]; {suggest(only, ours)}")
    return [only] if only else ours


def _as_json(found: RollCall) -> dict[str, object]:
    listed = [
        {
            "host": host.name,
            "halts_in": host.halts_in,
            "ups": login.ups if login else host.ups,
            "addresses": addresses,
            "logged_in": login is not None,
        }
        for host, addresses, login in found.listed
    ]
    return {"hosts": listed, "unlisted": [each._asdict() for each in found.unlisted]}


def _state(attendance: Attendance) -> str:
    if attendance.login:
        return f"logged in to {attendance.login.ups} from {attendance.login.address}"
    return "NOT LOGGED IN" if attendance.addresses else "NO ADDRESS is found for this name"


def _print_table(found: RollCall) -> None:
    rows = [("Host", "Halts in", "State")]
    rows += [(each.host.name, f"{each.host.halts_in} s", _state(each)) for each in found.listed]
    rows += [
        (each.address, "", f"NOT LISTED, but logged in to {each.ups}") for each in found.unlisted
    ]
    width = max(len(name) for name, _, _ in rows)
    for name, seconds, state in rows:
        click.echo(one_line(f"{name:{width}}  {seconds:>8}  {state}"))
    click.echo(f"\n{found.summary}.")


@hosts.command()
@click.argument("names", metavar="[HOST]...", nargs=-1)
@click.option(
    "--halts-in",
    type=click.IntRange(1, MAX_SECONDS),
    metavar="SECONDS",
    help=f"From the start of its halt until it is off ({USUAL_SECONDS}, for a new host).",
)
@click.option("--logged-in", is_flag=True, help="Add all that are logged in and not listed.")
@_WHICH_UPS
@click.option("--yes", "-y", is_flag=True, help="Change NUT's files without asking.")
def add(
    names: tuple[str, ...], halts_in: int | None, logged_in: bool, ups: str | None, yes: bool
) -> None:
    """List hosts by name or address, and have this host wait for the slowest."""
    if not (names or logged_in):
        raise click.UsageError("give a HOST, or --logged-in")
    nut = Installation()
    upses, edit = _upses(nut, ups), ListEdit(nut)
    named = [host_list.checked_name(each) for each in names]
    if logged_in:
        named += [each.address for each in roll_call.take(nut, upses, edit.hosts).unlisted]
    added = [edit.entry(name, halts_in, ups) for name in dict.fromkeys(named)]
    edit.put(added)
    for host in added:
        click.echo(f"{host.name} is listed, and is taken to halt in {host.halts_in} s.")
    if not added:
        click.echo("No host is logged in that is not listed.")
    _warn_of_the_absent(nut, upses, edit.hosts, added)
    try:
        _wait_for_them(nut, yes)
    except BatteryTooShort as error:
        text = f"this host does not wait for the others, since {error}"
        if yes:  # a script must not take this for success
            raise NutbridgeError(text) from None
        log.warning("%s", text)


def _warn_of_the_absent(
    nut: Installation, upses: list[str], listed: list[Host], added: list[Host]
) -> None:
    try:
        found = roll_call.take(nut, upses, listed)
    except NutbridgeError as error:
        log.warning("%s", error)
        return
    for host, addresses, _ in found.missing:
        if host in added and not addresses:
            log.warning("no address is found for %s; list its IP address instead", host.name)
        elif host in added:
            log.warning("%s is not logged in from %s yet", host.name, " or ".join(addresses))


def _wait_for_them(nut: Installation, yes: bool) -> None:
    plan, services = Standalone(nut), Services(nut)
    wait_for_the_hosts(plan)
    if not (changes := plan.edited()):
        return
    click.echo("\nThe list is saved. For these hosts, NUT's files need this:\n")
    offering.show(changes, [*plan.notes, *refuse_if_harmful(nut, changes)])
    if not (yes or offering.agrees("Make these changes?")):
        click.echo("\nOnly the list has changed. For the rest: sudo nutbridge setup --start")
        return
    names = our_sections(plan.sections)
    for name in names:
        services.refuse_unless_calm(name)
    offering.apply(changes, LastRun(nut).keep)
    for name in names:
        services.refresh_driver(name)
    services.refresh_upsmon()
    click.echo("Done. To check the result: sudo nutbridge doctor")


@hosts.command()
@click.argument("names", metavar="HOST...", nargs=-1, required=True)
@_WHICH_UPS
def remove(names: tuple[str, ...], ups: str | None) -> None:
    """Take hosts off the list. FINALDELAY and the halt_ options stay as they are."""
    checked = [host_list.checked_name(each) for each in names]
    ListEdit(Installation()).remove(checked, ups)
    click.echo(f"Removed {', '.join(checked)} from the list.")
