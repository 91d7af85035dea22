"""Charge and runtime estimates, for units that give only the battery's voltage."""

import math
from collections import deque
from itertools import pairwise

from nutbridge.state.options import StateOptions

FLOAT_VOLTS_PER_CELL = 2.25
# Volts per cell of a lead-acid battery under a UPS's load, and the percentage left.
_CURVE = (
    (1.73, 0),
    (1.80, 5),
    (1.85, 12),
    (1.90, 25),
    (1.95, 45),
    (2.00, 68),
    (2.05, 88),
    (2.10, 100),
)
_EMPTY, _FULL = _CURVE[0][0], _CURVE[-1][0]
_MOST_PER_CELL = 3.0
_LEAST_PER_CELL = 1.2


def number(variables: dict[str, str], name: str) -> float | None:
    try:
        value = float(variables[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) else None


def charge_at(volts_per_cell: float) -> float:
    for (low, at_low), (high, at_high) in pairwise(_CURVE):
        if volts_per_cell < high:
            return max(0.0, at_low + (at_high - at_low) * (volts_per_cell - low) / (high - low))
    return 100.0


def full_runtime(runtimecal: tuple[float, ...], load: float) -> float:
    """Seconds from a full battery: the power law through the two known points."""
    time1, load1, time2, load2 = runtimecal
    exponent = math.log(time2 / time1) / math.log(load1 / load2)
    return math.exp(min(math.log(time1) + exponent * math.log(load1 / load), 16))


class BatteryEstimate:
    def __init__(self) -> None:
        # The middle of three readings counts, so one corrupt reply moves nothing.
        self._volts: deque[float] = deque(maxlen=3)
        self._loads: deque[float] = deque(maxlen=3)
        self._inferred_cells: int | None = None
        self._charge: float | None = None
        self._basis: object = None
        self._updated = 0.0

    def update(
        self, variables: dict[str, str], settings: StateOptions, discharging: bool, now: float
    ) -> None:
        """Scale battery.voltage to the whole battery, and add the estimates."""
        reported = number(variables, "battery.voltage")
        if reported is None:
            return
        self._volts.append(reported)
        volts = sorted(self._volts)[len(self._volts) // 2]
        cells, packs = self._layout(volts, variables, settings, discharging)
        if packs is None:
            del variables["battery.voltage"]
        elif packs != 1 and "battery.voltage" not in settings.overrides:
            variables["battery.voltage"] = f"{reported * packs:.2f}"

        ceiling = self._charge_by_voltage(volts, cells, packs, variables)
        if ceiling is None:
            return
        basis = (cells, settings.given("battery.voltage.low"))
        if self._charge is None or len(self._volts) < 3 or basis != self._basis:
            self._charge = ceiling
        # A charger lifts the voltage at once, long before the charge is back.
        gained = 0 if discharging else (now - self._updated) * 100 / settings.chargetime
        self._charge = min(ceiling, self._charge + gained)
        self._updated, self._basis = now, basis if len(self._volts) == 3 else None
        variables["battery.charge"] = f"{self._charge:.0f}"
        variables["experimental.battery.charge.source"] = "estimate"

        if settings.runtimecal and (load := number(variables, "ups.load")) is not None:
            self._loads.append(load)
            load = max(sorted(self._loads)[(len(self._loads) - 1) // 2], settings.idleload, 1)
            runtime = full_runtime(settings.runtimecal, load) * self._charge / 100
            variables["battery.runtime"] = variables.get("battery.runtime", f"{runtime:.0f}")

    def _layout(
        self, volts: float, variables: dict[str, str], settings: StateOptions, discharging: bool
    ) -> tuple[float | None, float | None]:
        """How many cells the reported voltage spans, and how many such packs there are."""
        nominal = number(variables, "battery.voltage.nominal")
        packs = number(variables, "battery.packs")
        if volts < _MOST_PER_CELL:
            return 1, packs or (nominal / 2 if nominal else None)
        if not nominal:
            cells = self._infer_cells(volts, variables, discharging)
            return cells, (packs or 1) if settings.battery_voltage_reports_one_pack else 1
        if volts > nominal * 0.6:
            return nominal / 2, 1
        if not packs and not settings.battery_voltage_reports_one_pack:
            return nominal / 2, 1
        packs = packs or max(1, round(nominal / (12 if volts > 8 else 6)))
        return nominal / 2 / packs, packs

    def _infer_cells(
        self, volts: float, variables: dict[str, str], discharging: bool
    ) -> int | None:
        full = self._charge is None or self._charge >= 100 or len(self._volts) < 3
        if full and not discharging:
            charger = variables.get("battery.charger.status")
            if charger == "floating":
                self._inferred_cells = round(volts / FLOAT_VOLTS_PER_CELL)
            elif charger is None and volts < 120:  # small units are built of 12 V blocks
                self._inferred_cells = 6 * round(volts / FLOAT_VOLTS_PER_CELL / 6)
        return self._inferred_cells

    @staticmethod
    def _charge_by_voltage(
        volts: float, cells: float | None, packs: float | None, variables: dict[str, str]
    ) -> float | None:
        low = number(variables, "battery.voltage.low")
        high = number(variables, "battery.voltage.high")
        if low and high and low < high:
            # The user's limits may be for the whole battery or for what the UPS reports.
            whole = volts * (packs or 1)
            measured = min(volts, whole, key=lambda each: abs(each - high))
            if low / 2 < measured < high * 2:
                return charge_at(_EMPTY + (_FULL - _EMPTY) * (measured - low) / (high - low))
        if cells and _LEAST_PER_CELL < volts / cells < _MOST_PER_CELL:
            return charge_at(volts / cells)
        return None
