"""The battery's variables: the unit's own where it gives them, and estimates for the rest."""

import time

from nutbridge.extras import Extra
from nutbridge.state.battery import RUNTIME_SOURCE, SOURCE, BatteryEstimate
from nutbridge.state.discharge import Guess
from nutbridge.state.journal import Journal, Sample
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions
from nutbridge.state.record import TEST
from nutbridge.state.variables import number

_ESTIMATES = {"battery.charge": SOURCE, "battery.runtime": RUNTIME_SOURCE}
_OWN_VALUE_LAPSES, _OWN_VALUE_ARRIVES = 30, 5
_RESULTS_THAT_SAY_NOTHING = (None, "Done", "No test running")


class Gauge:
    def __init__(self, journal: Journal) -> None:
        self.journal, self._battery = journal, BatteryEstimate()
        self._estimate = Extra("the estimates of charge and runtime")
        self._own_due: dict[str, float] = {}

    def replace_battery(self) -> None:
        self.journal.replace_battery()
        self._battery = BatteryEstimate()

    def follow_outage(self, seconds: float, is_paused: bool) -> None:
        """Before each reading: the time on battery, and whether the mains is only just back."""
        self.journal.outage_seconds, self._battery.is_paused = seconds, is_paused

    def read(
        self,
        own: dict[str, str],
        settings: StateOptions,
        mapping: Mapping,
        state: tuple[str | None, bool],
        now: float,
    ) -> dict[str, str]:
        """`own` with the additions. `state` is the kind of discharge, and the UPS's warning."""
        journal, (kind, low) = self.journal, state
        journal.extra.run(lambda: self._recall(own, settings, kind, now))
        estimated = self._estimate.run(lambda: self._estimated(own, settings, kind, now))
        found = self._with_estimates(own, estimated, settings, mapping, kind, now)
        journal.extra.run(lambda: journal.follow(self._sample(own, settings, kind, low), now))
        return found | self._verdicts(own, mapping, kind)

    def _recall(
        self, own: dict[str, str], settings: StateOptions, kind: str | None, now: float
    ) -> None:
        self.journal.resume(self._battery, kind, now, settings.idleload)
        self.journal.brief(self._battery, own, settings.chargetime, now)

    def _estimated(
        self, own: dict[str, str], settings: StateOptions, kind: str | None, now: float
    ) -> dict[str, str]:
        # The record ends a discharge only once two readings agree.
        recorded = None if self.journal.extra.is_dropped else self.journal.current
        draining = kind or (recorded and recorded.kind)
        if draining == TEST and self._battery.is_floating:  # some units have that bit stuck
            draining = None
        # A unit's battery.packs counts strings side by side, and an owner's multiplies the voltage.
        read = {name: text for name, text in own.items() if name != "battery.packs"}
        worked = {**settings.defaults, **read, **settings.overrides}
        in_earnest = kind not in (None, TEST)
        self._battery.update(worked, settings, bool(draining), now, in_earnest)
        return worked

    def _with_estimates(
        self,
        own: dict[str, str],
        estimated: dict[str, str] | None,
        settings: StateOptions,
        mapping: Mapping,
        kind: str | None,
        now: float,
    ) -> dict[str, str]:
        found = dict(own)
        if estimated is None:
            return found
        if "battery.voltage" in estimated:
            found["battery.voltage"] = estimated["battery.voltage"]
        elif "battery.charge" not in own:
            found.pop("battery.voltage", None)
        for name, source in _ESTIMATES.items():
            # An estimate must not flicker in, and perhaps halt a host, when one reply is late.
            awaited = mapping.promises(name) and kind and not settings.runtimecal
            due = self._own_due.setdefault(name, now + _OWN_VALUE_ARRIVES if awaited else now)
            if name in own:
                self._own_due[name] = now + _OWN_VALUE_LAPSES
            elif source in estimated and now >= due:
                found |= {name: estimated[name], source: estimated[source]}
        return found

    def _sample(
        self, own: dict[str, str], settings: StateOptions, kind: str | None, low: bool
    ) -> Sample:
        percent = number(own, "battery.charge")
        charge = None if percent is None else Guess(max(percent, 0) / 100, 0)
        if self._estimate.is_dropped:
            return Sample(kind, low, number(own, "ups.load"), None, None, charge)
        battery = self._battery
        load = battery.load if "ups.load" in own or settings.given("ups.load") else None
        volts = battery.volts or number(own, "battery.voltage")
        cells = battery.volts and battery.cells
        return Sample(kind, low, load, volts, cells, charge or battery.lasting_charge)

    def _verdicts(self, own: dict[str, str], mapping: Mapping, kind: str | None) -> dict[str, str]:
        journal, verdicts = self.journal, {}
        is_wanted = "ups.test.result" in mapping.variables and kind != TEST
        says_nothing = own.get("ups.test.result") in _RESULTS_THAT_SAY_NOTHING
        if journal.test_result and is_wanted and says_nothing:
            verdicts["ups.test.result"] = journal.test_result
        dates = {"ups.test.date": journal.tested_at, "battery.date": journal.replaced_at}
        for name, when in dates.items():
            if when is not None and name not in own:
                verdicts[name] = time.strftime("%Y-%m-%d", time.localtime(when))
        if journal.why_replace:
            verdicts["experimental.battery.replace.reason"] = journal.why_replace
        return verdicts
