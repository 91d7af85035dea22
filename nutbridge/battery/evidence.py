"""What one recorded discharge shows, from its curve and the UPS's warning. Pure.

Its charge_after was an estimate, perhaps by another release's rules, so it is no evidence.
"""

from itertools import pairwise
from typing import NamedTuple

from nutbridge.battery.calibration import Calibration, calibrate
from nutbridge.battery.curve import Point, volts_at
from nutbridge.battery.first_guess import (
    SETTLING_SECONDS,
    FirstGuess,
    first_guess,
    recent_fall,
    recent_load,
)
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.model import (
    END_VOLTS,
    LEAST_FALL_VOLTS,
    LIGHT_LOAD,
    ON_CHARGER_VOLTS,
    ROUNDING_VOLTS,
    USUAL_LOAD,
    Runtime,
    at_one_load,
    differ,
    first_load,
    mean_load,
    vanished_load,
    with_loads_raised,
)
from nutbridge.battery.record import BROWNOUT, CHARGED, TEST, Discharge
from nutbridge.battery.verdicts import QUICK_SECONDS, failed_quickly

# Shares of the charge, by the voltage. A unit ends a test at its warning, and may never show that.
_LEFT_WHEN_EMPTY = 0.1
_LEFT_WHEN_A_TEST_ENDS = 0.3
# After a true warning, a battery goes on for no longer than before it, plus the hosts' halt.
_MOST_TIMES_THE_WARNING = 2
_HALT_SECONDS = 60
_MOST_LEFT_AT_A_WARNING = 0.7  # no unit warns that early by design
_LEAST_LEVEL_SECONDS = 300  # to tell a level curve from an early warning
_NOTHING_KNOWN = Knowledge()


class Evidence(NamedTuple):
    """What can be learned from one recorded discharge."""

    held: Runtime  # what happened: the battery gave at least this
    load_is_assumed: bool = False  # it read 0 throughout
    curve: tuple[Point, ...] = ()  # at that load, if the cells were known
    guess: FirstGuess | None = None  # at its end
    calibration: Calibration | None = None  # if it went from full, as far as anyone knew, to low

    @property
    def lasted(self) -> Runtime:
        return self.calibration.runtime if self.calibration else self.held

    @property
    def is_running_down(self) -> bool:
        """It fell in each of its last two quarters. A step in the load makes it fall only once."""
        if not self.guess:
            return False
        is_past_any_dip = self.held.seconds >= 2 * SETTLING_SECONDS
        has_fallen_since = is_past_any_dip and recent_fall(self.curve) >= LEAST_FALL_VOLTS
        if not (self.guess.has_enough_fall or has_fallen_since):
            return False
        volts = [volts_at(self.curve, self.held.seconds * share) for share in (0.5, 0.75, 1)]
        return all(before - after > ROUNDING_VOLTS / 2 for before, after in pairwise(volts))

    @property
    def top(self) -> Point | None:
        settled = (point for point in self.curve if point.seconds >= SETTLING_SECONDS)
        return max(settled, key=lambda point: point.volts, default=None)


def is_stuck_test_bit(each: Discharge) -> bool:
    """Or a unit whose voltage never moves, on which a test that did not go low shows little."""
    if each.kind != TEST or each.low_after is not None or not each.cells:
        return False
    on_charger = [point for point in each.curve if point.volts > ON_CHARGER_VOLTS]
    return len(on_charger) > len(each.curve) / 2


def examine(each: Discharge, known: Knowledge = _NOTHING_KNOWN) -> Evidence:
    """`known` is what the discharges before it taught."""
    load_is_assumed = each.load is not None and each.load < 1 and not each.load_on_mains
    if not (each.cells and each.curve):
        held = Runtime(each.seconds, _load_of(each))
        ran_out = _may_calibrate(each) and _warning_was_the_end(each, each.seconds)
        calibration = Calibration(held, curve=()) if ran_out else None
        return Evidence(held, load_is_assumed, calibration=calibration)

    points = _until_lowest(_with_loads(each, load_is_assumed), each.low_after)
    steady = at_one_load(points, mean_load(points))
    held = Runtime(steady[-1].seconds, steady[-1].load)
    guess = first_guess(points, known.shape, lowest_top=known.lowest_top_at(recent_load(points)))
    calibration = None
    if _never_moved(each) and _warning_was_the_end(each, each.seconds) and not known.shape:
        # Whatever such a voltage said of the charge beforehand, it meant nothing.
        calibration = calibrate(steady, start=1)
    elif _may_calibrate(each) and _ran_out(each, points[-1].seconds, guess, known):
        start = min(each.charge_before or 100, 100) / 100
        calibration = calibrate(steady, start)._replace(load_ratio=_load_ratio(each, points))
    return Evidence(held, load_is_assumed, steady, guess, calibration)


def _load_ratio(each: Discharge, points: tuple[Point, ...]) -> float:
    on_battery, on_mains = first_load(points), each.load_on_mains
    if on_mains and differ(on_battery, on_mains):
        return on_battery / on_mains
    return 1


def _never_moved(each: Discharge) -> bool:
    volts = [point.volts for point in each.curve]
    return each.kind != BROWNOUT and max(volts) - min(volts) < ROUNDING_VOLTS / 2


def _may_calibrate(each: Discharge) -> bool:
    """In a brownout, the battery feeds an unknown part of the load."""
    seemed_full = each.charge_before >= CHARGED if each.charge_before else each.charged
    is_long_enough = each.seconds > QUICK_SECONDS and not failed_quickly(each)
    return seemed_full and is_long_enough and each.kind != BROWNOUT


def _ran_out(each: Discharge, seconds: float, guess: FirstGuess, known: Knowledge) -> bool:
    is_lead_acid = not known.shape or known.shape.end == END_VOLTS
    least_left = _LEFT_WHEN_A_TEST_ENDS if each.kind == TEST else _LEFT_WHEN_EMPTY
    if is_lead_acid and guess.left <= least_left:
        return True
    should_have_fallen = known.shape or seconds < _LEAST_LEVEL_SECONDS
    voltage_belies_it = should_have_fallen and guess.left > _MOST_LEFT_AT_A_WARNING
    return _warning_was_the_end(each, seconds) and not voltage_belies_it


def _warning_was_the_end(each: Discharge, seconds: float) -> bool:
    """Some units warn at once, or far too early, which is what ignorelb is for."""
    low_after = each.low_after or 0
    longest = _MOST_TIMES_THE_WARNING * low_after + _HALT_SECONDS
    return low_after > QUICK_SECONDS and seconds <= longest


def _load_of(each: Discharge) -> float:
    if each.load is None:
        return USUAL_LOAD
    if each.load >= 1:
        return each.load
    return each.load_on_mains or LIGHT_LOAD


def _with_loads(each: Discharge, load_is_assumed: bool) -> tuple[Point, ...]:
    if each.load is None or load_is_assumed:
        return tuple(point._replace(load=_load_of(each)) for point in each.curve)
    return with_loads_raised(each.curve, vanished_load(each.curve, each.load_on_mains), least=1)


def _until_lowest(points: tuple[Point, ...], low_after: float | None) -> tuple[Point, ...]:
    """Once the hosts have halted, or the mains is about to show, the voltage recovers."""
    may_be_last = [n for n, point in enumerate(points) if low_after and point.seconds >= low_after]
    if len(may_be_last) < 2:
        may_be_last = list(range(len(points)))[-2:]
    # Of equally low points, the latest is taken.
    lowest = min(reversed(may_be_last), key=lambda n: points[n].volts)
    return points[: lowest + 1]
