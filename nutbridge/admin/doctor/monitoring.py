"""Whether upsmon watches this host's UPSes, and whether their failing makes it halt."""

import os
from contextlib import suppress

from nutbridge.admin import processes, programs, releases, upsd, upssched
from nutbridge.admin.doctor import primary
from nutbridge.admin.doctor.finding import (
    RUN_SETUP,
    Finding,
    Findings,
    failure,
    fine,
    warning,
)
from nutbridge.admin.installation import Installation, Monitored, is_this_host
from nutbridge.admin.supplies import Supplies
from nutbridge.config.source import our_sections
from nutbridge.errors import NutbridgeError
from nutbridge.nut import conf, paths

REDUNDANT = "NUTBRIDGE_REDUNDANT"
_RESTART = "systemctl restart nut-monitor"


def watching(nut: Installation, name: str, live: bool) -> Findings:
    heeded = Supplies.read(nut).values
    entries = [each for each in nut.monitored(name) if each in heeded]
    entry = next((each for each in entries if each.is_primary), None)
    if entry is None:
        fix = "end its MONITOR line with 'primary'" if entries else RUN_SETUP
        yield failure(f"no primary upsmon watches {name}, so none cuts its power", fix)
    elif obstacle := _why_it_cannot_log_in(nut, entry):
        yield obstacle
    elif live and not _is_logged_in(nut, entry):
        yield failure("upsmon is not logged in", f"start it: {_RESTART}")
    elif live:
        yield fine("a primary upsmon is logged in")


def _why_it_cannot_log_in(nut: Installation, entry: Monitored) -> Finding | None:
    """As primary, by what the files say."""
    its_role = conf.value(nut.sections("upsd.users").get(entry.user, []), "upsmon") or ""
    if nut.primary_password(entry.user) != entry.password:
        return failure(
            f"upsd.users does not let '{entry.user}' log in as primary",
            "give that user upsmon.conf's password, and the line 'upsmon primary'",
        )
    if "primary" in (entry.role.lower(), its_role.lower()) and not _knows_primary():
        return failure(
            "this NUT reads 'primary' as a secondary, which never cuts the power",
            "write 'master' in upsmon.conf and upsd.users",
        )
    if not nut.reaches_upsd(entry.target):
        return failure(
            f"upsmon asks {entry.target}, where upsd.conf does not listen",
            f"add 'LISTEN {entry.target.host} {entry.target.port}' to upsd.conf",
        )
    if _demands_tls(nut) and not _has_a_certificate(nut):
        return failure(
            "upsmon insists on TLS, and upsd has no certificate of the kind that it takes",
            "remove FORCESSL and CERTVERIFY",
        )
    return None


def _is_logged_in(nut: Installation, entry: Monitored) -> bool:
    """A container's upsmon may have this host's address. A private NUT's may be anywhere."""
    has_a_login = any(map(is_this_host, upsd.clients(entry.target)))
    return has_a_login and (nut.is_private or bool(processes.upsmons_reading(nut.folder)))


def _knows_primary() -> bool:
    version = programs.nut_version()
    return version is None or version >= releases.KNOWS_PRIMARY


def _demands_tls(nut: Installation) -> bool:
    return any(nut.upsmon_number(key) for key in ("FORCESSL", "CERTVERIFY"))


def _has_a_certificate(nut: Installation) -> bool:
    keys = ("CERTPATH", "CERTIDENT") if programs.upsd_uses_nss() else ("CERTFILE",)
    return all(nut.value("upsd.conf", key) for key in keys)


def listening(nut: Installation) -> Findings:
    """A released name."""
    yield from primary.listen_lines(nut)


def supplies(nut: Installation, names: list[str], live: bool) -> Findings:
    """`names` are sections, and other hosts' UPSes as UPS@HOST."""
    if not any(map(nut.monitored, names)):
        return
    found = Supplies.read(nut)
    dead = [each for each, value in found.values.items() if value and _is_dead(nut, each, live)]
    if fault := _fault_in_the_sum(found):
        yield fault
    elif dead:
        yield _counted_though_dead(found, dead)
    else:
        yield _which_upses_halt(nut, names, found)


