"""A discharge from full to empty, as the yardstick for later ones. Pure; volts are per cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.curve import Point, interpolate
from nutbridge.battery.first_guess import SETTLING_SECONDS, FirstGuess
from nutbridge.battery.model import END_VOLTS, ROUNDING_VOLTS, Runtime, Shape, volts_at_load

_LONGEST_TAIL = 0.3  # of the charge; with more left by the voltage, the battery is not lead-acid
_LAST_FALL_VOLTS = 4 * ROUNDING_VOLTS  # whose slope gives the tail
_TAIL_OF_STRAIGHT_LINE = 0.55  # a knee gets to the end sooner than a straight line does
_LEAST_FALL_VOLTS = 1.5 * ROUNDING_VOLTS  # a voltage that falls less says nothing
_EXPONENT_READ_AT = 0.3  # of the charge, where the rounding matters little
_EXPONENTS = 0.1, 1.0  # from a cliff to a straight line
_SETTLED_SHARE = 0.03  # of a long discharge; lithium takes that long to lose its first volts
_MOST_SETTLING_SHARE = 0.1  # of a short one
_AGED_HEIGHT = 0.7  # of the fall; age has added up to 0.6 V in 12 of sag between real units


class Calibration(NamedTuple):
    runtime: Runtime  # from full to empty
    curve: tuple[Point, ...]  # at that load; empty if the cells were not known
    top: float = 0
    shape: Shape | None = None  # None if the voltage does not fall
    load_ratio: float = 1  # by how much more the load reads on battery than on mains

    def load_on_battery(self, load_on_mains: float) -> float:
        """What the load will read. Many units read 0 under a fair load, so that is no reading."""
        return load_on_mains * self.load_ratio or self.runtime.load

    def top_at(self, load: float) -> float:
        return volts_at_load(Point(0, self.runtime.load, self.top), load)

    def lowest_top_at(self, load: float) -> float:
        """The least that this battery may hold when full, however it has aged since."""
        if not self.shape:
            return 0
        return self.shape.end + _AGED_HEIGHT * (self.top_at(load) - self.shape.end)


def calibrate(steady: Sequence[Point], guess: FirstGuess, start: float) -> Calibration:
    """`steady` is a discharge that began at the charge `start`, and went low, at one load."""
    seconds, load, end = steady[-1]
    curve = list(steady)
    if guess.left <= _LONGEST_TAIL:  # hosts halt before the end, so the last minutes are unseen
        end = END_VOLTS
        curve.append(Point(seconds + _tail_seconds(steady), load, min(end, curve[-1].volts)))
    unseen = curve[-1].seconds * (1 / start - 1)
    whole = tuple(point._replace(seconds=point.seconds + unseen) for point in curve)
    total = max(whole[-1].seconds, 1)
    settled_at = min(max(SETTLING_SECONDS, total * _SETTLED_SHARE), total * _MOST_SETTLING_SHARE)
    top = max(point.volts for point in whole if point.seconds >= min(settled_at, whole[-1].seconds))
    if top - end < _LEAST_FALL_VOLTS:
        return Calibration(Runtime(total, load), whole)
    height = (volts_at(whole, total * (1 - _EXPONENT_READ_AT)) - end) / (top - end)
    exponent = math.log(height, _EXPONENT_READ_AT) if height > 0 else _EXPONENTS[1]
    shape = Shape(end, min(max(exponent, _EXPONENTS[0]), _EXPONENTS[1]))
    return Calibration(Runtime(total, load), whole, top, shape)


def _tail_seconds(steady: Sequence[Point]) -> float:
    seconds, _, volts = steady[-1]
    for before in reversed(steady):
        if (fall := before.volts - volts) >= _LAST_FALL_VOLTS:
            straight_on = (seconds - before.seconds) * max(volts - END_VOLTS, 0) / fall
            return straight_on * _TAIL_OF_STRAIGHT_LINE
    return 0


def volts_at(curve: Sequence[Point], seconds: float) -> float:
    times, _, volts = zip(*curve, strict=True)
    return interpolate(seconds, times, volts)


def deviation(curve: Sequence[Point], seconds: float, seen: Point) -> float:
    """The volts by which `seen` lies above a curve at one load, beyond what its load explains."""
    if not curve:
        return 0
    then = Point(seconds, curve[0].load, volts_at(curve, seconds))
    expected = volts_at_load(then, seen.load)
    doubt = abs(expected - then.volts)  # this battery's sag may be none, or twice the model's
    difference = seen.volts - expected
    return math.copysign(max(abs(difference) - doubt, 0), difference)
