"""How a battery's voltage follows its charge and its load. Pure.

Volts are per cell, so six times a figure is that of a 12 V battery. Loads are in percent.
Charges are shares, from 0 to 1.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from nutbridge.battery.curve import Point, interpolate

END_VOLTS = 1.76  # just above the 1.75 at which data sheets end a discharge, to err short
ON_CHARGER_VOLTS = 2.21  # only a charger holds lead-acid above this, and only a fairly full one
ROUNDING_VOLTS = 0.1 / 6  # most units report in steps of 0.1 V in 12
LEAST_FALL_VOLTS = 1.5 * ROUNDING_VOLTS  # more than one step of it
USUAL_LOAD = 50.0  # stands in where a unit reports none
LIGHT_LOAD = 10.0  # under it many units read 0, and their own draw outweighs the load's

# Peukert's law. The modelled lead-acid cell has about 1.25, which is rounded to err short.
_PEUKERT_TO_HEAVIER, _PEUKERT_TO_LIGHTER = 1.26, 1.23

# The sag of the modelled lead-acid cell: what it loses at full load, and how that scales.
_SAG_VOLTS_AT_FULL_LOAD = 0.17
_SAG_EXPONENT = 0.75
_KNEE_VOLTS = 0.18  # above the end; from here down, the curves of all loads draw together
_HEAVIEST_LOAD = 150  # beyond which that law would leave no voltage

# Open-circuit volts of an empty and of a full lead-acid cell, as data sheets give them.
_RESTING_VOLTS = 1.95, 2.12

# A usual lead-acid curve under a moderate load, for when one voltage is all there is.
_ROUGH_VOLTS = (1.73, 1.80, 1.85, 1.90, 1.95, 2.00, 2.05, 2.10)
_ROUGH_PERCENTS = (0, 5, 12, 25, 45, 68, 88, 100)

_DIFFERING_LOADS = 1.5  # a ratio; the readings of one steady load vary by up to 1.4 in real logs
_LOAD_LAG_SECONDS = 6  # by which a slow frame may trail the status
_POINTS_TO_SEE_A_LOAD = 3  # since it is the middle of three readings
_LONGEST_RUNTIME_SECONDS = 1e7


class Shape(NamedTuple):
    """volts = end + (top - end) * charge ** exponent, where the top depends on the load."""

    end: float
    exponent: float  # 1 is a straight line; the lower, the sharper the knee

    def charge_at(self, volts: float, top: float) -> float:
        if volts >= top and volts > self.end:
            return 1
        if volts <= self.end:
            return 0
        return math.pow((volts - self.end) / (top - self.end), 1 / self.exponent)


LEAD_ACID = Shape(END_VOLTS, 0.45)  # the exponent of the one real UPS that was logged to empty


class Runtime(NamedTuple):
    seconds: float
    load: float

    def at(self, load: float) -> float:
        return self.seconds / _pace(load, self.load)


def _pace(load: float, other: float) -> float:
    """How many times as fast as the other a load drains the battery."""
    return math.pow(load / other, _PEUKERT_TO_HEAVIER if load > other else _PEUKERT_TO_LIGHTER)


def volts_at_load(point: Point, load: float) -> float:
    """What the point would have read under another load. The end is the same at any."""
    if point.load == load:  # as it mostly is, for each point at each reading
        return point.volts
    above_the_knee = min(max(point.volts - END_VOLTS, 0) / _KNEE_VOLTS, 1)
    return point.volts + (_sag(point.load) - _sag(load)) * above_the_knee


def _sag(load: float) -> float:
    return _SAG_VOLTS_AT_FULL_LOAD * math.pow(min(load, _HEAVIEST_LOAD) / 100, _SAG_EXPONENT)


def _spans(points: Sequence[Point]) -> Iterator[tuple[Point, Point]]:
    """Each point with the one before it. The first is taken to hold from second 0."""
    return pairwise((points[0]._replace(seconds=0), *points))


def at_one_load(points: Sequence[Point], load: float) -> tuple[Point, ...]:
    """The same discharge, as it would have gone under a steady load."""
    if len(points) == 1:
        return _all_at_one_load(tuple(points), load)
    past = _all_at_one_load(tuple(points[:-1]), load)
    return (*past, _next_at_one_load(points[-2], points[-1], past[-1].seconds, load))


@lru_cache(maxsize=4)  # most readings change only the last point
def _all_at_one_load(points: tuple[Point, ...], load: float) -> tuple[Point, ...]:
    steady: list[Point] = []
    for before, point in _spans(points):
        seconds_so_far = steady[-1].seconds if steady else 0.0
        steady.append(_next_at_one_load(before, point, seconds_so_far, load))
    return tuple(steady)


def _next_at_one_load(before: Point, point: Point, seconds_so_far: float, load: float) -> Point:
    step = (point.seconds - before.seconds) * _pace((before.load + point.load) / 2, load)
    return Point(seconds_so_far + step, load, volts_at_load(point, load))


def mean_load(points: Sequence[Point]) -> float:
    """Points are about evenly spaced in time."""
    return sum(point.load for point in points) / len(points)


def differ(load: float, other: float) -> bool:
    return max(load, other) > _DIFFERING_LOADS * min(load, other)


def first_load(points: Sequence[Point]) -> float:
    """On battery. The very first point is partly of the readings on mains."""
    for point in points[1:]:
        if point.seconds >= _LOAD_LAG_SECONDS:
            return point.load
    return points[-1].load


def is_transferring(points: Sequence[Point]) -> bool:
    """Whether the first load on battery is still to be seen. A later change is a true one."""
    after_the_lag = [point for point in points if point.seconds >= _LOAD_LAG_SECONDS]
    return len(after_the_lag) <= _POINTS_TO_SEE_A_LOAD


def vanished_load(points: Sequence[Point], load_on_mains: float | None) -> float:
    """Some units read less, or 0, on battery."""
    first = first_load(points)
    if load_on_mains and load_on_mains > first and differ(load_on_mains, first):
        return load_on_mains - first
    return 0


def with_loads_raised(points: Sequence[Point], by: float, least: float) -> tuple[Point, ...]:
    if not by and all(point.load >= least for point in points):
        return tuple(points)
    return tuple(Point(seconds, max(load + by, least), volts) for seconds, load, volts in points)


def resting_charge(volts: float) -> float:
    """Of lead-acid. A charger can only lift the voltage above this, and a load only lower it."""
    return interpolate(volts, _RESTING_VOLTS, (0, 1))


def rough_percent(volts_per_cell: float) -> float:
    """The charge, with nothing but one voltage to go by."""
    return interpolate(volts_per_cell, _ROUGH_VOLTS, _ROUGH_PERCENTS)


def full_runtime(runtimecal: tuple[float, ...], load: float) -> float:
    """Seconds from a full battery: the power law through the owner's two points."""
    time1, load1, time2, load2 = runtimecal
    exponent = math.log(time2 / time1) / math.log(load1 / load2)
    logarithm = math.log(time1) + exponent * math.log(load1 / load)
    return math.exp(min(logarithm, math.log(_LONGEST_RUNTIME_SECONDS)))


def used_by_runtimecal(points: Sequence[Point], runtimecal: tuple[float, ...]) -> float:
    return sum(
        (point.seconds - before.seconds) / full_runtime(runtimecal, point.load)
        for before, point in _spans(points)
    )
