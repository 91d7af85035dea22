"""Kept for callers of nutbridge.battery and nutbridge.state.battery: the charge and runtime."""

from collections.abc import Iterable

from nutbridge.battery.calibration import Calibration
from nutbridge.battery.cells import FLOAT_VOLTS_PER_CELL
from nutbridge.battery.charge import UNKNOWN_DOUBT, Charge, Recalled, RunningDischarge
from nutbridge.battery.curve import Point
from nutbridge.battery.estimator import LOWER_BOUND, Estimator, Sample
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.model import ON_CHARGER_VOLTS, Runtime, full_runtime, rough_percent
from nutbridge.battery.record import OUTAGE, TEST
from nutbridge.nut.variables import number
from nutbridge.retired.discharge import Experience, Guess
from nutbridge.state.battery_variables import RUNTIME_SOURCE, SOURCE
from nutbridge.state.options import StateOptions

__all__ = [
    "FLOAT_VOLTS_PER_CELL",
    "RUNTIME_SOURCE",
    "SOURCE",
    "UNKNOWN",
    "BatteryEstimate",
    "charge_at",
    "counted_load",
    "full_runtime",
    "number",
    "recharged",
]


UNKNOWN = UNKNOWN_DOUBT
charge_at = rough_percent
_RECHARGE_DOUBT = 0.5


def counted_load(load: float, idleload: float, known: Experience) -> float:
    return max(load, min(idleload, known.runtime[1] / 3 if known.runtime else 100), 1)


def recharged(charge: Guess, seconds: float, chargetime: float) -> Guess:
    gained = seconds / chargetime
    if (surplus := charge.value + gained - 1) < 0:
        return Guess(charge.value + gained, min(charge.doubt + gained * _RECHARGE_DOUBT, UNKNOWN))
    return Guess(1, max(charge.doubt - surplus, 0))


class BatteryEstimate:
    def __init__(self) -> None:
        self.knowledge, self.estimator = Knowledge(), Estimator()

    @property
    def experience(self) -> Experience:
        calibration = self.knowledge.valid_calibration
        return Experience(runtime=calibration.runtime if calibration else None)

    @experience.setter
    def experience(self, known: Experience) -> None:
        self.knowledge = Knowledge(
            Calibration(Runtime(*known.runtime), ()) if known.runtime else None
        )

    @property
    def charge(self) -> Guess | None:
        discharge, lasting = self.estimator.counter.discharge, self.lasting_charge
        return (
            lasting._replace(value=discharge.remaining.charge) if discharge and lasting else lasting
        )

    @property
    def load(self) -> float:
        return self.estimator.meter.load

    @property
    def volts(self) -> float | None:
        return self.estimator.meter.volts

    @property
    def cells(self) -> float | None:
        return self.estimator.meter.cells

    def resume(self, began: float, start: Guess, earlier: Iterable[Point], cells: float) -> None:
        points = list(earlier)
        seconds = points[-1].seconds if points else 0
        self.estimator.counter.resume(
            RunningDischarge(Charge(*start), None, points), began + seconds
        )
        self.estimator.meter.inferred_cells = round(cells)

    def recall(self, charge: Guess) -> None:
        self.estimator.counter.recall(Recalled(Charge(*charge), charge.doubt >= UNKNOWN))

    @property
    def lasting_charge(self) -> Guess | None:
        charge = self.estimator.counter.lasting_charge
        return Guess(*charge) if charge else None

    @property
    def is_floating(self) -> bool:
        return (self.estimator.meter.volts or 0) > ON_CHARGER_VOLTS

    def update(
        self,
        variables: dict[str, str],
        settings: StateOptions,
        discharging: bool,
        now: float,
        in_earnest: bool = True,
    ) -> None:
        """Scale battery.voltage to the whole battery, and add the estimates."""
        kind = OUTAGE if in_earnest else TEST
        sample = Sample(now, variables, kind if discharging else None)
        figures = self.estimator.follow(sample, self.knowledge, settings)
        volts = number(variables, "battery.voltage")
        if figures.packs is None:
            del variables["battery.voltage"]
        elif volts and figures.packs != 1 and "battery.voltage" not in settings.overrides:
            variables["battery.voltage"] = f"{volts * figures.packs:.2f}"
        if figures.charge is not None:
            variables |= {"battery.charge": f"{100 * figures.charge:.0f}", SOURCE: "estimate"}
        if figures.runtime is not None and figures.runtime_basis != LOWER_BOUND:
            variables |= {"battery.runtime": f"{figures.runtime:.0f}", RUNTIME_SOURCE: "estimate"}
