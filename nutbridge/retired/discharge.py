"""Kept for callers of nutbridge.state.discharge: release 0.2.0's model, in volts per cell.

The voltage falls from a top, which sags with the load, to an end, along one shape. The sag, the
length and the starting charge that best explain the curve so far are searched for, each held
loosely to what was expected. So a voltage that is low but steady is sag, and not lost charge.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from nutbridge.battery.curve import Point, interpolate

END_VOLTS, REST_VOLTS = 1.76, 2.17
USUAL_LOAD = 50.0
LEFT = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1)
_USUAL_SAG, _SAG_EXPONENT = 0.09, 0.75
_STRAIGHT_VOLTS = 0.25
_DIFFUSION = 31.0  # load * (time + this * sqrt(time)) is the same at any load
_MISFIT_VOLTS, _INDEPENDENT_POINTS = 0.006, 6
_SETTLING_VOLTS, _SETTLING_SECONDS = 0.1, 30  # surface charge, and the dip that follows it
_FIRMNESS, _REPEATABILITY = 3, 0.12
_TELLING_FALL = 0.02
_LAST_MARGIN = 0.045


class Shape(NamedTuple):
    """How one battery's curve differs from the usual lead-acid one, or else is its own."""

    offsets: tuple[float, ...] = (0,) * len(LEFT)
    is_lead_acid: bool = True
    end: float = END_VOLTS
    rest: float = REST_VOLTS

    def fall(self, sag: float) -> float:
        return max(self.rest - sag - self.end, _TELLING_FALL)

    def height(self, left: float, sag: float, seconds: float) -> float:
        """The share of the fall that is still to come."""
        own = interpolate(left, LEFT, self.offsets) + 3 * min(left, 0)
        return (
            own + lead_height(max(left, 0), self.fall(sag), seconds) if self.is_lead_acid else own
        )

    def left_at(self, volts: float, sag: float, seconds: float) -> float:
        heights = accumulate((self.height(left, sag, seconds) for left in LEFT), max)
        return interpolate((volts - self.end) / self.fall(sag), list(heights), LEFT)

    def at_other_load(self, seconds: float, load: float, other: float) -> float:
        half = _DIFFUSION / 2 if self.is_lead_acid else 0
        fixed = (seconds + 2 * half * math.sqrt(seconds)) * load / other
        return (math.sqrt(half**2 + fixed) - half) ** 2


def lead_height(left: float, fall: float, seconds: float) -> float:
    """Lead-acid falls straight as its acid thins, to a knee that is sharper the slower it goes."""
    straight = min(_STRAIGHT_VOLTS / fall, 0.8)
    knee = min(max(4 * math.cbrt(seconds / 2500), 4), 16)
    return 1 - straight * (1 - left) - (1 - straight) * math.pow(1 - left, knee)


def _sag_at(sag: float, load: float, other: float) -> float:
    return sag * math.pow(other / load, _SAG_EXPONENT)


def _runtime_by_sag(sag: float) -> float:
    return 25 / math.pow(max(sag, 0.025), 1.9)


class Guess(NamedTuple):
    value: float
    doubt: float


class Experience(NamedTuple):
    """What is known of this battery."""

    shape: Shape = Shape()
    sag: tuple[float, float] | None = None  # volts, at a load
    runtime: tuple[float, float] | None = None  # seconds from full, at a load

    def sag_at(self, load: float) -> float:
        return _sag_at(*self.sag or (_USUAL_SAG, USUAL_LOAD), load)

    def runtime_at(self, load: float) -> float | None:
        return self.runtime and self.shape.at_other_load(*self.runtime, load)

    def for_load(self, load: float) -> "Experience":
        """A lead-acid curve's own features belong to the load at which they were seen."""
        if not (self.runtime and self.shape.is_lead_acid):
            return self
        share = max(1 - 2 * abs(math.log(load / self.runtime[1])), 0)
        offsets = tuple(share * each for each in self.shape.offsets)
        end = END_VOLTS + (self.shape.end - END_VOLTS) * max(share, 0.5)
        return self._replace(shape=self.shape._replace(offsets=offsets, end=end))

    def left_at(self, volts: float, load: float) -> float:
        """From one reading, with no fall to go by."""
        sag = self.sag_at(load)
        return self.shape.left_at(volts, sag, self.runtime_at(load) or _runtime_by_sag(sag))


