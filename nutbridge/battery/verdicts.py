"""What one test, or the first seconds of an outage, say of the battery. Pure."""

from typing import NamedTuple

from nutbridge.battery.curve import Point
from nutbridge.battery.first_guess import lowest_top_at
from nutbridge.battery.model import LEAD_ACID, USUAL_LOAD
from nutbridge.battery.record import TEST, Discharge

QUICK_SECONDS = 30  # no sound battery goes low so soon, under any load that its UPS is rated for
_LOW_CHARGE = 0.15  # a share; the record is saved by then, even if the host dies next
_LEAST_TEST_SECONDS = 4  # a Sentry's test is the shortest, at 6 s, and is seen a poll or two short
_FALSE_WARNING_SECONDS = 300  # a battery that holds this long was not low as it began
_FOLLOWS_AT_ONCE_SECONDS = 30  # the start of a discharge is known to a poll or two


class Verdict(NamedTuple):
    text: str  # for ups.test.result
    has_passed: bool | None  # None if the test showed nothing


def seconds_until_low(each: Discharge) -> float | None:
    """By the UPS's warning or by the voltage, since a unit may die, or end a test, without one."""

    def is_low(point: Point) -> bool:
        load = USUAL_LOAD if each.load is None else max(point.load, each.load_on_mains or 0)
        return LEAD_ACID.charge_at(point.volts, lowest_top_at(load)) <= _LOW_CHARGE

    by_voltage = next((p.seconds for p in each.curve if each.cells and is_low(p)), None)
    return min((found for found in (each.low_after, by_voltage) if found is not None), default=None)


def failed_quickly(each: Discharge) -> bool:
    low_after = seconds_until_low(each) if each.charged else None
    if low_after is None or low_after > QUICK_SECONDS:
        return False
    return each.kind == TEST or each.seconds < _FALSE_WARNING_SECONDS


def judge_test(test: Discharge, next_one: Discharge | None = None) -> Verdict:
    if test.ended:
        return judge_ended_test(test)
    if next_one and next_one.start - test.start < test.seconds + _FOLLOWS_AT_ONCE_SECONDS:
        reason = (
            "the battery had to take the load" if next_one.kind != TEST else "it was broken off"
        )
        return Verdict(f"Aborted: {reason}", None)
    return Verdict("Unknown: the driver did not see the test end", None)


def judge_ended_test(test: Discharge) -> Verdict:
    low_after = seconds_until_low(test)
    load = "" if test.load is None else f" at {test.load:.0f}% load"
    if failed_quickly(test):
        return Verdict(
            f"Done and failed: a charged battery went low after {low_after:.0f} s", False
        )
    if low_after is None and test.seconds < _LEAST_TEST_SECONDS:
        text = f"the test was stopped after {test.seconds:.0f} s, as a unit does at low battery"
        return Verdict(f"Aborted: {text}", None)
    if low_after is None:
        text = f"the battery held {test.seconds:.0f} s{load} and did not go low"
        return Verdict(f"Done and passed: {text}", True)
    if not test.charged:
        text = "the battery went low, but was not charged beforehand, for all that the driver saw"
        return Verdict(f"Done, with no verdict: {text}", None)
    text = f"the battery held {low_after:.0f} s{load} until it went low"
    return Verdict(f"Done and passed: {text}", True)
