"""What is known of a battery: all that the estimator gets from the history. Pure."""

from typing import NamedTuple

from nutbridge.battery.calibration import Calibration
from nutbridge.battery.curve import Point
from nutbridge.battery.model import END_VOLTS, Runtime, Shape

_AGED_HEIGHT = 0.7  # of the fall; the logged units' tops lie up to 0.6 V in 12 apart
_WORN_SECONDS = 300  # a small UPS holds this long at most loads, so few sound batteries give less


class Knowledge(NamedTuple):
    """What has been learned from all of the discharges of this battery."""

    calibration: Calibration | None = None  # the latest
    is_outdated: bool = False  # a later discharge disagreed with it, so its time is not counted
    lower_bound: Runtime | None = None  # the longest that it is known to hold
    why_replace: str | None = None
    top: Point | None = None  # where the latest discharge from full settled

    @property
    def valid_calibration(self) -> Calibration | None:
        return None if self.is_outdated else self.calibration

    @property
    def is_of_a_worn_battery(self) -> bool:
        """Such a one may well have been replaced since, with no word to the driver."""
        is_short = self.calibration and self.calibration.runtime.seconds < _WORN_SECONDS
        return bool(self.why_replace or is_short)

    @property
    def voltage_never_moves(self) -> bool:
        return bool(self.calibration and self.calibration.curve and not self.calibration.shape)

    @property
    def shape(self) -> Shape | None:
        """A lead-acid curve's exponent changes with wear. Another chemistry's end does not."""
        shape = self.calibration.shape if self.calibration else None
        if shape and shape.end == END_VOLTS and (self.is_outdated or self.is_of_a_worn_battery):
            return None
        return shape

    def lowest_top_at(self, load: float) -> float:
        """The least volts that this battery may hold when full, however it has aged since."""
        if not (self.calibration and self.calibration.shape):
            return 0
        if self.calibration.runtime.seconds < _WORN_SECONDS:
            return 0  # its voltage never settled
        end = self.calibration.shape.end
        return end + _AGED_HEIGHT * (self.calibration.top_at(load) - end)

    def counted_load(self, load: float, idleload: float) -> float:
        """A UPS draws power itself, so a very light load counts as more."""
        lightest = self.calibration.runtime.load if self.calibration else idleload
        return max(load, min(idleload, lightest), 1)

    def load_on_battery(self, load_on_mains: float, idleload: float) -> float:
        calibration = self.calibration
        load = calibration.load_on_battery(load_on_mains) if calibration else load_on_mains
        return self.counted_load(load, idleload)

    def runtime_from_full(self, load_on_mains: float, idleload: float) -> float | None:
        """By the calibration, or else the lower bound."""
        load = self.load_on_battery(load_on_mains, idleload)
        calibration = self.valid_calibration
        return calibration.runtime.at(load) if calibration else self.least_runtime_at(load)

    def least_runtime_at(self, load: float) -> float | None:
        """Only what happened counts, so a lighter load adds nothing."""
        bound = self.lower_bound
        return bound.at(max(load, bound.load)) if bound else None