class Fit(NamedTuple):
    misfit: float
    seconds: float  # from full to empty
    start: float  # the share of the charge that it began with
    sag: float
    load: float  # at which `seconds` and `sag` hold

    def left(self, shape: Shape, points: Sequence[Point], at_load: float) -> tuple[float, float]:
        """The share and the seconds. Towards the end the voltage decides, if it says less."""
        _, load, volts = points[-1]
        seconds = shape.at_other_load(self.seconds, self.load, at_load)
        by_time = self.start - drawn(points)[-1] / (at_load * seconds)
        by_volts = shape.left_at(volts, _sag_at(self.sag, self.load, load), seconds)
        left = min(by_time, by_time + (by_volts - by_time) * (1 - by_volts) ** 4)
        left = max(left - _LAST_MARGIN * (1 - left) ** 6, 0)
        return left, left * seconds

    def is_telling(self, points: Sequence[Point]) -> bool:
        """Whether the voltage has fallen enough, after it settled, to give a runtime."""
        settled = max(2 * _SETTLING_SECONDS, points[-1].seconds / 4)
        unloaded = [v + _sag_at(self.sag, self.load, load) for t, load, v in points if t >= settled]
        return bool(unloaded) and unloaded[0] - unloaded[-1] > _TELLING_FALL


def drawn(points: Sequence[Point]) -> list[float]:
    """Load times seconds, up to each point."""
    spans = pairwise((points[0]._replace(seconds=0), *points))
    return list(accumulate((b.seconds - a.seconds) * (a.load + b.load) / 2 for a, b in spans))


def fit(points: Sequence[Point], start: Guess, known: Experience) -> Fit:
    shape, so_far = known.shape, drawn(points)
    load = sum(point.load for point in points) / len(points)
    expected, taught_at = known.runtime_at(load), (known.runtime or (0, load))[1]
    unlike = abs(math.log(load / taught_at))
    leeway = _REPEATABILITY * (1 + unlike / 2) + (1 / load + 1 / taught_at) * min(unlike * 5, 1)
    noise = _MISFIT_VOLTS * (1 + unlike / 2 if shape.is_lead_acid else 3)  # level says little
    share = min(_INDEPENDENT_POINTS / len(points), 1)
    weights = [
        share / (noise**2 + (_SETTLING_VOLTS * math.exp(-point.seconds / _SETTLING_SECONDS)) ** 2)
        for point in points
    ]
    # On a full battery more sag means age; on one that may not be full, it means less charge.
    sag = Guess(known.sag_at(load), 0.015 if known.sag and start.doubt else 0.3)
    deepest = min(0.25 + 0.0015 * load, shape.rest - shape.end - _TELLING_FALL)

    def trial(seconds: float, began: float, likely_sag: float) -> Fit:
        rows = [(sag.doubt**-2, 1.0, sag.value)]  # weight, x and y, for y = sag * x
        for (_, its_load, volts), used, weight in zip(points, so_far, weights, strict=True):
            lasts, ratio = shape.at_other_load(seconds, load, its_load), _sag_at(1, load, its_load)
            height = shape.height(began - used / (its_load * lasts), likely_sag * ratio, lasts)
            lost = (shape.rest - shape.end) * height + shape.end - min(volts, shape.rest)
            rows.append((weight, ratio * height, lost))
        best = sum(w * x * y for w, x, y in rows) / sum(w * x * x for w, x, _ in rows)
        best = min(max(best, 0), deepest)
        misfit = sum(w * (y - best * x) ** 2 for w, x, y in rows)
        if expected:  # held firmly, but let go of if the battery has aged
            misfit += _FIRMNESS * math.log1p((math.log(seconds / expected) / leeway) ** 2)
        else:
            misfit += (math.log(seconds / _runtime_by_sag(best)) / 1.2) ** 2
        misfit += ((began - start.value) / start.doubt) ** 2 if start.doubt else 0
        return Fit(misfit, seconds, began, best, load)

    found, reach = trial(expected or max(points[-1].seconds, 10) * 50, start.value, sag.value), 1.0
    for _ in range(6):  # a grid that closes in on its best point
        starts = {min(max(found.start + n * reach * start.doubt, 0), 1) for n in (-1.5, 0, 1.5)}
        lengths = [found.seconds * 4 ** (n * reach) for n in range(-3, 4)]
        found = min(trial(seconds, began, found.sag) for seconds in lengths for began in starts)
        reach /= 2.5
    return found
