"""From a protocol's reading to NUT's variables: mapping, user's values, estimates, status."""

from nutbridge.logs import LastingFault, log
from nutbridge.protocols.reading import Facts, Reading
from nutbridge.state import situation, status
from nutbridge.state.battery import BatteryEstimate, number
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions

_DEVICE_NAMES = {"ups.mfr": "device.mfr", "ups.model": "device.model"}


class Interpreter:
    def __init__(self, settings: StateOptions, mapping: Mapping, trust_one_reading: bool) -> None:
        self.settings, self.mapping = settings, mapping
        self.rules = status.StatusRules(trust_one_reading)
        self.on_battery = False
        self._battery = BatteryEstimate()
        self._flags: frozenset[str] = frozenset()
        self._no_threshold = LastingFault()

    def variables(self, reading: Reading, now: float) -> dict[str, str]:
        settings = self.settings
        flags = self.mapping.raised(reading.flags)
        if reading.flags != self._flags:
            self._flags = reading.flags
            log.debug("flags: %s", "; ".join(flag.text for flag in flags) or "none")
        facts = Facts.among(reading.flags)
        claimed = {flag.status for flag in flags if flag.status}
        variables = {
            **settings.defaults,
            **self.mapping.apply(reading.values),
            **settings.overrides,
        }
        if "battery.charge" not in self.mapping.apply(reading.values) and not facts.no_battery:
            self._battery.update(variables, settings, bool(claimed & {"OB", "DISCHRG"}), now)
            variables |= settings.overrides
        for name, twin in _DEVICE_NAMES.items():
            if name in variables:
                variables.setdefault(twin, variables[name])

        if settings.ignorelb and not situation.is_harmless_test(facts):
            self._apply_thresholds(claimed, variables)
        if settings.ignoresab:
            claimed.discard("FSD")
        if not settings.report_cal:
            claimed.discard("CAL")
        pinned = claimed & {flag.status for flag in flags if flag.pinned}
        words = self.rules.admit(situation.decide(claimed, facts, settings.report_cal) | pinned)
        self.on_battery = "OB" in words
        faults = status.alarms(flags, words, facts.mains_failed)
        return variables | status.notices(flags) | status.status_variables(words, faults)

    def _apply_thresholds(self, claimed: set[str], variables: dict[str, str]) -> None:
        below = [
            value < threshold
            for name in ("battery.charge", "battery.runtime")
            if (value := number(variables, name)) is not None
            and (threshold := number(variables, f"{name}.low")) is not None
        ]
        if below:
            self._no_threshold.clear("ignorelb has a value to judge by")
            claimed.discard("LB")
            if any(below):
                claimed.add("LB")
        elif "OB" in claimed:
            self._no_threshold.report(
                "ignorelb has no charge or runtime to judge by, so the UPS's own LB stands; "
                "default.battery.voltage.nominal gives an estimate"
            )
