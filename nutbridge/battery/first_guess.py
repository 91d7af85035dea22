"""How far a discharge has come, by the fall of its own voltage alone. Pure; volts are per cell."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from nutbridge.battery.curve import MAX_POINTS, Point, interpolate, volts_at
from nutbridge.battery.model import (
    LEAD_ACID,
    LEAST_FALL_VOLTS,
    ON_CHARGER_VOLTS,
    ROUNDING_VOLTS,
    Shape,
    at_one_load,
    mean_load,
)

# Real units fall by up to 0.8 V in 12 in their first minute, and lose no charge to speak of.
SETTLING_SECONDS = 60
STALE_SECONDS = 15  # a unit may refresh its voltage every 10 s, and a jump is believed late
# An exponential that lies well above those falls. The lighter the load, the slower they are.
_SURFACE_VOLTS = 0.25
_SURFACE_LOADS = (20, 40)  # percent
_SURFACE_SECONDS = (50, 25)  # its time constant at each of those loads
_USUAL_CAPACITY = 100 * 600  # percent-seconds, by which that minute is counted: ten at full load

# The lowest that a full battery is taken to hold: 11.6 V in 12 at 20% load, 10.9 V at 100%.
# One real unit dips to 11.7 V at 20%; the slope is a little under the modelled cell's sag.
_LOWEST_TOP_VOLTS = 1.96
_LOWEST_TOP_VOLTS_PER_PERCENT = 0.0015

ENOUGH_USED = 0.15  # of the charge; with less, one step of the rounding could halve the runtime
LEFT_AFTER_ANY_DIP = 0.5  # of the charge; the deepest logged dip leaves 0.73
# Of a discharge. The long one spans a heavy phase of a load that cycles; the short one, a step up.
_RECENT_SHARES = 2 / 3, 1 / 8

_LEAST_POINTS_TO_FIT = 5  # a line and an exponent take three
# The slower a discharge, the sharper its knee. This is a little under the exponents of the
# modelled and the measured cells, from 0.84 in ten minutes down to 0.47 in 35 hours.
_USUAL_EXPONENT = 0.76
_USUAL_EXPONENT_AT_SECONDS = 600
_EXPONENT_FALLS_WITH_TIME = 0.1  # the power of the time by which it is divided
# The range that is searched, and its steps as a ratio. Below it, the rounding made false knees.
_MOST_EXPONENT = 0.82
_LEAST_EXPONENT = 0.35
_EXPONENT_STEP = 0.9
_NOISE_VOLTS = 0.002  # what is left of the rounding once all points are averaged


class FirstGuess(NamedTuple):
    """How far a discharge has come, judged with no calibrated runtime."""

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


class _Position(NamedTuple):
    """Where a discharge stands on its curve."""

    shape: Shape
    top: float
    volts: float


class _Fit(NamedTuple):
    """With its exponent undone, the curve is the line `intercept + slope * seconds`."""

    shape: Shape
    intercept: float
    slope: float

    def volts_at(self, seconds: float) -> float:
        line = max(self.intercept + self.slope * seconds, 0)
        return self.shape.end + math.pow(line, self.shape.exponent)


@lru_cache(maxsize=2 * MAX_POINTS)  # each reading asks again for each point
def surface_volts(seconds: float, load: float) -> float:
    """By how much the voltage may still settle, this long into a discharge."""
    time_constant = interpolate(load, _SURFACE_LOADS, _SURFACE_SECONDS)
    return _SURFACE_VOLTS * math.exp(-max(seconds - STALE_SECONDS, 0) / time_constant)


def lowest_top_at(load: float) -> float:
    """Of any lead-acid battery that is full."""
    return _LOWEST_TOP_VOLTS - _LOWEST_TOP_VOLTS_PER_PERCENT * load


def recent_load(points: Sequence[Point]) -> float:
    past = points[:-1] or points  # the latest reading is no point yet
    starts = [int(len(past) * (1 - share)) for share in _RECENT_SHARES]
    return max(mean_load(past[start:]) for start in starts)


def recent_fall(steady: Sequence[Point]) -> float:
    """In volts, over the second half of the time so far."""
    return volts_at(steady, steady[-1].seconds / 2) - steady[-1].volts


def first_guess(
    points: Sequence[Point], own: Shape | None = None, start: float = 1, lowest_top: float = 0
) -> FirstGuess:
    """`own` is this battery's shape, if known, and `start` its charge at second 0.

    `lowest_top` is the least that it holds when full, at the recent load.
    """
    points = _without_stale_volts(points)
    load = recent_load(points)
    steady = at_one_load(points, load)
    position, has_fallen = _position(points, steady, own)
    shape, top, volts = position
    left = min(shape.charge_at(volts, top), 1 - _used_while_settling(points))

    at_most = shape.charge_at(volts, max(lowest_top, lowest_top_at(load)))
    if at_most < start * left:
        left = at_most / start
    is_collapsing = left <= LEFT_AFTER_ANY_DIP and recent_fall(steady) >= LEAST_FALL_VOLTS
    if is_collapsing and points[-1].seconds < SETTLING_SECONDS:  # so its first fall was no dip
        left = min(left, shape.charge_at(volts, volts_at(steady, STALE_SECONDS)))
    return FirstGuess(left, steady[-1].seconds, load, has_fallen or is_collapsing)


def _position(
    points: Sequence[Point], steady: Sequence[Point], own: Shape | None
) -> tuple[_Position, bool]:
    """Also tells whether the voltage has fallen by more than settling and rounding explain."""
    # Loads are read coarsely, so a voltage may be as it was read, as converted, or in between.
    volts = max(points[-1].volts, steady[-1].volts)
    sure_top = _sure_top(points, steady)
    has_fallen = sure_top - volts >= LEAST_FALL_VOLTS

    position = _fitted_position(points, steady, own, has_fallen)
    if position is None:
        end, exponent = own or LEAD_ACID
        position = _Position(Shape(end, min(exponent, LEAD_ACID.exponent)), sure_top, volts)
    if not has_fallen:
        position = position._replace(top=min(position.top, sure_top))
    return position, has_fallen


def _without_stale_volts(points: Sequence[Point]) -> Sequence[Point]:
    """A unit may go on giving the charger's voltage for a while. The next point is half stale."""
    stale = list(takewhile(lambda point: point.volts >= ON_CHARGER_VOLTS, points))
    if not stale:
        return points
    first_fresh = min(len(stale) + 1, len(points) - 1)
    mended = [point._replace(volts=points[first_fresh].volts) for point in points[:first_fresh]]
    return [*mended, *points[first_fresh:]]


