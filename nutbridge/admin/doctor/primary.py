"""On the host with the cable: whether the others will hear of an outage, and finish in time."""

from nutbridge.admin import upssched
from nutbridge.admin.doctor import shutdown_command
from nutbridge.admin.doctor.finding import (
    RUN_SETUP,
    Finding,
    Findings,
    failure,
    fine,
    note,
    warning,
)
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.installation import Installation, is_this_host
from nutbridge.admin.room import host_list, listening, roll_call
from nutbridge.admin.room.host_list import Host
from nutbridge.admin.room.roll_call import RollCall
from nutbridge.admin.supplies import Supplies
from nutbridge.config.source import our_sections
from nutbridge.errors import NutbridgeError

NETWORK_DOUBT = (
    "doctor cannot see whether the switch is on the UPS. If the network goes with the mains, a "
    "secondary never hears of the outage, and does not halt"
)
_SERVE = "run 'sudo nutbridge setup --serve --start'"
_RESTART = "restart upsd, whose reload ignores LISTEN: sudo nutbridge setup --start"
_SECONDARY_LAG_SECONDS = 10  # its POLLFREQALERT and FINALDELAY, if they are Debian's
_MOST_NAMED = 10


def listen_lines(nut: Installation) -> Findings:
    for address, _ in nut.listening():
        if not listening.may_be_down_at_boot(address):
            continue
        is_ours = is_this_host(address)
        named = address if is_ours else f"{address}, which is not known as this host's"
        if listening.stops_upsd_if_down(nut, address):
            yield warning(
                f"upsd.conf listens on {named}. If that is not up when upsd starts, upsd exits, "
                "and this host is unprotected too",
                "run 'sudo nutbridge setup --listen ADDRESS' with an IP address of this host",
            )
        elif not is_ours:
            yield warning(f"upsd.conf listens on {named}", "correct or remove that LISTEN line")
    if clashes := listening.clashing(nut):
        wildcard, address = clashes[0]
        yield warning(
            f"upsd.conf listens on {wildcard} and on {address}, and upsd can have only one, "
            "so it may exit or shut other hosts out",
            f"remove the line for {address}, or {_SERVE}",
        )


def listening_now(nut: Installation) -> Findings:
    if not nut.running_upsd():
        return
    for address in filter(is_this_host, listening.not_bound(nut)):
        if not listening.is_for_this_host_alone(address):
            yield warning(f"upsd does not serve {address}, though upsd.conf says so", _RESTART)
    for address in listening.bound_unasked(nut):
        yield warning(f"upsd still serves {address}, and will not after a reboot", _RESTART)


def list_of_hosts(nut: Installation) -> Findings:
    ours = our_sections(nut.sections("ups.conf"))
    for host in host_list.read(nut):
        if not any(map(host.is_on, ours)):
            yield warning(
                f"{host.name} is listed for [{host.ups}], which nutbridge does not drive",
                f"correct {host_list.path_of(nut)}",
            )


def attendance(nut: Installation, names: list[str]) -> Findings:
    try:
        found = roll_call.take(nut, names, host_list.read(nut))
    except NutbridgeError:
        return  # the checks of upsd and of the list say why
    for name in names:
        yield from _repeaters_with_no_data(nut, name)
    yield from _missing_hosts(nut, found)
    yield from _unexpected_logins(found)
    yield from _hosts_on_a_ups_that_is_only_watched(nut, found)
    if found.listed and not found.missing:
        yield fine(found.summary)
    if found.listed or found.unlisted:
        yield note(f"{NETWORK_DOUBT}. Nor can it see how long each really takes to halt")


def _repeaters_with_no_data(nut: Installation, name: str) -> Findings:
    for repeater in roll_call.repeaters(nut, name):
        if not roll_call.has_data(nut, repeater):
            yield warning(
                f"the repeater [{repeater}] has no data, so the hosts that watch it will not halt",
                f"start it: sudo upsdrvctl start {repeater}",
            )


