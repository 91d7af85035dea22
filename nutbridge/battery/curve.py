"""A discharge's voltage and load over time, in a few points however long it lasts."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from typing import NamedTuple

MAX_POINTS = 48  # a limit of the record's format
_FIRST_SPAN_SECONDS = 2.0  # a few polls


class Point(NamedTuple):
    seconds: float
    load: float
    volts: float


def _middle(one: Point, other: Point) -> Point:
    return Point(*((a + b) / 2 for a, b in zip(one, other, strict=True)))


class Curve:
    """Each point is a mean over its span, which is finer than the steps that a UPS rounds to."""

    def __init__(self, earlier: Iterable[Point] = ()) -> None:
        self.points = list(earlier)
        self._latest = self.points.pop() if self.points else None
        self._sums, self._summed = [0.0, 0.0, 0.0], 0.0

    def add(self, sample: Point) -> bool:
        """True if it completed a point."""
        before, self._latest = self._latest or sample, sample
        step = sample.seconds - before.seconds
        middle = _middle(before, sample)
        self._sums = [total + step * each for total, each in zip(self._sums, middle, strict=True)]
        self._summed += step
        if self._summed < max(_FIRST_SPAN_SECONDS, sample.seconds / MAX_POINTS):
            return False
        self.points.append(Point(*(total / self._summed for total in self._sums)))
        self._sums, self._summed = [0.0, 0.0, 0.0], 0.0
        while len(self.points) >= MAX_POINTS:
            times = [point.seconds for point in self.points]
            at = min(range(len(times) - 1), key=lambda n: times[n + 1] - times[n])
            self.points[at : at + 2] = [_middle(*self.points[at : at + 2])]
        return True

    def whole(self) -> tuple[Point, ...]:
        """The points, and then the latest sample."""
        return (*self.points, self._latest) if self._latest else ()


def interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """Level beyond both ends. `xs` must not fall."""
    after = bisect(xs, x)
    if after in (0, len(xs)):
        return ys[max(after - 1, 0)]
    share = (x - xs[after - 1]) / (xs[after] - xs[after - 1])
    return ys[after - 1] + share * (ys[after] - ys[after - 1])


def volts_at(curve: Sequence[Point], seconds: float) -> float:
    times, _, volts = zip(*curve, strict=True)
    return interpolate(seconds, times, volts)
