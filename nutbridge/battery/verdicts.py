"""What one test, or the first seconds of an outage, say of the battery. Pure."""

from typing import NamedTuple

from nutbridge.battery.curve import Point
from nutbridge.battery.first_guess import lowest_top_at
from nutbridge.battery.model import LEAD_ACID, USUAL_LOAD
from nutbridge.battery.record import TEST, Discharge

QUICK_SECONDS = 30  # no sound battery goes low so soon, under any load that its UPS is rated for
_LOW_CHARGE = 0.15  # a share; the record is saved by then, even if the host dies next
# Tests are seen a poll or two short. A Sentry's takes 6 s, and the others' 10 s.
_LEAST_TEST_SECONDS, _WHOLE_TEST_SECONDS = 1.5, 8
_FALSE_WARNING_SECONDS = 300  # a battery that holds this long was not low as it began
_FOLLOWS_AT_ONCE_SECONDS = 30  # the start of a discharge is known to a poll or two


class Verdict(NamedTuple):
    """The result of a battery test, as ups.test.result gives it."""

    text: str  # for ups.test.result
    has_passed: bool | None  # None if the test showed nothing


def _charge_at_most(each: Discharge, point: Point) -> float:
    if not each.cells:
        return 1
    load = USUAL_LOAD if each.load is None else max(point.load, each.load_on_mains or 0)
    return LEAD_ACID.charge_at(point.volts, lowest_top_at(load))


def _was_cut_short(test: Discharge) -> bool:
    was_sinking = any(_charge_at_most(test, point) < 1 for point in test.curve)
    return test.seconds < (_WHOLE_TEST_SECONDS if was_sinking else _LEAST_TEST_SECONDS)


def seconds_until_low(each: Discharge) -> float | None:
    """By the UPS's warning or by the voltage, since a unit may die, or end a test, without one."""
    times = [each.low_after, _seconds_until_low_voltage(each)]
    return min((seconds for seconds in times if seconds is not None), default=None)


def _seconds_until_low_voltage(each: Discharge) -> float | None:
    has_recovered = all(_charge_at_most(each, point) == 1 for point in each.curve[-2:])
    if has_recovered:
        return None
    for point in each.curve:
        if _charge_at_most(each, point) <= _LOW_CHARGE:
            return point.seconds
    return None


def failed_quickly(each: Discharge) -> bool:
    return each.charged and went_low_quickly(each)


def went_low_quickly(each: Discharge) -> bool:
    low_after = seconds_until_low(each)
    if low_after is None or low_after > QUICK_SECONDS:
        return False
    return each.kind == TEST or each.seconds < _FALSE_WARNING_SECONDS


def judge_test(test: Discharge, next_one: Discharge | None = None) -> Verdict:
    if test.ended:
        return judge_ended_test(test)
    if next_one and next_one.start - test.start < test.seconds + _FOLLOWS_AT_ONCE_SECONDS:
        if next_one.kind == TEST:
            return Verdict("Aborted: it was broken off", None)
        return Verdict("Aborted: the battery had to take the load", None)
    return Verdict("Unknown: the driver did not see the test end", None)


def judge_ended_test(test: Discharge) -> Verdict:
    low_after = seconds_until_low(test)
    load = "" if test.load is None else f" at {test.load:.0f}% load"
    if failed_quickly(test):
        text = f"a charged battery went low after {low_after:.0f} s"
        return Verdict(f"Done and failed: {text}", False)
    if low_after is None and _was_cut_short(test):
        text = f"the test ended after {test.seconds:.0f} s, too soon to show that the battery holds"
        return Verdict(f"Aborted: {text}", None)
    if low_after is None:
        text = f"the battery held {test.seconds:.0f} s{load} and did not go low"
        return Verdict(f"Done and passed: {text}", True)
    if not test.charged:
        text = "the battery went low, but was not charged beforehand, for all that the driver saw"
        return Verdict(f"Done, with no verdict: {text}", None)
    text = f"the battery held {low_after:.0f} s{load} until it went low"
    return Verdict(f"Done and passed: {text}", True)
