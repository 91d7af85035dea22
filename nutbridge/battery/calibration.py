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
_EXPONENTS = 0.1, 1.0  # from a cliff to a straight line
_SETTLED_SHARE = 0.03  # of a long discharge; lithium takes that long to lose its first volts
_MOST_SETTLING_SHARE = 0.1  # of a short one


class Calibration(NamedTuple):
    runtime: Runtime  # from full to empty
    curve: tuple[Point, ...]  # at that load; empty if the cells were not known
    top: float = 0
    shape: Shape | None = None  # None if the voltage does not fall
    load_ratio: float = 1  # by how much more the load reads on battery than on mains

    def load_on_battery(self, load_on_mains: float) -> float:
        """What the load will read. Many units read 0 under a fair load, so that is no reading."""
        return load_on_mains * self.load_ratio or self.runtime.load

    def stretched_to(self, seconds: float) -> "Calibration":
        factor = seconds / self.runtime.seconds
        curve = tuple(point._replace(seconds=point.seconds * factor) for point in self.curve)
        return self._replace(runtime=self.runtime._replace(seconds=seconds), curve=curve)

    def top_at(self, load: float) -> float:
        return volts_at_load(Point(0, self.runtime.load, self.top), load)


def calibrate(steady: Sequence[Point], start: float) -> Calibration:
    """`steady` is a discharge that began at the charge `start`, and went low, at one load."""
    seconds, load, end = steady[-1]
    settled_at = min(
        max(SETTLING_SECONDS, seconds * _SETTLED_SHARE), seconds * _MOST_SETTLING_SHARE
    )
    settled = [point for point in steady if point.seconds >= settled_at]
    curve, top = list(steady), max(point.volts for point in settled)
    if tail := _tail_seconds(settled):
        curve.append(Point(seconds + tail, load, END_VOLTS))
    if tail or end < END_VOLTS:
        end = END_VOLTS
    unseen = curve[-1].seconds * (1 / start - 1)
    whole = tuple(point._replace(seconds=point.seconds + unseen) for point in curve)
    runtime = Runtime(max(whole[-1].seconds, 1), load)
    if top - end < LEAST_FALL_VOLTS:
        return Calibration(runtime, whole)
    height = (volts_at(whole, runtime.seconds * (1 - _EXPONENT_READ_AT)) - end) / (top - end)
    least, most = _EXPONENTS
    exponent = math.log(height, _EXPONENT_READ_AT) if height > 0 else most
    return Calibration(runtime, whole, top, Shape(end, min(max(exponent, least), most)))


def _tail_seconds(settled: Sequence[Point]) -> float:
    """Hosts halt before the end, so the last minutes are unseen. 0 if the slope cannot tell."""
    seconds, _, volts = settled[-1]
    before = next((p for p in reversed(settled) if p.volts - volts >= _TAIL_SLOPE_VOLTS), None)
    if not before or not END_VOLTS < volts <= _HIGHEST_WARNING_VOLTS:
        return 0
    straight_on = (seconds - before.seconds) * (volts - END_VOLTS) / (before.volts - volts)
    tail = straight_on * _TAIL_OF_STRAIGHT_LINE
    return tail if tail <= _LONGEST_TAIL * (seconds + tail) else 0


def deviation(curve: Sequence[Point], seconds: float, seen: Point) -> float:
    """The volts by which `seen` lies above a curve at one load, beyond what its load explains."""
    if not curve:
        return 0
    then = Point(seconds, curve[0].load, volts_at(curve, seconds))
    expected = volts_at_load(then, seen.load)
    doubt = abs(expected - then.volts)  # this battery's sag may be none, or twice the model's
    difference = seen.volts - expected
    return math.copysign(max(abs(difference) - doubt, 0), difference)
