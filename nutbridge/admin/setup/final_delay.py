"""Making this host wait for the slowest of the others, and making the battery last for that."""

import math
from typing import NamedTuple

from nutbridge.admin.doctor import primary, time_budget
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.doctor.shutdown_command import sleep_seconds
from nutbridge.admin.doctor.time_budget import Budget
from nutbridge.admin.room import host_list
from nutbridge.admin.room.host_list import Host
from nutbridge.admin.setup import survey
from nutbridge.admin.setup.plan import Standalone
from nutbridge.config.source import our_sections
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import number
from nutbridge.state.thresholds import HOLD_SECONDS

# Near the end, an estimated runtime may be this much too long; see docs/battery.md.
_ESTIMATE_FACTOR, _ESTIMATE_SECONDS = 1.25, 90
_LEAST_RIDE_SECONDS = 60  # of an outage that should halt nobody
_USUAL_RUNTIME_SECONDS = 300  # taken for granted of a battery that has not been measured
_LONGEST_OFFDELAY_SECONDS = 540  # which every protocol can express


class BatteryTooShort(NutbridgeError):
    """A wait that the battery does not last through would endanger this host too."""


class _Ups(NamedTuple):
    """One of this host's UPSes, and the slowest of the other hosts on it."""

    outlook: Outlook
    slowest: Host | None

    @property
    def name(self) -> str:
        return self.outlook.config.name


def wait_for_the_hosts(plan: Standalone) -> None:
    """Raises BatteryTooShort, with nothing edited, if that cannot be arranged."""
    hosts = host_list.read(plan.nut)
    if not hosts:
        return
    with plan.as_if_written():
        upses = _upses(plan, hosts)
        longer_by = _greatest_shortfall(plan, upses)
        delay = plan.nut.upsmon_number("FINALDELAY") + longer_by
        # The delay is the whole host's, so every UPS that feeds it has to last through it.
        budgets = [
            (each, Budget(plan.nut, each.outlook, each.slowest, final_delay=delay))
            for each in upses
            if each.slowest or plan.watching.feeds_the_host(each.name)
        ]
    limits = [_runtime_limit(ups, budget) for ups, budget in budgets]
    if longer_by:
        plan.edits["upsmon.conf"].set_directive("FINALDELAY", str(delay))
        plan.notes.append(
            f"In an outage, this host will wait {delay} s before its own halt, so that the others "
            "have finished before the power is cut."
        )
    for (ups, budget), limit in zip(budgets, limits, strict=True):
        if limit:
            _halt_sooner(plan, ups, budget, limit)
        if longer_by:
            _lengthen_offdelay(plan, ups, budget)


def _upses(plan: Standalone, hosts: list[Host]) -> list[_Ups]:
    upses = []
    for name in our_sections(plan.sections):
        if outlook := survey.outlook_of(name):
            upses.append(_Ups(outlook, primary.slowest_on(plan.nut, hosts, name)))
    return upses


def _greatest_shortfall(plan: Standalone, upses: list[_Ups]) -> int:
    """The seconds by which a power cut may now come before some host has finished."""
    shortfalls = [
        primary.seconds_short(plan.nut, each.outlook, each.slowest)
        for each in upses
        if each.slowest
    ]
    return math.ceil(max(shortfalls, default=0))


def _runtime_limit(ups: _Ups, budget: Budget) -> int | None:
    """The halt_below_runtime to write, if any."""
    if budget.is_enough_in_any_outage:
        return None
    seconds = budget.needed * _ESTIMATE_FACTOR + _ESTIMATE_SECONDS + 2 * HOLD_SECONDS
    limit = math.ceil(seconds / 10) * 10
    problem = _why_not_unasked(ups, budget, limit)
    if not problem:
        return limit
    if budget.is_enough:
        return None  # a timer leaves enough, at least of a full battery
    raise BatteryTooShort(problem)


def _why_not_unasked(ups: _Ups, budget: Budget, limit: int) -> str | None:
    """Why setup should not write that limit unless the owner asks for it."""
    variables = ups.outlook.variables
    need = f"the hosts need {budget.needed:.0f} s of it to halt"
    if budget.full and budget.full < limit + _LEAST_RIDE_SECONDS:
        short = f"the battery is too short: {need}, and it lasts {budget.full:.0f} s"
        if budget.needed + 2 * HOLD_SECONDS > budget.full:
            return f"{short}; no halt_ option would do, so lighten the load or speed up the halts"
        return f"{short}. If even a short outage may halt them, {_would_do(ups, limit)}"
    if not time_budget.can_tell_the_runtime(variables):
        return (
            f"this UPS gives nothing to judge its battery by, and {need}; set "
            "default.battery.voltage.nominal in ups.conf, so that halt_below_runtime can work"
        )
    at_least = max(number(variables, "battery.runtime") or 0, _USUAL_RUNTIME_SECONDS)
    if not budget.full and budget.needed > at_least:
        return (
            f"the battery may be too short: {need}, and its runtime is not known. If it lasts that "
            f"long, {_would_do(ups, limit)}"
        )
    return None


def _would_do(ups: _Ups, limit: int) -> str:
    command = f"sudo nutbridge setup --name {ups.name} --halt-below-runtime {limit}"
    return f"halt_below_runtime = {limit} would do, so run '{command}'"


def _halt_sooner(plan: Standalone, ups: _Ups, budget: Budget, limit: int) -> None:
    plan.set_options(ups.name, halt_below_runtime=str(limit))
    plan.notes.append(
        f"The hosts need up to {budget.needed:.0f} s of battery to halt, which is more than the "
        f"UPS's own warning is known to leave. So they begin when {limit} s are left."
    )
    if not budget.full:
        plan.notes.append(f"{time_budget.UNMEASURED}.")


def _lengthen_offdelay(plan: Standalone, ups: _Ups, budget: Budget) -> None:
    """A cut that is ordered by upscmd counts down while this host still waits."""
    if not ups.outlook.offdelay or ups.outlook.offdelay >= budget.needed:
        return
    seconds = math.ceil(budget.needed / 60) * 60
    fits_the_battery = not budget.full or budget.needed + seconds <= budget.full
    reboots_after = sleep_seconds((plan.shell_value("POWEROFF_WAIT") or "").split()) or math.inf
    if fits_the_battery and seconds <= _LONGEST_OFFDELAY_SECONDS and seconds < reboots_after:
        plan.set_options(ups.name, offdelay=str(seconds))