def _sure_top(points: Sequence[Point], steady: Sequence[Point]) -> float:
    """The highest voltage that was surely not surface charge."""
    tops = (
        min(read.volts, converted.volts) - surface_volts(read.seconds, read.load)
        for read, converted in zip(points, steady, strict=True)
        if read.seconds >= STALE_SECONDS
    )
    return max(tops, default=0)


def _used_while_settling(points: Sequence[Point]) -> float:
    seconds = min(points[-1].seconds, SETTLING_SECONDS)
    return min(mean_load(points) * seconds / _USUAL_CAPACITY, ENOUGH_USED / 2)


def _fitted_position(
    points: Sequence[Point], steady: Sequence[Point], own: Shape | None, has_fallen: bool
) -> _Position | None:
    """None until enough points have settled. The latest reading is no point yet."""
    past = list(zip(points[:-1], steady, strict=False))
    settled = tuple(converted for read, converted in past if read.seconds >= SETTLING_SECONDS)
    if len(settled) < _LEAST_POINTS_TO_FIT:
        return None
    mean_correction = sum(abs(read.volts - converted.volts) for read, converted in past) / len(past)
    fit = _best_fit(settled, own, _NOISE_VOLTS + mean_correction)

    began, now = settled[0].seconds, steady[-1].seconds
    low, high = sorted((points[-1].volts, steady[-1].volts))
    volts = min(max(fit.volts_at(now), low - ROUNDING_VOLTS / 2), high + ROUNDING_VOLTS / 2)
    # The first minute took its share too, so the top is read off the line before `began`. It is
    # drawn back towards second 0 by the share of the discharge that the line itself spans.
    drawn_back = 1 - began / now if has_fallen else 0
    return _Position(fit.shape, fit.volts_at(began * (1 - drawn_back)), volts)


@lru_cache(maxsize=1)  # a discharge has many readings to each new point
def _best_fit(points: tuple[Point, ...], own: Shape | None, noise_volts: float) -> _Fit:
    """The expected shape, or one with a sharper knee if the fall has plainly gathered pace."""
    end, expected = own or _usual_shape(points[-1].seconds)
    exponents = [expected]
    if own:  # age straightens a battery's curve
        exponents.insert(0, expected / _EXPONENT_STEP)
    sharper = expected * _EXPONENT_STEP
    while sharper >= _LEAST_EXPONENT:
        exponents.append(sharper)
        sharper *= _EXPONENT_STEP

    def misfit(fit: _Fit) -> float:
        squares = sum((fit.volts_at(seconds) - volts) ** 2 for seconds, _, volts in points)
        surprise = math.log(fit.shape.exponent / expected)
        return squares / len(points) / noise_volts**2 + surprise**2

    return min((_line_through(points, Shape(end, each)) for each in exponents), key=misfit)


def _usual_shape(seconds: float) -> Shape:
    slowness = math.pow(seconds / _USUAL_EXPONENT_AT_SECONDS, _EXPONENT_FALLS_WITH_TIME)
    return Shape(LEAD_ACID.end, min(_USUAL_EXPONENT / slowness, _MOST_EXPONENT))


def _line_through(points: Sequence[Point], shape: Shape) -> _Fit:
    """By least squares, each point weighing as much as it is late. Level if it would rise."""
    rows = [
        (point.seconds, math.pow(max(point.volts - shape.end, 0), 1 / shape.exponent))
        for point in points
    ]
    weight = sum(x for x, _ in rows)  # a row's weight is its x, hence the extra x in each sum
    mean_x = sum(x * x for x, _ in rows) / weight
    mean_y = sum(x * y for x, y in rows) / weight
    variance = sum(x * (x - mean_x) ** 2 for x, _ in rows)
    covariance = sum(x * (x - mean_x) * y for x, y in rows)
    slope = min(covariance / variance, 0) if variance else 0
    return _Fit(shape, mean_y - slope * mean_x, slope)
