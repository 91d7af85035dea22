"""The way into this package: a Sample goes in, and an Estimate comes out."""

from typing import NamedTuple

from nutbridge.battery.charge import Charge
from nutbridge.battery.estimator import LOWER_BOUND, ChargeAndRuntime, Estimator, Sample
from nutbridge.battery.history import History
from nutbridge.battery.options import BatteryOptions, has_owners_voltage_limits, runtime_limit
from nutbridge.battery.recall import TimeSoFar
from nutbridge.battery.record import BROWNOUT, OUTAGE, TEST
from nutbridge.battery.recording import Entry
from nutbridge.extras import Extra
from nutbridge.nut.variables import number

__all__ = [
    "BROWNOUT",
    "LOWER_BOUND",
    "OUTAGE",
    "TEST",
    "Battery",
    "Estimate",
    "History",
    "Sample",
    "TimeSoFar",
    "has_owners_voltage_limits",
    "runtime_limit",
]


class Estimate(NamedTuple):
    figures: ChargeAndRuntime
    why_replace: str | None
    test_result: str | None
    tested_at: float | None  # by the wall clock
    replaced_at: float | None


class Battery:
    """Joins the estimator and the history. If one of them fails, the other goes on."""

    def __init__(self, history: History) -> None:
        self.history, self._estimator = history, Estimator()
        self._estimating = Extra("the estimates of charge and runtime")
        self._has_recalled = False
        self._charge: Charge | None = None

    @property
    def is_settled(self) -> bool:
        """No discharge is under way, or has only just begun or ended."""
        return self.history.is_settled

    @property
    def voltage_is_low_on_mains(self) -> bool:
        return self._estimator.counter.voltage_is_low

    def outage_so_far(self, now: float) -> TimeSoFar:
        return self.history.outage_so_far(now)

    def seconds_until_charged(self, chargetime: float) -> float:
        if not self._charge:
            return self.history.seconds_until_recharged
        return self._charge.lacks_to_be_surely_full * chargetime

    def replace(self) -> None:
        self.history.replace_battery()
        self._estimator = Estimator()

    def save(self, now: float) -> None:
        self.history.extra.run(lambda: self.history.save(now))

    def follow(self, sample: Sample, options: BatteryOptions) -> Estimate:
        history, estimator = self.history, self._estimator
        history.extra.run(lambda: self._recall(sample, options))
        figures = self._estimating.run(lambda: estimator.follow(sample, history.knowledge, options))
        history.extra.run(lambda: self._record(sample))
        return Estimate(
            figures or ChargeAndRuntime(),
            history.knowledge.why_replace,
            history.test_verdict.text if history.test_verdict else None,
            history.tested_at,
            history.replaced_at,
        )

    def _recall(self, sample: Sample, options: BatteryOptions) -> None:
        history = self.history
        if interrupted := history.take_up_outage(sample.discharge, sample.now):
            began = sample.now - history.seconds_of_discharge(sample.now)
            self._estimator.resume(interrupted, began)
        history.identify(sample.variables, sample.now)
        if history.is_of_this_ups and not self._has_recalled:
            self._has_recalled = True
            if recalled := history.recall_charge(sample.now, options.chargetime):
                self._estimator.counter.recall(recalled)

    def _record(self, sample: Sample) -> None:
        entry = self._entry(sample)
        self._charge = entry.charge
        self.history.outage_seconds = sample.outage_seconds
        self.history.follow(entry, sample.now)
        if discharge := self._estimator.counter.discharge:
            self.history.note_charge(discharge.remaining.charge, sample.now)

    def _entry(self, sample: Sample) -> Entry:
        """The unit's own charge outranks the estimate, but the meter outranks its raw readings."""
        percent = number(sample.variables, "battery.charge")
        charge = None if percent is None else Charge(max(percent, 0) / 100, doubt=0)
        load = number(sample.variables, "ups.load")
        volts = number(sample.variables, "battery.voltage")
        cells = None
        if not self._estimating.is_dropped:
            meter = self._estimator.meter
            charge = charge or self._estimator.counter.lasting_charge
            load = meter.load if meter.has_load else None
            if meter.volts:
                volts, cells = meter.volts, meter.cells
        return Entry(sample.discharge, sample.is_low, load, volts, cells, charge)