def _missing_hosts(nut: Installation, found: RollCall) -> Findings:
    if nameless := [each.host.name for each in found.missing if not each.addresses]:
        yield warning(
            f"no address is found for {_some(nameless)}, so its login cannot be checked",
            "correct the name, or list its IP address instead",
        )
    if absent := [each.host.name for each in found.missing if each.addresses]:
        fix = (
            "run 'sudo nutbridge doctor' there; if it has left, 'sudo nutbridge hosts remove HOST'"
        )
        if not listening.serves_others(nut):
            fix = f"upsd.conf has no LISTEN line for the network; {_SERVE}"
        yield warning(f"not logged in, and so not protected: {_some(absent)}", fix)


def _unexpected_logins(found: RollCall) -> Findings:
    if found.unlisted:
        yield warning(
            "logged in but not listed, so that nothing waits for its halt: "
            + _some([each.address for each in found.unlisted]),
            "run 'sudo nutbridge hosts add --logged-in --halts-in SECONDS'",
        )
    if found.surplus:
        addresses = _some([each.address for each in found.surplus])
        yield note(f"more are logged in from {addresses} than are listed; give each its own name")


def _hosts_on_a_ups_that_is_only_watched(nut: Installation, found: RollCall) -> Findings:
    """A primary that halts tells the secondaries of all its UPSes to halt."""
    for name in sorted({each.login.ups for each in found.listed if each.login}):
        if _is_only_watched(nut, name):
            yield warning(
                f"whenever this host halts for another UPS, so do the hosts on {name}, and they "
                "then stay off",
                f"connect the cable of {name} to a host that it feeds",
            )


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def slowest_on(nut: Installation, hosts: list[Host], name: str) -> Host | None:
    """A host that is listed for no UPS is taken to be on those that feed this one."""
    feeds_this_host = not _is_only_watched(nut, name)
    on_it = [each for each in hosts if each.is_on(name) and (each.ups or feeds_this_host)]
    return max(on_it, key=lambda each: each.halts_in, default=None)


def _is_only_watched(nut: Installation, name: str) -> bool:
    entries = nut.monitored(name)
    return bool(entries) and not Supplies.read(nut).of(entries)


def seconds_short(nut: Installation, outlook: Outlook, host: Host) -> float:
    """The seconds by which the power cut may come before that host has finished."""
    if outlook.cannot_cut:
        return 0
    # A secondary logs out as its halt begins, and that is all that HOSTSYNC waits for.
    late_start = max(_SECONDARY_LAG_SECONDS - nut.upsmon_number("HOSTSYNC"), 0)
    before_the_cut = nut.upsmon_number("FINALDELAY") + shutdown_command.judge(nut).least_delay
    return max(late_start + host.halts_in - before_the_cut - outlook.sure_offdelay, 0)


def time_for(nut: Installation, outlook: Outlook, host: Host | None) -> Findings:
    if not host:
        return
    name = outlook.config.name
    verdict = _whether_it_finishes(nut, outlook, host)
    supplies, entries = Supplies.read(nut), nut.monitored(name)
    if entries and not supplies.halts_without(supplies.of(entries)):
        yield note(
            f"this host does not halt for {name} alone. The others then halt after their own "
            "HOSTSYNC, and nothing cuts their power, so give them --poweroff-wait"
        )
    if not outlook.cannot_cut and upssched.may_signal_during_the_halt(nut):
        yield warning(
            "upssched's timer may run out during FINALDELAY, and its signal then ends that wait",
            "add 'AT SHUTDOWN * CANCEL-TIMER' and its name to upssched.conf, and "
            "'NOTIFYFLAG SHUTDOWN SYSLOG+EXEC' to upsmon.conf",
        )
    yield verdict


def _whether_it_finishes(nut: Installation, outlook: Outlook, host: Host) -> Finding:
    needs = f"{host.name} needs {host.halts_in} s to halt"
    if outlook.cannot_cut:
        return fine(f"{needs}, and its power lasts until the battery is empty")
    short = seconds_short(nut, outlook, host)
    if not short:
        return fine(f"{needs}, and the power is not cut before that")
    if short <= outlook.offdelay - outlook.sure_offdelay:
        return warning(
            f"{needs}, and has that only by offdelay, which some units skip at low battery",
            RUN_SETUP,
        )
    return failure(f"{needs}, and its power may be cut {short:.0f} s too soon", RUN_SETUP)
