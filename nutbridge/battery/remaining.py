"""What is left in a discharge. The calibration counts for as long as the voltage agrees with it."""

from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.calibration import Calibration, deviation, volts_at
from nutbridge.battery.curve import Point, interpolate
from nutbridge.battery.first_guess import (
    ENOUGH_USED,
    SETTLING_SECONDS,
    first_guess,
    recent_load,
)
from nutbridge.battery.learning import DISAGREEING_VOLTS, Knowledge
from nutbridge.battery.model import (
    FLOATING_VOLTS,
    ROUNDING_VOLTS,
    Runtime,
    at_one_load,
    first_load,
    resting_charge,
    used_by_runtimecal,
)

_STILL_ENOUGH_USED = 0.1  # so that a runtime does not come and go around ENOUGH_USED
_LEAST_SECONDS = 5  # of a discharge, for a guess at its runtime
_CHARGED_VOLTS = 2.05  # per cell; under load, only a battery with most of its charge holds this
_MOST_TIMES_SEEN = 9  # a guessed runtime, in times the discharge so far; as with a tenth used


class Remaining(NamedTuple):
    charge: float  # a share
    runtime: float | None = None
    runtime_is_lower_bound: bool = False
    has_enough_fall: bool = False


def remaining(
    points: Sequence[Point],
    start: float,
    start_is_sure: bool,
    known: Knowledge,
    had_enough_fall: bool = False,
    runtimecal: tuple[float, ...] = (),
) -> Remaining:
    """`points` is the discharge so far, which began at the charge `start`."""
    latest, shaped = points[-1], known.calibration
    if not start_is_sure:
        start = _start_by_voltage(points, start, shaped)
    lowest_top = shaped.lowest_top_at(recent_load(points)) if shaped else 0
    guess = first_guess(points, known.shape, start, lowest_top)
    least_used = _STILL_ENOUGH_USED if had_enough_fall else ENOUGH_USED
    has_enough_fall = (
        (guess.has_fallen or had_enough_fall)
        and 1 - guess.left >= least_used
        and latest.seconds >= _LEAST_SECONDS
    )
    load = max(latest.load, guess.load)  # a load that has only just dropped may rise again
    guessed = Remaining(start * guess.left, has_enough_fall=has_enough_fall)
    if has_enough_fall:
        runtime = Runtime(guess.seconds_left, guess.load).at(load)
        guessed = guessed._replace(runtime=min(runtime, _MOST_TIMES_SEEN * latest.seconds))
    if calibration := known.valid_calibration:
        is_suspect = known.is_of_a_worn_battery
        return _against_calibration(points, start, load, guessed, calibration, is_suspect)
    if runtimecal:
        counted = max(start - used_by_runtimecal(points, runtimecal), 0)
        guessed = guessed._replace(charge=min(guessed.charge, counted))
    if guessed.runtime is None and (from_full := known.least_runtime_at(load)):
        at_least = from_full * start - Runtime(guess.seconds, guess.load).at(load)
        return guessed._replace(runtime=max(at_least, 0), runtime_is_lower_bound=True)
    return guessed


def _start_by_voltage(points: Sequence[Point], start: float, shaped: Calibration | None) -> float:
    """The clock knows little of a charge that is not surely full, so the voltage outranks it."""
    volts = volts_at(points, SETTLING_SECONDS)
    if volts >= FLOATING_VOLTS or (shaped and not shaped.shape):
        return start  # the reading has not followed yet, or never does
    if not (shaped and shaped.shape):
        return max(start, resting_charge(volts))
    top = shaped.top_at(first_load(points))
    least = shaped.shape.charge_at(volts - DISAGREEING_VOLTS, top)
    most = shaped.shape.charge_at(volts + DISAGREEING_VOLTS, top)
    return min(max(start, least), most)


def _against_calibration(
    points: Sequence[Point],
    start: float,
    load: float,
    guessed: Remaining,
    calibration: Calibration,
    is_suspect: bool,
) -> Remaining:
    latest, (total, its_load) = points[-1], calibration.runtime
    position = (1 - start) * total + at_one_load(points, its_load)[-1].seconds
    counted, from_full = max(1 - position / total, 0), calibration.runtime.at(load)

    off_by = deviation(calibration.curve, position, latest)
    if is_suspect and calibration.shape and latest.volts >= _CHARGED_VOLTS:
        off_by = DISAGREEING_VOLTS  # or a new battery would be halted by the old one's time
    distrust = interpolate(abs(off_by), (ROUNDING_VOLTS, DISAGREEING_VOLTS), (0, 1))
    # A high voltage never shortens the count, nor does a low one lengthen it.
    choose = max if off_by > 0 else min

    def blend(by_count: float, by_voltage: float) -> float:
        return by_count + distrust * (choose(by_count, by_voltage) - by_count)

    has_runtime = guessed.runtime is not None
    by_voltage = guessed.charge * from_full if guessed.runtime is None else guessed.runtime
    return guessed._replace(
        charge=blend(counted, guessed.charge),
        runtime=blend(counted * from_full, by_voltage),
        runtime_is_lower_bound=off_by >= DISAGREEING_VOLTS and not has_runtime,
    )
