"""Released as nutbridge.battery, and as nutbridge.state.battery."""

from collections.abc import Iterable

from nutbridge.battery import charge as charges
from nutbridge.battery.cells import FLOAT_VOLTS_PER_CELL
from nutbridge.battery.charge import UNKNOWN, Charge, Draining, Recalled
from nutbridge.battery.curve import Point
from nutbridge.battery.estimator import Estimator, Sample
from nutbridge.battery.learning import Knowledge
from nutbridge.battery.model import FLOATING_VOLTS, charge_at, full_runtime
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


def counted_load(load: float, idleload: float, known: Experience) -> float:
    return max(load, min(idleload, known.runtime[1] if known.runtime else idleload), 1)


def recharged(charge: Guess, seconds: float, chargetime: float) -> Guess:
    return Guess(*charges.recharged(Charge(*charge), seconds, chargetime))


class BatteryEstimate:
    def __init__(self) -> None:
        self.knowledge, self._estimator = Knowledge(), Estimator()

    def resume(self, began: float, start: Guess, earlier: Iterable[Point], cells: float) -> None:
        points = list(earlier)
        seconds = points[-1].seconds if points else 0
        self._estimator.counter.resume(Draining(Charge(*start), None, points), began + seconds)
        self._estimator.meter.inferred_cells = round(cells)

    def recall(self, charge: Guess) -> None:
        self._estimator.counter.recall(Recalled(Charge(*charge), charge.doubt >= UNKNOWN))

    @property
    def lasting_charge(self) -> Guess | None:
        charge = self._estimator.counter.lasting_charge
        return Guess(*charge) if charge else None

    @property
    def is_floating(self) -> bool:
        return (self._estimator.meter.volts or 0) > FLOATING_VOLTS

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
        figures = self._estimator.follow(sample, self.knowledge, settings)
        volts = number(variables, "battery.voltage")
        if figures.packs is None:
            del variables["battery.voltage"]
        elif volts and figures.packs != 1 and "battery.voltage" not in settings.overrides:
            variables["battery.voltage"] = f"{volts * figures.packs:.2f}"
        if figures.charge is not None:
            variables |= {"battery.charge": f"{100 * figures.charge:.0f}", SOURCE: "estimate"}
        if figures.runtime is not None and not figures.runtime_is_lower_bound:
            variables |= {"battery.runtime": f"{figures.runtime:.0f}", RUNTIME_SOURCE: "estimate"}
