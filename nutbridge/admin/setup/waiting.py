"""Making this host wait for the slowest of the others, and making the battery last for that."""

import math

from nutbridge import logs
from nutbridge.admin.doctor import room, time_budget
from nutbridge.admin.doctor.section import Section
from nutbridge.admin.doctor.time_budget import Budget
from nutbridge.admin.room import host_list
from nutbridge.admin.room.host_list import Host
from nutbridge.admin.setup import coming_back
from nutbridge.admin.setup.plan import Standalone
from nutbridge.config.source import Source, our_sections
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import number
from nutbridge.state.thresholds import HOLD_SECONDS

# Near the end, an estimated runtime may be this much too long; see docs/battery.md.
_ESTIMATE_FACTOR, _ESTIMATE_SECONDS = 1.25, 90
_LEAST_RIDE_SECONDS = 60  # of an outage that should halt nobody
_USUAL_RUNTIME = 300  # taken for granted of a battery that has not been measured


def wait_for_the_hosts(plan: Standalone, keeps_runtime_limit: bool = False) -> list[str]:
    """Returns what could not be arranged, and why."""
    hosts, problems = host_list.read(plan.nut), []
    for name in our_sections(plan.sections):
        slowest, section = host_list.slowest(hosts, name), _as_planned(plan, name)
        if slowest and section:
            problem = _wait_for(plan, section, slowest, keeps_runtime_limit)
            problems += [problem] if problem else []
    return problems


def come_back_without_a_cut(plan: Standalone, name: str) -> None:
    section = _as_planned(plan, name)
    if section and section.cannot_cut:
        coming_back.arrange(plan, time_budget.full_runtime(section.variables))


def _as_planned(plan: Standalone, name: str) -> Section | None:
    """None for a section with a mistake, which doctor reports."""
    try:
        with plan.as_if_written(), logs.collected_warnings():
            return Section(plan.nut, Source(name).load(), live=True)
    except NutbridgeError:
        return None


def _wait_for(plan: Standalone, section: Section, host: Host, keeps_limit: bool) -> str | None:
    """A wait that the battery does not last through would endanger this host too."""
    upsmon = plan.edits["upsmon.conf"]
    before = upsmon.text
    with plan.as_if_written():
        delay = plan.nut.upsmon_number("FINALDELAY", 5)
        wanted = delay + math.ceil(room.seconds_short(plan.nut, section, host))
    if wanted > delay:
        upsmon.set_directive("FINALDELAY", str(wanted))
    with plan.as_if_written():
        budget = time_budget.of_section(plan.nut, section, host)
    if not budget.is_enough:
        limit = _runtime_limit(budget)
        if problem := _why_no_limit(section, budget, host, limit, keeps_limit):
            upsmon.text = before
            return problem
        plan.set_options(section.config.name, halt_below_runtime=str(limit))
        plan.notes.append(
            f"The hosts need up to {budget.needed:.0f} s of battery to halt, which is more than "
            f"the UPS's own warning is known to leave. So they begin when {limit} s are left."
        )
    if wanted > delay:
        plan.notes.append(
            f"In an outage, this host will wait {wanted} s before its own halt, so that "
            f"{host.name} has finished before the power is cut."
        )
    return None


def _runtime_limit(budget: Budget) -> int:
    seconds = budget.needed * _ESTIMATE_FACTOR + _ESTIMATE_SECONDS + 2 * HOLD_SECONDS
    return math.ceil(seconds / 10) * 10


def _why_no_limit(
    section: Section, budget: Budget, host: Host, limit: int, keeps_limit: bool
) -> str | None:
    need = f"with {host.name}, the hosts need {budget.needed:.0f} s of battery to halt"
    if budget.full and budget.full < limit + _LEAST_RIDE_SECONDS:
        short = f"the battery is too short: {need}, and it lasts {budget.full:.0f} s"
        seconds = math.floor(budget.full / _ESTIMATE_FACTOR - budget.needed)
        if seconds > 0:
            return f"{short}; {_would_do(section, 'halt_after', seconds)}"
        return f"{short}; no halt_ option would do, so lighten the load or speed up that halt"
    if not time_budget.can_tell_the_runtime(section.variables):
        return (
            f"{need}, and this UPS gives nothing to judge its runtime by; set "
            "default.battery.voltage.nominal in ups.conf, so that halt_below_runtime can work"
        )
    would_do = _would_do(section, "halt_below_runtime", limit)
    if keeps_limit:
        return f"that leaves the battery too short: {need}; {would_do}"
    at_least = max(number(section.variables, "battery.runtime") or 0, _USUAL_RUNTIME)
    if not budget.full and budget.needed > at_least:
        return (
            f"the battery may be too short: {need}, and its runtime is not known. If it lasts that "
            f"long, {would_do}"
        )
    return None


def _would_do(section: Section, option: str, seconds: int) -> str:
    command = f"sudo nutbridge setup --name {section.config.name} --{option.replace('_', '-')}"
    return f"{option} = {seconds} would do, so run '{command} {seconds}'"
