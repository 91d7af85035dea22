"""What is left in a discharge. The calibration counts for as long as the voltage agrees with it."""

from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.calibration import DISAGREEING_VOLTS, Calibration, deviation
from nutbridge.battery.curve import Point, interpolate, volts_at
from nutbridge.battery.first_guess import SETTLING_SECONDS, first_guess, recent_fall, recent_load
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.model import (
    LEAD_ACID,
    LEAST_FALL_VOLTS,
    ON_CHARGER_VOLTS,
    ROUNDING_VOLTS,
    Runtime,
    at_one_load,
    first_load,
    resting_charge,
    used_by_runtimecal,
    volts_at_load,
)
from nutbridge.battery.options import BatteryOptions, runtime_limit

_STILL_ENOUGH_USED = 0.1  # of the charge, so that a runtime does not come and go at ENOUGH_USED
_MOST_TIMES_SEEN = 1 / _STILL_ENOUGH_USED - 1  # a guessed runtime, in times the discharge so far
_LEAST_SECONDS = 5  # for a guess at the runtime; a glitch is over by then
_CHARGED_VOLTS = 2.05  # per cell; the logged lead-acid curves are under it with a third used
_SHARE_TO_TELL_APART = 0.5  # of a short calibration; before that, its fall may pass for a dip


class Remaining(NamedTuple):
    """The charge and the seconds that are left."""

    charge: float  # a share
    runtime: float | None = None
    runtime_is_lower_bound: bool = False
    has_enough_fall: bool = False


class Start(NamedTuple):
    """The charge with which a discharge began."""

    charge: float
    is_sure: bool


def remaining(
    points: Sequence[Point],
    began: Start,
    known: Knowledge,
    options: BatteryOptions,
    had_enough_fall: bool = False,
) -> Remaining:
    """`points` is the discharge so far."""
    start = began.charge if began.is_sure else _start_by_voltage(points, began.charge, known)
    load = max(points[-1].load, recent_load(points))  # one that has only just dropped may rise
    guessed = _by_first_guess(points, start, load, known, had_enough_fall)
    if calibration := known.valid_calibration:
        left_once_told_apart = calibration.runtime.at(load) * (1 - _SHARE_TO_TELL_APART)
        halts_early = runtime_limit(options) > left_once_told_apart
        is_suspect = known.is_of_a_worn_battery or halts_early
        return _against_calibration(points, start, load, guessed, calibration, is_suspect)
    if options.runtimecal:
        counted = max(start - used_by_runtimecal(points, options.runtimecal), 0)
        guessed = guessed._replace(charge=min(guessed.charge, counted))
    if guessed.runtime is None and (from_full := known.least_runtime_at(load)):
        at_least = from_full * start - at_one_load(points, load)[-1].seconds
        return guessed._replace(runtime=max(at_least, 0), runtime_is_lower_bound=True)
    return guessed


def _start_by_voltage(points: Sequence[Point], start: float, known: Knowledge) -> float:
    """The clock knows little of a charge that is not surely full, so the voltage outranks it."""
    volts, calibration = volts_at(points, SETTLING_SECONDS), known.calibration
    if volts >= ON_CHARGER_VOLTS or known.voltage_never_moves:
        return start  # the reading has not followed yet, or never does
    if not (calibration and calibration.shape):
        if known.top:
            top = volts_at_load(known.top, first_load(points))
            start = min(start, LEAD_ACID.charge_at(volts + DISAGREEING_VOLTS, top))
        return max(start, resting_charge(volts))
    top = calibration.top_at(first_load(points))
    least = calibration.shape.charge_at(volts - DISAGREEING_VOLTS, top)
    most = calibration.shape.charge_at(volts + DISAGREEING_VOLTS, top)
    return min(max(start, least), most)


def _by_first_guess(
    points: Sequence[Point], start: float, load: float, known: Knowledge, had_enough_fall: bool
) -> Remaining:
    seconds = points[-1].seconds
    lowest_top = known.lowest_top_at(recent_load(points))
    guess = first_guess(points, known.shape, start, lowest_top)
    if had_enough_fall:
        has_enough_fall = 1 - guess.left >= _STILL_ENOUGH_USED
    else:
        has_enough_fall = guess.has_enough_fall and seconds >= _LEAST_SECONDS
    if not has_enough_fall:
        return Remaining(start * guess.left)
    runtime = min(Runtime(guess.seconds_left, guess.load).at(load), _MOST_TIMES_SEEN * seconds)
    return Remaining(start * guess.left, runtime, has_enough_fall=True)


def _against_calibration(
    points: Sequence[Point],
    start: float,
    load: float,
    guessed: Remaining,
    calibration: Calibration,
    is_suspect: bool,
) -> Remaining:
    """A suspect calibration would halt the host before a new battery could show itself."""
    total_seconds = calibration.runtime.seconds
    steady = at_one_load(points, calibration.runtime.load)
    # These two are seconds along the calibration's curve.
    began = (1 - start) * total_seconds
    position = began + steady[-1].seconds
    counted = max(1 - position / total_seconds, 0)

    off_by = deviation(calibration.curve, position, points[-1])
    is_higher = off_by > 0
    distrust = interpolate(abs(off_by), (ROUNDING_VOLTS, DISAGREEING_VOLTS), (0, 1))
    may_be_another = _may_be_another_battery(steady, began, calibration, is_suspect)
    if may_be_another and not guessed.has_enough_fall:
        is_higher, distrust = True, 1  # so the voltage alone may lengthen the count, in full

    def blend(by_count: float, by_voltage: float) -> float:
        """A high voltage never shortens the count, nor does a low one lengthen it."""
        corrected = max(by_count, by_voltage) if is_higher else min(by_count, by_voltage)
        return by_count + distrust * (corrected - by_count)

    from_full = calibration.runtime.at(load)
    by_voltage = guessed.charge * from_full if guessed.runtime is None else guessed.runtime
    return guessed._replace(
        charge=blend(counted, guessed.charge),
        runtime=blend(counted * from_full, by_voltage),
        runtime_is_lower_bound=is_higher and distrust == 1 and guessed.runtime is None,
    )


def _may_be_another_battery(
    steady: Sequence[Point], began: float, calibration: Calibration, is_suspect: bool
) -> bool:
    """The voltage does not fall as it did then. Against a suspect calibration, less is enough."""
    if not calibration.shape:
        return False
    seconds, _, volts = steady[-1]
    position, curve = began + seconds, calibration.curve
    fall_then = volts_at(curve, began + seconds / 2) - volts_at(curve, position)
    falls_less = recent_fall(steady) < fall_then / 2
    has_settled = seconds / 2 >= SETTLING_SECONDS
    if is_suspect:
        is_too_soon_to_tell = position < calibration.runtime.seconds * _SHARE_TO_TELL_APART
        return falls_less or is_too_soon_to_tell or not has_settled or volts >= _CHARGED_VOLTS
    return falls_less and has_settled and fall_then >= LEAST_FALL_VOLTS
