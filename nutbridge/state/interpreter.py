"""From a protocol's reading to NUT's variables: mapping, user's values, estimates, status."""

from nutbridge.logs import LastingFault, log
from nutbridge.protocols.reading import Reading
from nutbridge.state import status
from nutbridge.state.battery import BatteryEstimate, number
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions

_DEVICE_NAMES = {"ups.mfr": "device.mfr", "ups.model": "device.model"}


class Interpreter:
    def __init__(self, settings: StateOptions, mapping: Mapping, trust_one_reading: bool) -> None:
        self.settings, self.mapping = settings, mapping
        self.rules = status.StatusRules(trust_one_reading)
        self._battery = BatteryEstimate()
        self._flags: frozenset[str] = frozenset()
        self._no_threshold = LastingFault()

    def variables(self, reading: Reading, now: float) -> dict[str, str]:
        settings = self.settings
        flags = self.mapping.raised(reading.flags)
        if reading.flags != self._flags:
            self._flags = reading.flags
            log.debug("flags: %s", "; ".join(flag.text for flag in flags) or "none")
        claimed = {flag.status for flag in flags if flag.status}
        variables = {
            **settings.defaults,
            **self.mapping.apply(reading.values),
            **settings.overrides,
        }
        if "battery.charge" not in self.mapping.variables:
            self._battery.update(variables, settings, bool(claimed & {"OB", "DISCHRG"}), now)
            variables |= settings.overrides
        for name, twin in _DEVICE_NAMES.items():
            if name in variables:
                variables.setdefault(twin, variables[name])

        if settings.ignorelb:
            self._apply_thresholds(claimed, variables)
        if settings.ignoresab:
            claimed.discard("FSD")
        if not settings.report_cal:
            claimed.discard("CAL")
        words = self.rules.admit(claimed)
        return variables | status.status_variables(words, status.alarms(flags, words))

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
