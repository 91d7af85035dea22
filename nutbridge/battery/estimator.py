"""Charge and runtime from one reading to the next, by what is known. It keeps no record."""

from typing import NamedTuple

from nutbridge.battery.charge import UNKNOWN_DOUBT, Charge, ChargeCounter, RunningDischarge
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.meter import Meter
from nutbridge.battery.model import ON_CHARGER_VOLTS, full_runtime
from nutbridge.battery.options import BatteryOptions, has_owners_voltage_limits
from nutbridge.battery.record import TEST, Discharge
from nutbridge.battery.remaining import Remaining
from nutbridge.nut.variables import number

# What a figure rests on.
FIRST_GUESS, CALIBRATED, CONFIGURED = "first guess", "calibrated", "configured"
LOWER_BOUND = "lower bound"


class Sample(NamedTuple):
    """What the battery's estimate and record take of one reading."""

    now: float
    variables: dict[str, str]  # the unit's own, by NUT's names
    discharge: str | None = None  # OUTAGE, BROWNOUT or TEST
    is_low: bool = False  # the UPS's own warning
    is_paused: bool = False  # the mains is back in an outage, but perhaps only for a moment
    outage_seconds: float = 0


class ChargeAndRuntime(NamedTuple):
    packs: float | None = 1  # the factor for the reported voltage; None if it cannot be known
    charge: float | None = None  # a share
    runtime: float | None = None
    charge_basis: str = FIRST_GUESS
    runtime_basis: str = FIRST_GUESS
    charger_is_dead: bool = False


class Estimator:
    def __init__(self) -> None:
        self.meter, self.counter = Meter(), ChargeCounter()
        self._is_draining = self._was_low = self._is_after_an_outage = False

    def follow(self, sample: Sample, known: Knowledge, options: BatteryOptions) -> ChargeAndRuntime:
        variables = {**options.defaults, **sample.variables, **options.overrides}
        self.meter.read_load(variables)
        if number(variables, "battery.voltage") is None:
            return ChargeAndRuntime()
        self._follow_charge(sample, variables, known, options)
        return self._figures(sample, variables, known, options)

    def resume(self, outage: Discharge, began: float) -> None:
        """Go on with an outage that began before the driver did."""
        if outage.cells and outage.curve and outage.charge_before is not None:
            share = min(outage.charge_before / 100, 1)
            start = Charge(share, 0 if outage.charged else UNKNOWN_DOUBT)
            discharge = RunningDischarge(start, outage.load_on_mains, outage.curve)
            self.counter.resume(discharge, began + outage.curve[-1].seconds)
            self.meter.inferred_cells = round(outage.cells)

    def _follow_drain(self, sample: Sample) -> tuple[bool, bool]:
        """Whether the battery drained at the reading before, and whether it does now."""
        was_draining = self._is_draining
        if sample.discharge == TEST:
            # One that follows straight on an outage is a stuck test bit.
            self._is_draining = not self._is_after_an_outage
        else:
            self._is_draining = self._is_after_an_outage = sample.discharge is not None
        return was_draining, self._is_draining

    def _follow_warning(self, sample: Sample) -> None:
        """It counts once two readings agree."""
        if self.counter.discharge and self._was_low and sample.is_low:
            self.counter.discharge.note_warning()
        self._was_low = sample.is_low

    def _follow_charge(
        self, sample: Sample, variables: dict[str, str], known: Knowledge, options: BatteryOptions
    ) -> None:
        meter, counter, now = self.meter, self.counter, sample.now
        was_draining, is_draining = self._follow_drain(sample)
        self._follow_warning(sample)
        # One corrupt reply must not end a discharge.
        if counter.discharge and (sample.is_paused or (was_draining and not is_draining)):
            counter.pause(now)
            return
        has_begun = is_draining and not was_draining and not counter.discharge
        has_ended = counter.discharge and not is_draining
        if has_begun or has_ended:
            meter.expect_a_jump()
        self._read_volts(variables, options, is_draining, now)
        if meter.volts is None:
            return
        is_stuck_test_bit = sample.discharge == TEST and meter.volts > ON_CHARGER_VOLTS
        if is_draining and not is_stuck_test_bit:
            counter.follow_battery(meter.volts, meter.load, now, known, options)
        else:
            counter.follow_mains(meter.volts, meter.load, now, known, options)

    def _read_volts(
        self, variables: dict[str, str], options: BatteryOptions, is_draining: bool, now: float
    ) -> None:
        meter, charge = self.meter, self.counter.lasting_charge
        cells_before = meter.cells
        is_recharging = meter.inferred_cells and charge and charge.share < 1
        meter.read_volts(variables, options, may_infer=not (is_draining or is_recharging), now=now)
        if meter.volts is None or cells_before in (None, meter.cells):
            return
        if meter.volts != meter.reported_volts:  # a unit that reports one cell needs no count
            self.counter.forget()  # the charge was judged by the wrong number of cells

    def _figures(
        self, sample: Sample, variables: dict[str, str], known: Knowledge, options: BatteryOptions
    ) -> ChargeAndRuntime:
        """Each figure is the estimate, unless the owner has configured a way to work it out."""
        meter = self.meter
        figures = ChargeAndRuntime(meter.packs, charger_is_dead=self.counter.charger_is_dead)
        if left := self._remaining(sample, known, options):
            basis = CALIBRATED if known.valid_calibration else FIRST_GUESS
            figures = figures._replace(
                charge=left.charge,
                runtime=left.runtime,
                charge_basis=CONFIGURED if options.runtimecal and basis == FIRST_GUESS else basis,
                runtime_basis=LOWER_BOUND if left.runtime_is_lower_bound else basis,
            )
        if has_owners_voltage_limits(variables, options):
            by_limits = _charge_by_voltage_limits(meter.reported_volts or 0, meter.packs, variables)
            if by_limits is not None:
                figures = figures._replace(charge=by_limits, charge_basis=CONFIGURED)
        if options.runtimecal and meter.has_load and figures.charge is not None:
            from_full = full_runtime(options.runtimecal, max(meter.load, options.idleload, 1))
            figures = figures._replace(runtime=from_full * figures.charge, runtime_basis=CONFIGURED)
        return figures

    def _remaining(
        self, sample: Sample, known: Knowledge, options: BatteryOptions
    ) -> Remaining | None:
        discharge, lasting = self.counter.discharge, self.counter.lasting_charge
        if self.meter.volts is None or lasting is None:
            return None
        if discharge and (sample.discharge != TEST or lasting.share <= discharge.remaining.charge):
            return discharge.remaining
        # On mains, or in a test whose sag will pass with it.
        from_full = known.runtime_from_full(self.meter.load, options.idleload)
        if from_full is None:
            return Remaining(lasting.share)
        runtime = from_full * lasting.share
        return Remaining(lasting.share, runtime, runtime_is_lower_bound=not known.valid_calibration)


def _charge_by_voltage_limits(
    volts: float, packs: float | None, variables: dict[str, str]
) -> float | None:
    """Owners have tuned these two limits to the straight line that NUT's drivers draw."""
    low = number(variables, "battery.voltage.low")
    high = number(variables, "battery.voltage.high")
    if not (low and high and low < high):
        return None
    # The limits may be for the whole battery or for what the UPS reports.
    whole = volts * (packs or 1)
    measured = whole if abs(whole - high) < abs(volts - high) else volts
    if not low / 2 < measured < high * 2:
        return None  # they fit neither
    return min(max((measured - low) / (high - low), 0), 1)
