"""Builds the record of one discharge from its readings."""

from collections.abc import Iterable
from typing import NamedTuple

from nutbridge.battery.charge import Charge
from nutbridge.battery.curve import Curve, Point
from nutbridge.battery.model import differ, first_load, is_transferring
from nutbridge.battery.record import Discharge


class Entry(NamedTuple):
    """What the history takes of one reading."""

    kind: str | None  # None while nothing drains the battery
    low: bool  # the UPS's own warning
    load: float | None
    volts: float | None  # per cell, if `cells` is known
    cells: float | None
    charge: Charge | None


class Recording:
    """The clock and the curve of the discharge that is being recorded."""

    def __init__(self, began: float, earlier: Iterable[Point] = ()) -> None:
        self.began = began
        self._curve = Curve(earlier)

    def extend(self, before: Discharge, entry: Entry, is_low: bool, now: float) -> Discharge:
        seconds = now - self.began
        self._add_point(before, entry, seconds)
        goes_low = is_low and before.low_after is None
        extended = before._replace(
            seconds=seconds,
            load=_mean_load(before, entry.load, seconds),
            charge_after=entry.charge.percent if entry.charge else None,
            low_after=before.seconds if goes_low else before.low_after,
            cells=entry.cells or before.cells,
            curve=self._curve.whole(),
        )
        if is_transferring(extended.curve):
            return extended  # the load may yet turn out to read differently on battery
        return without_needless_load_on_mains(extended)

    def _add_point(self, before: Discharge, entry: Entry, seconds: float) -> None:
        """A curve's volts are either all per cell or all as the unit reported them."""
        if entry.cells and not before.cells:
            self._curve = Curve()
        if entry.volts is not None and (entry.cells or not before.cells):
            self._curve.add(Point(seconds, entry.load or 0, entry.volts))


def _mean_load(before: Discharge, load: float | None, seconds: float) -> float | None:
    """Over the time up to the UPS's warning, after which the hosts halt."""
    if load is None:
        return before.load
    if before.load is None:
        return load
    if before.low_after is not None:
        return before.load
    weight = (seconds - before.seconds) / seconds if seconds else 1
    return before.load + (load - before.load) * weight


def without_needless_load_on_mains(each: Discharge) -> Discharge:
    """It is kept only if the reading changed as the battery took over."""
    if each.load_on_mains and each.curve and differ(each.load_on_mains, first_load(each.curve)):
        return each
    return each._replace(load_on_mains=None)
