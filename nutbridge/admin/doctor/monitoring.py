"""Whether upsmon watches this host's UPSes, and whether their failing makes it halt."""

import os
from contextlib import suppress

from nutbridge.admin import programs, upsd
from nutbridge.admin.doctor.finding import RUN_SETUP, Findings, failure, fine, note, warning
from nutbridge.admin.installation import Installation, Monitored, is_this_host, whole_number
from nutbridge.errors import NutbridgeError
from nutbridge.nut import conf, paths

_RESTART = "systemctl restart nut-monitor"


def watching(nut: Installation, name: str, live: bool) -> Findings:
    entries = nut.monitored(name)
    entry = next((each for each in entries if each.is_primary), None)
    if entry is None:
        fix = "end its MONITOR line with 'primary'" if entries else RUN_SETUP
        yield failure(f"no primary upsmon watches {name}, so none cuts its power", fix)
        return
    its_role = conf.value(nut.sections("upsd.users").get(entry.user, []), "upsmon")
    if nut.primary_password(entry.user) != entry.password:
        yield failure(
            f"upsd.users does not let '{entry.user}' log in as primary",
            "give that user upsmon.conf's password, and the line 'upsmon primary'",
        )
    elif "primary" in (entry.role.lower(), its_role) and (programs.nut_version() or (3,)) < (2, 8):
        yield failure(
            "this NUT reads 'primary' as a secondary, which never cuts the power",
            "write 'master' in upsmon.conf and upsd.users",
        )
    elif not nut.reaches_upsd(entry.target):
        yield failure(
            f"upsmon asks {entry.target}, where upsd.conf does not listen",
            f"add 'LISTEN {entry.target.host} {entry.target.port}' to upsd.conf",
        )
    elif _demands_tls(nut) and not any(
        nut.value("upsd.conf", key) for key in ("CERTFILE", "CERTPATH")
    ):
        yield failure(
            "upsmon insists on TLS, and upsd has no certificate", "remove FORCESSL and CERTVERIFY"
        )
    elif live and not any(map(is_this_host, upsd.clients(entry.target))):
        yield failure("upsmon is not logged in", f"start it: {_RESTART}")
    elif live:
        yield fine("a primary upsmon is logged in")


def _demands_tls(nut: Installation) -> bool:
    return any(nut.upsmon_number(key, 0) for key in ("FORCESSL", "CERTVERIFY"))


def listening(nut: Installation) -> Findings:
    for address, _ in nut.listening():
        if address not in ("*", "0.0.0.0", "::") and not is_this_host(address):
            yield warning(
                f"upsd.conf listens on {address}, which is not known as this host's, "
                "so upsd may refuse to start",
                "correct or remove that LISTEN line",
            )


def supplies(nut: Installation, names: list[str], live: bool) -> Findings:
    """upsmon halts when the power values of the UPSes that are not critical sum to too little."""
    needed = nut.upsmon_number("MINSUPPLIES", 1)
    entries = {str(each.target): each for each in reversed(nut.monitored())}.values()
    values = {each: max(whole_number(each.supplies, 0), 0) for each in entries}
    dead = [each for each in values if values[each] and _is_dead(nut, each, live)]
    total, for_ever = sum(values.values()), sum(values[each] for each in dead)
    own = {name: sum(values.get(each, 0) for each in set(nut.monitored(name))) for name in names}
    if not any(map(nut.monitored, names)):
        return
    if needed <= 0 or not total:
        yield failure(
            "with MINSUPPLIES 0 or a power value of 0, upsmon never halts this host",
            "make both 1 in upsmon.conf, with no '='",
        )
    elif total < needed:
        yield failure(
            f"MINSUPPLIES is {needed} and the MONITOR lines give {total}, so upsmon will not start",
            f"write MINSUPPLIES {total} in upsmon.conf",
        )
    elif dead:
        report = failure if for_ever >= needed else warning
        yield report(
            f"upsmon counts {', '.join(str(each.target) for each in dead)} as healthy for ever, "
            f"though it has no data{', so it never halts this host' * (for_ever >= needed)}",
            f"remove that MONITOR line, or {RUN_SETUP}",
        )
    elif spared := [name for name, value in own.items() if total - value >= needed]:
        yield warning(
            f"upsmon does not halt when {' or '.join(spared)} alone runs empty: "
            f"{total - own[spared[0]]} of {total} supplies remain, and MINSUPPLIES is {needed}",
            "that is right only if another UPS feeds this host too; if not, give each UPS that "
            "does not feed it the power value 0, or remove its MONITOR line",
        )
    else:
        yield fine(f"upsmon halts when fewer than {needed} of {total} supplies have power")


def _is_dead(nut: Installation, entry: Monitored, live: bool) -> bool:
    """Another host's upsd is not asked."""
    if not is_this_host(entry.target.host):
        return False
    sections = {name.lower(): lines for name, lines in nut.sections("ups.conf").items()}
    lines = sections.get(entry.target.ups.lower())
    if nut.reaches_upsd(entry.target) and lines is None:
        return True
    if not live or conf.value(lines or [], "driver") == paths.DRIVER:  # it has checks of its own
        return False
    with suppress(NutbridgeError):
        return not upsd.variables(entry.target)
    return True


def reloaded(nut: Installation) -> Findings:
    """upsmon cannot be asked what it has loaded."""
    with suppress(OSError):
        started = os.stat(paths.system_layout().pids / "upsmon.pid").st_mtime
        if not nut.is_private and os.stat(nut.folder / "upsmon.conf").st_mtime > started:
            yield note(f"upsmon.conf has changed since upsmon started; if not reloaded: {_RESTART}")
