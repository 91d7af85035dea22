"""The way into this package: a Sample goes in, and an Estimate comes out."""

from typing import NamedTuple

from nutbridge.battery.charge import UNKNOWN, Charge, Draining
from nutbridge.battery.estimator import Estimator, Figures, Sample
from nutbridge.battery.history import Entry, History, TimeSoFar
from nutbridge.battery.options import BatteryOptions
from nutbridge.battery.record import BROWNOUT, OUTAGE, TEST, Discharge
from nutbridge.extras import Extra
from nutbridge.nut.variables import number

__all__ = ["BROWNOUT", "OUTAGE", "TEST", "Battery", "Estimate", "History", "Sample", "TimeSoFar"]


class Estimate(NamedTuple):
    figures: Figures
    why_replace: str | None
    test_result: str | None
    tested_at: float | None  # by the wall clock
    replaced_at: float | None


class Battery:
    """If the estimator or the history fails, the other goes on."""

    def __init__(self, history: History) -> None:
        self.history, self._estimator = history, Estimator()
        self._estimating = Extra("the estimates of charge and runtime")
        self._has_recalled = False
        self._charge: Charge | None = None

    @property
    def charger_is_dead(self) -> bool:
        return self._estimator.counter.charger_is_dead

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
            figures or Figures(),
            history.knowledge.why_replace,
            history.test_result,
            history.tested_at,
            history.replaced_at,
        )

    def _recall(self, sample: Sample, options: BatteryOptions) -> None:
        history = self.history
        if interrupted := history.take_up_outage(sample.discharge, sample.now):
            self._resume(interrupted, sample.now)
        history.identify(sample.variables, sample.now)
        if history.is_of_this_ups and not self._has_recalled:
            self._has_recalled = True
            if recalled := history.recall_charge(sample.now, options.chargetime):
                self._estimator.counter.recall(recalled)

    def _resume(self, outage: Discharge, now: float) -> None:
        if outage.cells and outage.curve and outage.charge_before is not None:
            start = Charge(min(outage.charge_before / 100, 1), 0 if outage.charged else UNKNOWN)
            began = now - self.history.seconds_of_discharge(now)
            draining = Draining(start, outage.load_on_mains, outage.curve)
            self._estimator.counter.resume(draining, began + outage.curve[-1].seconds)
            self._estimator.meter.inferred_cells = round(outage.cells)

    def _record(self, sample: Sample) -> None:
        meter, counter, own = self._estimator.meter, self._estimator.counter, sample.variables
        percent = number(own, "battery.charge")
        self._charge = None if percent is None else Charge(max(percent, 0) / 100, 0)
        load, volts, cells = number(own, "ups.load"), number(own, "battery.voltage"), None
        if not self._estimating.is_dropped:
            self._charge = self._charge or counter.lasting_charge
            load = meter.load if meter.has_load else None
            if meter.volts:
                volts, cells = meter.volts, meter.cells
        entry = Entry(sample.discharge, sample.is_low, load, volts, cells, self._charge)
        self.history.outage_seconds = sample.outage_seconds
        self.history.follow(entry, sample.now)
        if counter.draining:
            self.history.note_charge(counter.draining.remaining.charge, sample.now)
