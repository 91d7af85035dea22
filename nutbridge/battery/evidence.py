"""What one recorded discharge shows, from its curve and the UPS's warning. Pure.

Its charge_after was an estimate, perhaps by another release's rules, so it is no evidence.
"""

from typing import NamedTuple

from nutbridge.battery.calibration import Calibration, calibrate
from nutbridge.battery.curve import Point
from nutbridge.battery.first_guess import FirstGuess, first_guess
from nutbridge.battery.model import (
    USUAL_LOAD,
    Runtime,
    at_one_load,
    differ,
    first_load,
    mean_load,
    with_believable_loads,
)
from nutbridge.battery.record import BROWNOUT, CHARGED, Discharge
from nutbridge.battery.verdicts import QUICK_SECONDS

LIGHT_LOAD = 10.0  # percent; under it many units read 0, and their own draw outweighs the load's
_EMPTY = 0.1  # of the charge, by the voltage
_HALT_SECONDS = 60  # that a discharge may go on after a warning, while the hosts halt


class Evidence(NamedTuple):
    held: Runtime  # what happened: the battery gave at least this
    curve: tuple[Point, ...] = ()  # at that load, if the cells were known
    guess: FirstGuess | None = None  # at its end
    calibration: Calibration | None = None  # if it went from full to empty


def examine(each: Discharge, earlier: Calibration | None = None) -> Evidence:
    """`earlier` says how low this battery's voltage may be while it is still full."""
    if not (each.cells and each.curve):
        held = Runtime(each.seconds, _load_of(each))
        ran_out = _is_from_full(each) and _warning_was_the_end(each, each.seconds)
        return Evidence(held, calibration=Calibration(held, ()) if ran_out else None)

    points = _until_lowest(_with_loads(each), each.low_after)
    steady = at_one_load(points, mean_load(points))
    held = Runtime(steady[-1].seconds, steady[-1].load)
    guess = first_guess(points, lowest_top=earlier.lowest_top_at(held.load) if earlier else 0)
    ran_out = guess.left <= _EMPTY or _warning_was_the_end(each, points[-1].seconds)
    if not (ran_out and _is_from_full(each)):
        return Evidence(held, steady, guess)
    calibration = calibrate(steady, min(each.charge_before or 100, 100) / 100)
    if each.load_on_mains and differ(first_load(points), each.load_on_mains):
        calibration = calibration._replace(load_ratio=first_load(points) / each.load_on_mains)
    return Evidence(held, steady, guess, calibration)


def _is_from_full(each: Discharge) -> bool:
    """As far as anyone knew. In a brownout, the battery feeds an unknown part of the load."""
    return each.kind != BROWNOUT and (each.charge_before or 100 * each.charged) >= CHARGED


def _warning_was_the_end(each: Discharge, seconds: float) -> bool:
    """Some units warn at once, or far too early, which is what ignorelb is for."""
    low_after = each.low_after or 0
    return low_after > QUICK_SECONDS and seconds <= 2 * low_after + _HALT_SECONDS


def _load_of(each: Discharge) -> float:
    if each.load is None:
        return USUAL_LOAD
    return each.load if each.load >= 1 else each.load_on_mains or LIGHT_LOAD


def _with_loads(each: Discharge) -> tuple[Point, ...]:
    if each.load is None:
        return tuple(point._replace(load=USUAL_LOAD) for point in each.curve)
    return with_believable_loads(each.curve, each.load_on_mains, min(_load_of(each), LIGHT_LOAD))


def _until_lowest(points: tuple[Point, ...], low_after: float | None) -> tuple[Point, ...]:
    """Once the hosts have halted, or the mains is about to show, the voltage recovers."""
    late = [n for n, point in enumerate(points) if low_after and point.seconds >= low_after]
    last_two = range(max(len(points) - 2, 0), len(points))
    lowest = min(reversed(late or last_two), key=lambda n: points[n].volts)
    return points[: lowest + 1]
