"""What one test, or the first seconds of an outage, say of the battery. Pure."""

from nutbridge.battery.model import END_VOLTS
from nutbridge.battery.record import TEST, Discharge

QUICK_SECONDS = 30  # no sound battery goes low so soon, under any load that its UPS is rated for
_FALSE_WARNING_SECONDS = 300  # a battery that holds this long was not low as it began
_FOLLOWS_AT_ONCE_SECONDS = 30  # the start of a discharge is known to a poll or two


def seconds_until_low(each: Discharge) -> float | None:
    """By the UPS's warning or, since a unit may die without one, by the voltage."""
    empty = [point.seconds for point in each.curve if each.cells and point.volts <= END_VOLTS]
    found = [seconds for seconds in (each.low_after, *empty[:1]) if seconds is not None]
    return min(found, default=None)


def failed_quickly(each: Discharge) -> bool:
    low_after = seconds_until_low(each)
    if not each.charged or low_after is None or low_after > QUICK_SECONDS:
        return False
    return each.kind == TEST or each.seconds < _FALSE_WARNING_SECONDS


def result_of_any_test(test: Discharge, next_one: Discharge | None) -> str:
    """`test_result` is only for one that the driver saw end on mains."""
    if test.ended:
        return test_result(test)
    if next_one and next_one.start - test.start < test.seconds + _FOLLOWS_AT_ONCE_SECONDS:
        return "Aborted: the battery had to take the load"
    return "Unknown: the driver did not see the test end"


def test_result(each: Discharge) -> str:
    low_after = seconds_until_low(each)
    load = "" if each.load is None else f" at {each.load:.0f}% load"
    if low_after is None:
        return f"Done and passed: the battery held {each.seconds:.0f} s{load} and did not go low"
    if failed_quickly(each):
        return f"Done and failed: a charged battery went low after {low_after:.0f} s"
    if not each.charged:
        return "Done, with no verdict: the battery went low, but was not charged beforehand"
    return f"Done and passed: the battery held {low_after:.0f} s{load} until it went low"
