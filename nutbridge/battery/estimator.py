"""Charge and runtime from one reading to the next, by what is known. It keeps no record."""

from typing import NamedTuple

from nutbridge.battery.charge import ChargeCounter
from nutbridge.battery.learning import Knowledge
from nutbridge.battery.meter import Meter
from nutbridge.battery.model import FLOATING_VOLTS, full_runtime
from nutbridge.battery.options import BatteryOptions
from nutbridge.battery.record import TEST
from nutbridge.battery.remaining import Remaining
from nutbridge.nut.variables import number

FIRST_GUESS, CALIBRATED, CONFIGURED = "first guess", "calibrated", "configured"


class Sample(NamedTuple):
    now: float
    variables: dict[str, str]  # the unit's own, by NUT's names
    discharge: str | None = None  # OUTAGE, BROWNOUT or TEST
    is_low: bool = False  # the UPS's own warning
    is_paused: bool = False  # the mains is back in an outage, but perhaps only for a moment
    outage_seconds: float = 0


class Figures(NamedTuple):
    packs: float | None = 1  # the factor for the reported voltage; None if it cannot be known
    charge: float | None = None  # a share
    runtime: float | None = None
    runtime_is_lower_bound: bool = False
    basis: str = FIRST_GUESS
    charger_is_dead: bool = False


class Estimator:
    def __init__(self) -> None:
        self.meter, self.counter = Meter(), ChargeCounter()
        self._was_draining = False

    def follow(self, sample: Sample, known: Knowledge, options: BatteryOptions) -> Figures:
        variables = {**options.defaults, **sample.variables, **options.overrides}
        self.meter.read_load(variables)
        if number(variables, "battery.voltage") is None:
            return Figures()
        self._follow_charge(sample, variables, known, options)
        return self._figures(sample, variables, known, options)

    def _follow_charge(
        self, sample: Sample, variables: dict[str, str], known: Knowledge, options: BatteryOptions
    ) -> None:
        meter, counter, now = self.meter, self.counter, sample.now
        is_draining = sample.discharge is not None
        was_draining, self._was_draining = self._was_draining, is_draining
        # One corrupt reply must not end a discharge.
        if counter.draining and (sample.is_paused or (was_draining and not is_draining)):
            counter.pause(now)
            return
        has_begun = is_draining and not was_draining and not counter.draining
        if has_begun or (counter.draining and not is_draining):
            meter.expect_a_jump()
        cells, charge = meter.cells, counter.lasting_charge
        is_recharging = meter.inferred_cells and charge and charge.share < 1
        meter.read_volts(variables, options, not (is_draining or is_recharging), now)
        if meter.volts is None:
            return
        if cells not in (None, meter.cells) and meter.volts != meter.reported_volts:
            counter.forget()  # it was judged by the wrong number of cells
        is_stuck_test_bit = sample.discharge == TEST and meter.volts > FLOATING_VOLTS
        if is_draining and not is_stuck_test_bit:
            counter.follow_battery(meter.volts, meter.load, now, known, options)
        else:
            counter.follow_mains(meter.volts, meter.load, now, known, options)

    def _figures(
        self, sample: Sample, variables: dict[str, str], known: Knowledge, options: BatteryOptions
    ) -> Figures:
        meter = self.meter
        figures = Figures(meter.packs, charger_is_dead=self.counter.charger_is_dead)
        if left := self._remaining(sample, known, options):
            figures = figures._replace(
                charge=left.charge,
                runtime=left.runtime,
                runtime_is_lower_bound=left.runtime_is_lower_bound,
                basis=CALIBRATED if known.valid_calibration else FIRST_GUESS,
            )
        on_line = _on_owners_line(meter.reported_volts or 0, meter.packs, variables)
        if on_line is not None:
            figures = figures._replace(charge=on_line, basis=CONFIGURED)
        if options.runtimecal and meter.has_load and figures.charge is not None:
            from_full = full_runtime(options.runtimecal, max(meter.load, options.idleload, 1))
            figures = figures._replace(
                runtime=from_full * figures.charge, runtime_is_lower_bound=False, basis=CONFIGURED
            )
        return figures

    def _remaining(
        self, sample: Sample, known: Knowledge, options: BatteryOptions
    ) -> Remaining | None:
        draining, lasting = self.counter.draining, self.counter.lasting_charge
        if self.meter.volts is None or lasting is None:
            return None
        if draining and (sample.discharge != TEST or lasting.share <= draining.remaining.charge):
            return draining.remaining
        # On mains, or in a test whose sag will pass with it.
        from_full = known.runtime_from_full(self.meter.load, options.idleload)
        if from_full is None:
            return Remaining(lasting.share)
        return Remaining(lasting.share, from_full * lasting.share, not known.valid_calibration)


def _on_owners_line(volts: float, packs: float | None, variables: dict[str, str]) -> float | None:
    """Owners have tuned these two limits to the straight line that NUT's drivers draw."""
    low, high = (number(variables, f"battery.voltage.{end}") for end in ("low", "high"))
    if not (low and high and low < high):
        return None
    # The limits may be for the whole battery or for what the UPS reports.
    measured = min(volts, volts * (packs or 1), key=lambda each: abs(each - high))
    if not low / 2 < measured < high * 2:
        return None
    return min(max((measured - low) / (high - low), 0), 1)