def _fault_in_the_sum(found: Supplies) -> Finding | None:
    needed, total = found.needed, found.total
    if needed <= 0 or not total:
        return failure(
            f"upsmon reads MINSUPPLIES as {needed} and the power values as {total} in all, so it "
            "never halts this host",
            "make both 1 in upsmon.conf, in digits and with no '='",
        )
    if not found.upsmon_starts:
        return failure(
            f"MINSUPPLIES is {needed} and the MONITOR lines give {total}, so upsmon will not start",
            f"write MINSUPPLIES {total} in upsmon.conf",
        )
    return None


def _counted_though_dead(found: Supplies, dead: list[Monitored]) -> Finding:
    listed = ", ".join(str(each.target) for each in dead)
    text = f"upsmon counts {listed} as healthy for ever, though it has no data"
    fix = f"remove that MONITOR line, or {RUN_SETUP}"
    if found.of(dead) >= found.needed:
        return failure(f"{text}, so it never halts this host", fix)
    return warning(text, fix)


def _which_upses_halt(nut: Installation, names: list[str], found: Supplies) -> Finding:
    sections = nut.sections("ups.conf")
    values = {name: found.of(nut.monitored(name)) for name in (*our_sections(sections), *names)}
    feeding = [name for name in names if values[name]]
    spared = [name for name in feeding if not found.halts_without(values[name])]
    undeclared = [name for name in spared if not _is_called_redundant(nut, name)]
    if not any(values.values()):
        return warning(
            "by its power values, this host is fed only by UPSes that doctor does not examine",
            "in upsmon.conf, give the power value 1 to the UPS that feeds it",
        )
    if undeclared:
        return warning(
            f"upsmon does not halt when {' or '.join(undeclared)} alone runs empty",
            "if another UPS feeds this host too, run setup for each with --redundant; if "
            "not, give the others the power value 0 in upsmon.conf, or raise MINSUPPLIES",
        )
    if spared:
        if found.needed == 1:
            return fine("upsmon halts this host once all the UPSes that feed it have run low")
        return fine(f"upsmon halts this host once it is left with under {found.needed} supplies")
    if feeding:
        return fine(f"upsmon halts this host when {' or '.join(feeding)} runs low")
    return fine(f"upsmon only watches {' and '.join(names)}, which does not feed this host")


def _is_called_redundant(nut: Installation, name: str) -> bool:
    """Another host's UPS has no section, so nut.conf speaks for it, or its partner's section."""
    sections = nut.sections("ups.conf")
    if name in sections:
        return any(line.words[0].lower() == "redundant" for line in sections[name])
    partners = (_is_called_redundant(nut, each) for each in our_sections(sections))
    return nut.value("nut.conf", REDUNDANT) == "true" or any(partners)


def _is_dead(nut: Installation, entry: Monitored, live: bool) -> bool:
    """Whether this MONITOR line gets no data, and no other check says so."""
    if nut.is_joined(entry):  # it has checks of its own
        return False
    sections = {name.lower(): lines for name, lines in nut.sections("ups.conf").items()}
    section = sections.get(entry.target.ups.lower())
    asks_our_upsd = nut.reaches_upsd(entry.target)
    if section is None and asks_our_upsd:
        return True
    if section is not None and not asks_our_upsd:
        return len(nut.monitored(entry.target.ups)) > 1  # `watching` reports a lone line
    is_ours = conf.value(section or [], "driver") == paths.DRIVER
    if not live or is_ours:  # ours has checks of its own
        return False
    with suppress(NutbridgeError):
        return not upsd.variables(entry.target)
    return True


def reloaded(nut: Installation) -> Findings:
    """upsmon cannot be asked what it has loaded."""
    with suppress(OSError):
        started = os.stat(paths.system_layout().pids / "upsmon.pid").st_mtime
        if not nut.is_private and os.stat(nut.folder / "upsmon.conf").st_mtime > started:
            yield warning("upsmon.conf has changed since upsmon started", _RESTART)


def timers(nut: Installation, name: str) -> Findings:
    for each in upssched.reactions(nut, name):
        if each.bypasses_upsmon:
            yield warning(
                f"{each.program} may halt this host behind upsmon's back, so that no other host is "
                "told, no power is cut, and it stays off",
                "have it run 'upsmon -c fsd' instead",
            )
        elif each.may_halt and each.outlives_the_outage:
            yield warning(
                f"nothing cancels upssched's timer of {each.seconds} s when the mains returns, so "
                "even a short outage may halt this host",
                upssched.CANCEL_ON_MAINS,
            )
