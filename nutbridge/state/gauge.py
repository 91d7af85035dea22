"""The battery's variables: the unit's own where it gives them, and estimates for the rest."""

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
        self._own_due: dict[str, float] = {}

    def replace_battery(self) -> None:
        self.journal.replace_battery()
        self._battery = BatteryEstimate()

    def read(
        self,
        own: dict[str, str],
        settings: StateOptions,
        mapping: Mapping,
        state: tuple[str | None, bool],
        now: float,
    ) -> dict[str, str]:
        """`own` with the additions. `state` is the kind of discharge, and the UPS's warning."""
        journal, battery, (kind, low) = self.journal, self._battery, state
        journal.resume(battery, kind, now)
        journal.brief(battery, own, settings.chargetime, now)
        draining = kind or (journal.current and journal.current.kind)
        if draining == TEST and battery.is_floating:  # some units have that bit stuck
            draining = None
        worked = {**settings.defaults, **own, **settings.overrides}
        battery.update(worked, settings, bool(draining), now, in_earnest=kind not in (None, TEST))

        found = dict(own)
        if "battery.voltage" in worked:
            found["battery.voltage"] = worked["battery.voltage"]
        elif "battery.charge" not in own:
            found.pop("battery.voltage", None)
        for name, source in _ESTIMATES.items():
            # An estimate must not flicker in, and perhaps halt a host, when one reply is late.
            awaited = name in mapping.variables and kind and not settings.runtimecal
            due = self._own_due.setdefault(name, now + _OWN_VALUE_ARRIVES * bool(awaited))
            if name in own:
                self._own_due[name] = now + _OWN_VALUE_LAPSES
            elif source in worked and now >= due:
                found |= {name: worked[name], source: worked[source]}

        percent = number(own, "battery.charge")
        charge = battery.lasting_charge if percent is None else Guess(max(percent, 0) / 100, 0)
        volts = battery.volts or number(own, "battery.voltage")
        load = battery.load if "ups.load" in worked else None
        journal.follow(Sample(kind, low, load, volts, battery.volts and battery.cells, charge), now)
        offered = "ups.test.result" in mapping.variables and kind != TEST
        if (
            offered
            and journal.test_result
            and own.get("ups.test.result") in _RESULTS_THAT_SAY_NOTHING
        ):
            found["ups.test.result"] = journal.test_result
        if journal.why_replace:
            found["experimental.battery.replace.reason"] = journal.why_replace
        return found
