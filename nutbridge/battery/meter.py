"""Believable volts per cell and load, from what a unit reports."""

from collections import deque

from nutbridge.battery import cells
from nutbridge.battery.model import USUAL_LOAD
from nutbridge.battery.options import BatteryOptions
from nutbridge.nut.variables import number

# A real unit reads up to 6% low for 2 s, again and again. One step of the rounding is under 1%.
_JUMP_SHARE = 0.0125
_GLITCH_SECONDS = 3.5
_LEAST_FLOAT_VOLTS, _MOST_FLOAT_VOLTS = 2.2, 2.32  # per cell; the range of chargers' settings
_DEAD_VOLTS = 1.75  # per cell; on mains, no battery sinks lower


class _Deglitcher:
    """A voltage that creeps is believed at once; one that jumps, once it stays away or falls on."""

    def __init__(self) -> None:
        self._believed: float | None = None
        self._jump: tuple[float, float] | None = None  # when, and to where

    def follow(self, volts: float, now: float) -> float:
        if self._believed is None or not self._is_glitch(volts, self._believed, now):
            self._believed, self._jump = volts, None
        return self._believed

    def _is_glitch(self, volts: float, believed: float, now: float) -> bool:
        if abs(volts - believed) <= believed * _JUMP_SHARE:
            return False
        if self._jump is None:
            self._jump = now, volts
        jumped_at, jumped_to = self._jump
        falls_on = jumped_to < believed and volts < jumped_to * (1 - _JUMP_SHARE)
        return now - jumped_at < _GLITCH_SECONDS and not falls_on


class Meter:
    """The latest load and battery voltage, with glitches left out and the cells counted."""

    def __init__(self) -> None:
        self.load = USUAL_LOAD
        self.has_load = False
        self.reported_volts: float | None = None  # with no glitches
        self.volts: float | None = None  # per cell
        self.cells: float | None = None  # of the whole battery
        self.packs: float | None = None  # by which the reported volts are to be multiplied
        self.inferred_cells: int | None = None  # where no nominal voltage is known
        self._loads: deque[float] = deque(maxlen=3)
        self._deglitcher = _Deglitcher()

    def expect_a_jump(self) -> None:
        """The battery has taken the load, or given it back."""
        self._deglitcher = _Deglitcher()

    def read_load(self, variables: dict[str, str]) -> None:
        """The middle of three, so that one corrupt reply moves nothing."""
        load = number(variables, "ups.load")
        self.has_load = load is not None
        if load is not None:
            self._loads.append(max(load, 0))
            # This is statistics.median_low, whose module would cost the driver too much memory.
            middle = (len(self._loads) - 1) // 2
            self.load = sorted(self._loads)[middle]

    def read_volts(
        self, variables: dict[str, str], options: BatteryOptions, may_infer: bool, now: float
    ) -> None:
        reported = number(variables, "battery.voltage")
        if reported is None:
            return
        volts = self.reported_volts = self._deglitcher.follow(reported, now)
        if may_infer:
            self._infer_cells(volts, variables)
        span, self.packs = cells.layout(volts, variables, options, self.inferred_cells)
        if span and cells.LEAST_PER_CELL < volts / span < cells.MOST_PER_CELL:
            self.volts, self.cells = volts / span, span * (self.packs or 1)
        else:
            self.volts = None

    def _infer_cells(self, volts: float, variables: dict[str, str]) -> None:
        """A voltage that sinks on mains may be a dead charger's, and not that of fewer cells."""
        known, found = self.inferred_cells, cells.cells_at_float(volts, variables)
        if not found:
            return
        is_floating = _LEAST_FLOAT_VOLTS <= volts / found <= _MOST_FLOAT_VOLTS
        if not known or is_floating or volts / known < _DEAD_VOLTS:
            self.inferred_cells = found
