"""How far a discharge has come, by the fall of its own voltage alone. Pure; volts are per cell."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from nutbridge.battery.curve import Point
from nutbridge.battery.model import LEAD_ACID, ROUNDING_VOLTS, Shape, at_one_load, mean_load

# Real units fall by up to 0.8 V in 12 in their first minute, and lose no charge to speak of.
SETTLING_SECONDS = 60
_SURFACE_VOLTS, _SURFACE_SECONDS = 0.25, 25  # an exponential that lies above all of those falls
_USUAL_CAPACITY = 100 * 600  # percent-seconds, by which that minute is counted: ten at full load

# The lowest that a full battery is taken to hold: 11.6 V in 12 at 20% load, 10.9 V at 100%.
# One real unit dips to 11.7 V at 20%; the slope is a little under the modelled cell's sag.
_LOWEST_TOP_VOLTS, _LOWEST_TOP_VOLTS_PER_PERCENT = 1.96, 0.0015

ENOUGH_USED = 0.15  # with less, one step of the rounding could halve the runtime
_LEAST_FALL_VOLTS = 1.5 * ROUNDING_VOLTS  # more than one step
_NEARLY_EMPTY, _COLLAPSE_VOLTS = 0.3, 0.1  # a fall of this much that leaves so little is no dip
# Of a discharge. The long one spans a heavy phase of a load that cycles; the short one, a step up.
_RECENT_SHARES = 2 / 3, 1 / 8

_LEAST_POINTS_TO_FIT = 5
# The slower a discharge, the sharper its knee. This is a little under the exponents of the
# modelled and the measured cells, from 0.84 in ten minutes down to 0.47 in 35 hours.
_EXPONENT_AT_TEN_MINUTES, _EXPONENT_FALLS_WITH_TIME = 0.76, 0.1
_MOST_EXPONENT = 0.82
_LEAST_EXPONENT, _EXPONENT_STEP = 0.35, 0.9  # the range that is searched, and its steps as a ratio
_NOISE_VOLTS = 0.002  # what is left of the rounding once all points are averaged


class FirstGuess(NamedTuple):
    left: float  # the share of the charge that this discharge began with
    seconds: float  # that it has taken, if all had been at `load`
    load: float
    has_fallen: bool  # by more than settling and rounding explain

    @property
    def has_enough_fall(self) -> bool:
        return self.has_fallen and 1 - self.left >= ENOUGH_USED

    @property
    def seconds_left(self) -> float:
        """At `load`, and only if some has been used."""
        return self.seconds * self.left / (1 - self.left)


class _Fit(NamedTuple):
    """With its exponent undone, the curve is the line `intercept + slope * seconds`."""

    shape: Shape
    intercept: float
    slope: float

    def volts_at(self, seconds: float) -> float:
        line = max(self.intercept + self.slope * seconds, 0)
        return self.shape.end + math.pow(line, self.shape.exponent)


def surface_volts(seconds: float) -> float:
    """By how much the voltage may still settle, this long into a discharge."""
    return _SURFACE_VOLTS * math.exp(-seconds / _SURFACE_SECONDS)


def recent_load(points: Sequence[Point]) -> float:
    past = points[:-1] or points
    return max(mean_load(past[int(len(past) * (1 - share)) :]) for share in _RECENT_SHARES)


def first_guess(
    points: Sequence[Point], own: Shape | None = None, start: float = 1, lowest_top: float = 0
) -> FirstGuess:
    """`own` is this battery's shape, if known, and `start` its charge at second 0.

    `lowest_top` is the least that it holds when full, at the recent load.
    """
    load = recent_load(points)
    steady = at_one_load(points, load)
    pairs = list(zip(points, steady, strict=True))
    settled = tuple(even for read, even in pairs[:-1] if read.seconds >= SETTLING_SECONDS)
    # Loads are read coarsely, so a voltage may be as it was read, as corrected, or in between.
    tops = [min(read.volts, even.volts) - surface_volts(read.seconds) for read, even in pairs]
    low, high = sorted((points[-1].volts, steady[-1].volts))
    seconds, has_fallen = steady[-1].seconds, max(tops) - high >= _LEAST_FALL_VOLTS

    if len(settled) < _LEAST_POINTS_TO_FIT:
        end, exponent = own or LEAD_ACID
        shape, volts, top = Shape(end, min(exponent, LEAD_ACID.exponent)), high, max(tops)
    else:
        corrections = [abs(read.volts - even.volts) for read, even in pairs[:-1]]
        fit = _best_fit(settled, own, _NOISE_VOLTS + sum(corrections) / len(corrections))
        shape, half_step = fit.shape, ROUNDING_VOLTS / 2
        volts = min(max(fit.volts_at(seconds), low - half_step), high + half_step)
        # The first minute took its share too. The line is drawn back over it as far as it can be
        # trusted, so that a single step of the rounding is not stretched.
        began = settled[0].seconds
        top = fit.volts_at(began * began / seconds if has_fallen else began)
        top = max([top, *tops[: -len(settled) - 1]])

    unseen = mean_load(points) * min(points[-1].seconds, SETTLING_SECONDS) / _USUAL_CAPACITY
    left = min(shape.charge_at(volts, top), 1 - min(unseen, ENOUGH_USED / 2))
    lowest_top = max(lowest_top, _LOWEST_TOP_VOLTS - _LOWEST_TOP_VOLTS_PER_PERCENT * load)
    if (at_most := shape.charge_at(volts, lowest_top)) < start * left:
        left = at_most / start
    has_collapsed = left <= _NEARLY_EMPTY and points[0].volts - high >= _COLLAPSE_VOLTS
    return FirstGuess(left, seconds, load, has_fallen or has_collapsed)


@lru_cache(maxsize=1)  # a discharge has many readings to each new point
def _best_fit(points: tuple[Point, ...], own: Shape | None, noise_volts: float) -> _Fit:
    """The usual shape, or one with a sharper knee if the fall has plainly gathered pace."""
    slowness = math.pow(points[-1].seconds / 600, _EXPONENT_FALLS_WITH_TIME)
    usual = min(_EXPONENT_AT_TEN_MINUTES / slowness, _MOST_EXPONENT)
    end, expected = own or Shape(LEAD_ACID.end, usual)
    exponents = [expected / _EXPONENT_STEP, expected] if own else [expected]
    while (sharper := exponents[-1] * _EXPONENT_STEP) >= _LEAST_EXPONENT:
        exponents.append(sharper)

    def misfit(fit: _Fit) -> float:
        squares = sum((fit.volts_at(seconds) - volts) ** 2 for seconds, _, volts in points)
        surprise = math.log(fit.shape.exponent / expected)
        return squares / len(points) / noise_volts**2 + surprise**2

    return min((_line_through(points, Shape(end, each)) for each in exponents), key=misfit)


def _line_through(points: Sequence[Point], shape: Shape) -> _Fit:
    """By least squares, each point weighing as much as it is late. Level if it would rise."""
    rows = [(x, math.pow(max(volts - shape.end, 0), 1 / shape.exponent)) for x, _, volts in points]
    weight = sum(x for x, _ in rows)
    mean_x, mean_y = sum(x * x for x, _ in rows) / weight, sum(x * y for x, y in rows) / weight
    spread = sum(x * (x - mean_x) ** 2 for x, _ in rows)
    joint = sum(x * (x - mean_x) * y for x, y in rows)
    slope = min(joint / spread, 0) if spread else 0
    return _Fit(shape, mean_y - slope * mean_x, slope)
