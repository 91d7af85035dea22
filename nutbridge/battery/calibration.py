"""A discharge from full to empty, as the yardstick for later ones. Pure; volts are per cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.curve import Point, volts_at
from nutbridge.battery.first_guess import SETTLING_SECONDS
from nutbridge.battery.model import (
    END_VOLTS,
    LEAST_FALL_VOLTS,
    ROUNDING_VOLTS,
    Runtime,
    Shape,
    volts_at_load,
)

DISAGREEING_VOLTS = 2 * ROUNDING_VOLTS  # two readings may be one step apart by rounding alone
_HIGHEST_WARNING_VOLTS = 1.97  # a unit that warns at more has no lead-acid battery
_LONGEST_TAIL = 0.3  # of the runtime; a longer one would be a guess
_TAIL_SLOPE_VOLTS = 4 * ROUNDING_VOLTS  # the last of the fall, whose slope gives the tail
_TAIL_OF_STRAIGHT_LINE = 0.55  # a knee gets to the end sooner than a straight line does
_EXPONENT_READ_AT = 0.3  # of the charge, where the rounding matters little
_LEAST_EXPONENT, _MOST_EXPONENT = 0.1, 1.0  # a cliff, and a straight line
_SETTLED_SHARE = 0.03  # of a long discharge; lithium takes that long to lose its first volts
_MOST_SETTLING_SHARE = 0.1  # of a short one


class Calibration(NamedTuple):
    runtime: Runtime  # from full to empty
    curve: tuple[Point, ...]  # at that load; empty if the cells were not known
    top: float = 0  # the highest volts once it had settled
    shape: Shape | None = None  # None if the voltage does not fall
    load_ratio: float = 1  # by how much more the load reads on battery than on mains

    def load_on_battery(self, load_on_mains: float) -> float:
        """What the load will read. Many units read 0 under a fair load, so that is no reading."""
        expected = load_on_mains * self.load_ratio
        return expected or self.runtime.load

    def stretched_to(self, seconds: float) -> "Calibration":
        factor = seconds / self.runtime.seconds
        curve = tuple(point._replace(seconds=point.seconds * factor) for point in self.curve)
        return self._replace(runtime=self.runtime._replace(seconds=seconds), curve=curve)

    def top_at(self, load: float) -> float:
        return volts_at_load(Point(0, self.runtime.load, self.top), load)


def calibrate(steady: Sequence[Point], start: float) -> Calibration:
    """`steady` is a discharge that began at the charge `start`, and went low, at one load."""
    seconds, load, end = steady[-1]
    settled = _settled_points(steady)
    top = max(point.volts for point in settled)
    curve = list(steady)
    tail = _tail_seconds(settled)
    if tail:
        curve.append(Point(seconds + tail, load, END_VOLTS))
    if tail or end < END_VOLTS:
        end = END_VOLTS
    seconds_from_full_to_start = curve[-1].seconds * (1 / start - 1)
    whole = tuple(
        point._replace(seconds=point.seconds + seconds_from_full_to_start) for point in curve
    )
    runtime = Runtime(max(whole[-1].seconds, 1), load)
    if top - end < LEAST_FALL_VOLTS:
        return Calibration(runtime, whole)
    return Calibration(runtime, whole, top, _shape(whole, runtime.seconds, top, end))


def _settled_points(steady: Sequence[Point]) -> list[Point]:
    seconds = steady[-1].seconds
    settled_at = max(SETTLING_SECONDS, seconds * _SETTLED_SHARE)
    settled_at = min(settled_at, seconds * _MOST_SETTLING_SHARE)
    return [point for point in steady if point.seconds >= settled_at]


def _shape(curve: Sequence[Point], seconds: float, top: float, end: float) -> Shape:
    """Solves Shape's formula for the exponent, at one point of the curve."""
    volts = volts_at(curve, seconds * (1 - _EXPONENT_READ_AT))
    height = (volts - end) / (top - end)
    exponent = math.log(height, _EXPONENT_READ_AT) if height > 0 else _MOST_EXPONENT
    return Shape(end, min(max(exponent, _LEAST_EXPONENT), _MOST_EXPONENT))


def _tail_seconds(settled: Sequence[Point]) -> float:
    """Hosts halt before the end, so the last minutes are unseen. 0 if the slope cannot tell."""
    last = settled[-1]
    higher = [point for point in settled if point.volts - last.volts >= _TAIL_SLOPE_VOLTS]
    if not higher or not END_VOLTS < last.volts <= _HIGHEST_WARNING_VOLTS:
        return 0
    before = higher[-1]
    fall_seconds, fall_volts = last.seconds - before.seconds, before.volts - last.volts
    straight_on = fall_seconds * (last.volts - END_VOLTS) / fall_volts
    tail = straight_on * _TAIL_OF_STRAIGHT_LINE
    return tail if tail <= _LONGEST_TAIL * (last.seconds + tail) else 0


def deviation(curve: Sequence[Point], seconds: float, seen: Point) -> float:
    """The volts by which `seen` lies above a curve at one load, beyond what its load explains."""
    if not curve:
        return 0
    then = Point(seconds, curve[0].load, volts_at(curve, seconds))
    expected = volts_at_load(then, seen.load)
    doubt = abs(expected - then.volts)  # this battery's sag may be none, or twice the model's
    difference = seen.volts - expected
    return math.copysign(max(abs(difference) - doubt, 0), difference)
