"""What the recorded discharges say of the battery: its curve, its runtime and its health."""

import math
from collections.abc import Sequence
from itertools import accumulate

from nutbridge.state import discharge
from nutbridge.state.curve import Point, interpolate
from nutbridge.state.discharge import END_VOLTS, LEFT, REST_VOLTS, Experience, Guess, Shape
from nutbridge.state.record import BROWNOUT, CHARGED, TEST, Discharge

QUICK_SECONDS = 30
_LEAST_SECONDS = 15  # a shorter discharge says that the battery is bad, and nothing finer
_SETTLED_SECONDS = 60
_FOLLOWS_AT_ONCE_SECONDS = 30  # the start of a discharge is known to a poll or two
_EMPTY, _TELLING_SHARE = 5, 50
_LONGEST_TAIL = 0.4
_LIKE_LOADS = 3  # between loads further apart, the conversion is not to be trusted


def _ran_out(each: Discharge) -> bool:
    emptied = each.charge_after is not None and each.charge_after <= _EMPTY
    return each.low_after is not None or emptied


def _until_lowest(each: Discharge) -> Discharge:
    """Once the hosts have halted, the voltage recovers and the record tells nothing more."""
    late = [point for point in each.curve if point.seconds >= (each.low_after or 0)]
    if not late or not _ran_out(each):
        return each
    seconds = min(reversed(late), key=lambda point: point.volts).seconds
    return each._replace(seconds=seconds, curve=tuple(p for p in each.curve if p[0] <= seconds))


def _smooth_volts(each: Discharge, seconds: float, reach: float) -> float:
    times, _, volts = zip(*each.curve, strict=True)
    return sum(interpolate(seconds + n * reach / 4, times, volts) for n in range(-4, 5)) / 9


def _is_lead_acid(each: Discharge) -> bool:
    """Lithium is nearly level in the middle."""
    early, late = (_smooth_volts(each, each.seconds * at, each.seconds / 20) for at in (0.2, 0.7))
    return early - late > (early - each.curve[-1].volts) / 3


def _tail(each: Discharge) -> float:
    """The seconds that were still to come when the record ends, as it does at a halt."""
    if not (each.cells and len(each.curve) > 3 and each.seconds):
        return 0
    span, last = each.seconds / 5, each.curve[-1].volts - END_VOLTS
    before = _smooth_volts(each, each.seconds - span, span / 3) - END_VOLTS
    if not 0 < last < 0.95 * before:
        return 0
    # The height goes as a power of the time left, which is lower where the knee is sharp.
    power = min(max(0.9 - 0.11 * math.log(each.seconds / 600), 0.4), 0.9)
    power = power if _is_lead_acid(each) else 0.3
    tail = span / ((before / last) ** (1 / power) - 1)
    return float(tail) if tail < _LONGEST_TAIL * (each.seconds + tail) else 0


def runtime_of(each: Discharge) -> tuple[float, float] | None:
    """Seconds from a full battery, and the load; if this discharge went far enough to tell."""
    if not each.charged or each.kind == BROWNOUT:
        return None
    load = max(discharge.USUAL_LOAD if each.load is None else each.load, 1)
    before, after = max(each.charge_before or 100, CHARGED), each.charge_after
    if _ran_out(each):
        each = _until_lowest(each)
        return max(each.seconds + _tail(each), 1) * 100 / before, load
    if after is not None and before - after >= _TELLING_SHARE:
        return each.seconds * 100 / (before - after), load
    return None


