"""A discharge's voltage and load over time, in a few points however long it lasts."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

MAX_POINTS = 48  # a limit of the record's format
_FIRST_SPAN_SECONDS = 2.0  # a few polls


class Point(NamedTuple):
    seconds: float
    load: float
    volts: float


def _middle(one: Point, other: Point) -> Point:
    return Point(
        (one.seconds + other.seconds) / 2,
        (one.load + other.load) / 2,
        (one.volts + other.volts) / 2,
    )


class Curve:
    """Each point is a mean over its span, which is finer than the steps that a UPS rounds to."""

    def __init__(self, earlier: Iterable[Point] = ()) -> None:
        self.points = list(earlier)
        self._latest = self.points.pop() if self.points else None
        self._start_span()

    def _start_span(self) -> None:
        self._sums = [0.0, 0.0, 0.0]  # of each field of Point, weighted by time
        self._span_seconds = 0.0

    def add(self, sample: Point) -> bool:
        """True if it completed a point."""
        before = self._latest or sample
        self._latest = sample
        step = sample.seconds - before.seconds
        middle = _middle(before, sample)
        self._sums = [total + step * each for total, each in zip(self._sums, middle, strict=True)]
        self._span_seconds += step
        if self._span_seconds < max(_FIRST_SPAN_SECONDS, sample.seconds / MAX_POINTS):
            return False
        self.points.append(Point(*(total / self._span_seconds for total in self._sums)))
        self._start_span()
        while len(self.points) >= MAX_POINTS:
            self._merge_closest_points()
        return True

    def _merge_closest_points(self) -> None:
        gaps = [after.seconds - before.seconds for before, after in pairwise(self.points)]
        first = gaps.index(min(gaps))
        second = self.points.pop(first + 1)
        self.points[first] = _middle(self.points[first], second)

    def whole(self) -> tuple[Point, ...]:
        """The points, and then the latest sample."""
        return (*self.points, self._latest) if self._latest else ()


def interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """Level beyond both ends. `xs` must not fall."""
    after = bisect(xs, x)
    if after == 0:
        return ys[0]
    if after == len(xs):
        return ys[-1]
    share = (x - xs[after - 1]) / (xs[after] - xs[after - 1])
    return ys[after - 1] + share * (ys[after] - ys[after - 1])


def volts_at(curve: Sequence[Point], seconds: float) -> float:
    times, _, volts = zip(*curve, strict=True)
    return interpolate(seconds, times, volts)
