"""The battery's variables: the unit's own where it gives them, and estimates for the rest."""

import time

from nutbridge.battery.face import LOWER_BOUND, TEST, Battery, Estimate, Sample, runtime_limit
from nutbridge.nut.variables import Variables, number
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions
from nutbridge.state.status import Flag

SOURCE = "experimental.battery.charge.source"
RUNTIME_SOURCE = "experimental.battery.runtime.source"
REPLACE_REASON = "experimental.battery.replace.reason"
DEAD_CHARGER = Flag(
    "The battery's voltage has been low for hours on mains: check the charger", notice=True
)

SOURCES = {"battery.charge": SOURCE, "battery.runtime": RUNTIME_SOURCE}
BASES = {name: f"experimental.{name}.basis" for name in SOURCES}
# A unit's own figures come in a slower frame than its status, and that frame may be lost twice.
_OWN_VALUE_LAPSES_SECONDS = 30
_OWN_VALUE_ARRIVES_SECONDS = 5
_LEAST_LOWER_BOUND_SECONDS = 600  # clients that halt by the runtime do so below this
_RESULTS_THAT_SAY_NOTHING = (None, "Done", "No test running")


class BatteryVariables:
    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self.notices: list[Flag] = []
        self._own_due: dict[str, float] = {}  # until when each of the unit's figures is awaited

    def follow(self, sample: Sample, settings: StateOptions, mapping: Mapping) -> Variables:
        """The sample's variables, with the additions."""
        own = sample.variables
        # A unit's battery.packs counts strings side by side, and an owner's multiplies the voltage.
        without_packs = {name: text for name, text in own.items() if name != "battery.packs"}
        estimate = self._battery.follow(sample._replace(variables=without_packs), settings)
        self.notices = [DEAD_CHARGER] if estimate.figures.charger_is_dead else []
        found = _with_whole_voltage(own, estimate)
        estimated = _estimated(estimate, settings)
        for name, source in SOURCES.items():
            if self._wait_for_own_is_over(name, sample, settings, mapping) and name in estimated:
                value, basis = estimated[name]
                found |= {name: value, source: "estimate", BASES[name]: basis}
        return found | _verdicts(estimate, sample, mapping)

    def _wait_for_own_is_over(
        self, name: str, sample: Sample, settings: StateOptions, mapping: Mapping
    ) -> bool:
        """Notes when the unit's own figure is due, and tells whether that time has passed.

        An estimate must not flicker in, and perhaps halt a host, when one reply is late.
        """
        now = sample.now
        if name in sample.variables:
            self._own_due[name] = now + _OWN_VALUE_LAPSES_SECONDS
            return False
        is_awaited = mapping.promises(name) and sample.discharge and not settings.runtimecal
        due = now + _OWN_VALUE_ARRIVES_SECONDS if is_awaited else now
        return now >= self._own_due.setdefault(name, due)


def _with_whole_voltage(own: Variables, estimate: Estimate) -> Variables:
    found, packs = dict(own), estimate.figures.packs
    volts = number(own, "battery.voltage")
    if packs is None and "battery.charge" not in own:
        found.pop("battery.voltage", None)
    elif volts is not None and packs is not None and packs != 1:
        found["battery.voltage"] = f"{volts * packs:.2f}"
    return found


def _estimated(estimate: Estimate, settings: StateOptions) -> dict[str, tuple[str, str]]:
    """Each figure's value and its basis."""
    figures = estimate.figures
    found = {}
    if figures.charge is not None:
        found["battery.charge"] = f"{100 * figures.charge:.0f}", figures.charge_basis
    least = 0.0
    if figures.runtime_basis == LOWER_BOUND:
        # It must halt nobody, or the battery could never show that it holds longer.
        least = max(_LEAST_LOWER_BOUND_SECONDS, runtime_limit(settings))
    if figures.runtime is not None and figures.runtime >= least:
        found["battery.runtime"] = f"{figures.runtime:.0f}", figures.runtime_basis
    return found


def runtime_is_lower_bound(variables: Variables) -> bool:
    return variables.get(BASES["battery.runtime"]) == LOWER_BOUND


def _verdicts(estimate: Estimate, sample: Sample, mapping: Mapping) -> Variables:
    own = sample.variables
    verdicts = {}
    is_wanted = "ups.test.result" in mapping.variables and sample.discharge != TEST
    says_nothing = own.get("ups.test.result") in _RESULTS_THAT_SAY_NOTHING
    if estimate.test_result and is_wanted and says_nothing:
        verdicts["ups.test.result"] = estimate.test_result
    dates = {"ups.test.date": estimate.tested_at, "battery.date": estimate.replaced_at}
    for name, when in dates.items():
        if when is not None and name not in own:
            verdicts[name] = time.strftime("%Y-%m-%d", time.localtime(when))
    if estimate.why_replace:
        verdicts[REPLACE_REASON] = estimate.why_replace
    return verdicts