def _shape_of(each: Discharge) -> Shape:
    total, is_lead_acid = each.seconds + (tail := _tail(each)), _is_lead_acid(each)
    settled = [point for point in each.curve if point.seconds > min(total / 50, 60)]
    each = each._replace(curve=(*settled, *[Point(total, 0, END_VOLTS)] * bool(tail)))
    volts = [_smooth_volts(each, total * (1 - x), total * min(x / 2, 0.09)) for x in LEFT[:-1]]
    volts = list(accumulate([*volts, volts[-1] + (volts[-1] - volts[-3]) / 2], max))
    fall = max(volts[-1] - volts[0], 1e-3)
    usual = [discharge.lead_height(left, fall, total) * is_lead_acid for left in LEFT]
    offsets = tuple((v - volts[0]) / fall - u for v, u in zip(volts, usual, strict=True))
    return Shape(offsets, is_lead_acid, volts[0], max(REST_VOLTS, volts[-1] + 0.03))


def experience(discharges: Sequence[Discharge]) -> Experience:
    """Each part from the latest discharge that shows it."""
    known, settled = Experience(), None
    for each in map(_until_lowest, discharges):
        has_curve = bool(each.cells) and len(each.curve) > 5
        if (runtime := runtime_of(each)) and each.seconds >= _LEAST_SECONDS:
            known = known._replace(runtime=runtime)
            if has_curve and _ran_out(each) and _is_steady_and_falls(each.curve):
                known = known._replace(shape=_shape_of(each))
        if has_curve and each.charged and (runtime or each.seconds >= _SETTLED_SECONDS):
            settled = each
    if settled:
        points = [point._replace(load=max(point.load, 1)) for point in settled.curve]
        found = discharge.fit(points, Guess((settled.charge_before or 100) / 100, 0), known)
        known = known._replace(sag=(found.sag, found.load))
    return known


def _is_steady_and_falls(curve: Sequence[Point]) -> bool:
    loads = [point.load for point in curve[: len(curve) * 9 // 10]]  # hosts halt towards the end
    is_steady = max(loads) <= 1.3 * min(loads) + 3
    return is_steady and curve[-1].seconds > 0 and curve[2].volts - curve[-1].volts > 0.05


def _failed_quickly(each: Discharge) -> bool:
    went_low = each.low_after is not None and each.low_after <= QUICK_SECONDS
    return each.kind == TEST and each.charged and went_low


def result_of_any_test(test: Discharge, next_one: Discharge | None) -> str:
    """`test_result` is only for one that the driver saw end on mains."""
    if test.ended:
        return test_result(test)
    if next_one and next_one.start - test.start < test.seconds + _FOLLOWS_AT_ONCE_SECONDS:
        return "Aborted: the battery had to take the load"
    return "Unknown: the driver did not see the test end"


def test_result(each: Discharge) -> str:
    if _failed_quickly(each):
        return f"Done and failed: a charged battery went low after {each.low_after:.0f} s"
    if each.low_after is not None and not each.charged:
        return "Done, with no verdict: the battery went low, but was not charged beforehand"
    load = "" if each.load is None else f" at {each.load:.0f}% load"
    if each.low_after is not None:
        return f"Done and passed: the battery held {each.low_after:.0f} s{load} until it went low"
    return f"Done and passed: the battery held {each.seconds:.0f} s{load} and did not go low"


def why_replace(discharges: Sequence[Discharge]) -> str | None:
    """The reason for RB. Each stands until a later discharge shows otherwise."""
    failed = halved = None
    earlier: list[tuple[float, float]] = []
    for each in discharges:
        if _failed_quickly(each):
            failed = "a charged battery went low in a quick test"
        elif each.charged and (each.seconds >= QUICK_SECONDS or each.low_after is None):
            failed = None if each.ended or each.seconds >= QUICK_SECONDS else failed
        if (runtime := runtime_of(each)) and not _failed_quickly(each):
            seconds, load = runtime
            alike = [(s, at) for s, at in earlier if 1 / _LIKE_LOADS < at / load < _LIKE_LOADS]
            best = max((Shape().at_other_load(*one, load) for one in alike), default=0)
            halved = None
            if seconds <= best / 2:
                halved = f"the runtime at {load:.0f}% load fell from {best:.0f} to {seconds:.0f} s"
            if each.seconds >= _LEAST_SECONDS:
                earlier.append(runtime)
    return failed or halved
