"""Whether a plan may be carried out: its files are examined before any of them is written."""

import re
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import NamedTuple

from nutbridge.admin.doctor import late_halt, shutdown_command
from nutbridge.admin.doctor.checks import examine_files
from nutbridge.admin.doctor.finding import Finding, Level
from nutbridge.admin.installation import UPSMON_MODES, Installation
from nutbridge.admin.setup.changes import Change, FileEdit
from nutbridge.admin.supplies import Supplies
from nutbridge.errors import NutbridgeError
from nutbridge.nut import conf


class _Protection(NamedTuple):
    """How well a set of NUT's files protects this host."""

    watched: set[str]  # the UPSes that upsmon has a line for, and that upsd can serve
    halting: set[str]  # those of them whose running empty halts this host
    failures: dict[str, Finding]  # by their text, less the line numbers, which edits shift
    doubts: list[Finding]  # of how the host is halted
    why_no_start: str | None


def refuse_if_harmful(
    nut: Installation,
    changes: list[Change],
    removed: str | None = None,
    spared: Collection[str] = (),
    is_redundant: bool = False,
) -> list[str]:
    """Returns the new doubts, for the owner to see before agreeing.

    The owner may ask that a section go, or that some UPSes, or each alone, halt nothing.
    """
    before = _protection(nut)
    with _as_if_made(changes):
        after = _protection(nut)
    gone = {removed.lower()} if removed else set()
    need_not_halt = before.halting if is_redundant else gone | {name.lower() for name in spared}
    if after.why_no_start:
        problem = after.why_no_start
    elif unwatched := before.watched - after.watched - gone:
        problem = f"upsmon would watch {min(unwatched)} no more"
    elif spared_anew := before.halting - after.halting - need_not_halt:
        problem = f"the host would no longer halt when {min(spared_anew)} runs empty"
    elif new := [each for key, each in after.failures.items() if key not in before.failures]:
        problem = "; ".join(filter(None, (new[0].text, new[0].fix)))
    else:
        return [f"{each.text}; {each.fix}." for each in after.doubts if each not in before.doubts]
    raise NutbridgeError(
        f"nothing was changed, since the result would not protect this host: {problem}"
    )


def _as_if_made(changes: list[Change]) -> AbstractContextManager[None]:
    return conf.as_if_written({e.path: e.data for e in changes if isinstance(e, FileEdit)})


def why_never_halting(
    nut: Installation, changes: list[Change], is_silent: Callable[[str], bool]
) -> str | None:
    """upsmon takes a UPS that it has never heard from for a healthy one."""
    with _as_if_made(changes):
        supplies = Supplies.read(nut)
        names = [name for name in nut.sections("ups.conf") if name]
        values = {name: supplies.of(nut.monitored(name)) for name in names}
    silent = [name for name, value in values.items() if value and is_silent(name)]
    if not silent or sum(values[name] for name in silent) < supplies.needed:
        return None
    return (
        f"the host would then rest on [{silent[0]}], whose UPS gives no data, and no outage would "
        "halt it"
    )


def _power_values_by_ups(nut: Installation, supplies: Supplies) -> dict[str, int]:
    """By a section's name, or by UPS@HOST. A line that no upsd can serve is left out."""
    sections = {name.lower() for name in nut.sections("ups.conf")}
    by_ups: dict[str, int] = {}
    for entry, value in supplies.values.items():
        name = entry.target.ups.lower()
        if nut.is_joined(entry):
            by_ups[str(entry.target).lower()] = value
        elif name in sections:
            by_ups[name] = by_ups.get(name, 0) + value
    return by_ups


def _protection(nut: Installation) -> _Protection:
    supplies = Supplies.read(nut)
    by_ups = _power_values_by_ups(nut, supplies)
    runs = nut.value("nut.conf", "MODE") in UPSMON_MODES
    halting = {name for name, value in by_ups.items() if runs and supplies.halts_without(value)}
    failures = {
        re.sub(r":\d+:", "", finding.text): finding
        for finding in examine_files(nut)
        if finding.level == Level.FAIL
    }
    of_the_halt = shutdown_command.judge(nut).finding, *late_halt.powerdown_flag(nut)
    doubts = [each for each in of_the_halt if each.level == Level.WARN]
    why_no_start = _why_no_start(supplies) if runs else None
    return _Protection(set(by_ups), halting, failures, doubts, why_no_start)


def _why_no_start(supplies: Supplies) -> str | None:
    if supplies.upsmon_starts:
        return None
    if not supplies.total:
        return "upsmon would not start, since no MONITOR line has a power value; make one of them 1"
    return (
        f"MINSUPPLIES is {supplies.needed} and the MONITOR lines would give {supplies.total}, so "
        f"upsmon would not start; write MINSUPPLIES {supplies.total} in upsmon.conf"
    )
