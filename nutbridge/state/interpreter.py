"""From a protocol's reading to NUT's variables: mapping, user's values, estimates, status."""

from nutbridge.logs import LastingFault, log
from nutbridge.protocols.reading import Facts, Reading
from nutbridge.state import situation, status, thresholds
from nutbridge.state.gauge import Gauge
from nutbridge.state.journal import Journal
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions
from nutbridge.state.record import OUTAGE

_DEVICE_NAMES = {"ups.mfr": "device.mfr", "ups.model": "device.model"}


class Interpreter:
    def __init__(
        self,
        settings: StateOptions,
        mapping: Mapping,
        trust_one_reading: bool,
        journal: Journal | None = None,
    ) -> None:
        self.settings, self.mapping = settings, mapping
        self.rules = status.StatusRules(trust_one_reading)
        self.gauge = Gauge(journal or Journal())
        self.on_battery = False
        self._flags: frozenset[str] = frozenset()
        self._no_threshold = LastingFault()
        self._halting_by: StateOptions | None = None

    def variables(self, reading: Reading, now: float) -> dict[str, str]:
        settings, journal = self.settings, self.gauge.journal
        flags = self.mapping.raised(reading.flags)
        if reading.flags != self._flags:
            self._flags = reading.flags
            log.debug("flags: %s", "; ".join(flag.text for flag in flags) or "none")
        facts = Facts.among(reading.flags)
        claimed = {flag.status for flag in flags if flag.status}
        pinned = {flag.status for flag in flags if flag.pinned}
        kind = situation.kind_of_discharge(claimed, facts, pinned)
        found = self.mapping.apply(reading.values)
        if not facts.no_battery:
            found = self.gauge.read(found, settings, self.mapping, (kind, "LB" in claimed), now)
        variables = {**settings.defaults, **found, **settings.overrides}
        for name, twin in _DEVICE_NAMES.items():
            if name in variables:
                variables.setdefault(twin, variables[name])

        if settings.ignorelb and not situation.is_harmless_test(facts):
            self._apply_ignorelb(claimed, variables)
        if not journal.current:
            self._halting_by = None
        reason = thresholds.reason_to_halt(settings, found, journal.seconds_on_battery(now))
        # Once given, it stays for the outage, or a runtime that wavers could slip past upsmon.
        if kind == OUTAGE and (reason or self._halting_by is settings):
            claimed.add("LB")
        if journal.why_replace:
            claimed.add("RB")
        if settings.ignoresab:
            claimed.discard("FSD")
        if not settings.report_cal:
            claimed.discard("CAL")
        words = situation.decide(claimed, facts, settings.report_cal) | (claimed & pinned)
        words = self.rules.admit(words)
        self.on_battery = "OB" in words
        is_given = reason and kind == OUTAGE and "LB" in words and journal.current
        if is_given and self._halting_by is not settings:
            self._halting_by = settings
            log.warning("raising LB: %s", reason)
            journal.save(now)
        faults = status.alarms(flags, words, facts.mains_failed)
        return variables | status.notices(flags) | status.status_variables(words, faults)

    def _apply_ignorelb(self, claimed: set[str], variables: dict[str, str]) -> None:
        if (below := thresholds.is_below_its_low(variables)) is not None:
            self._no_threshold.clear("ignorelb has a value to judge by")
            claimed.discard("LB")
            if below:
                claimed.add("LB")
        elif "OB" in claimed:
            self._no_threshold.report(
                "ignorelb has no charge or runtime to judge by, so the UPS's own LB stands; "
                "default.battery.voltage.nominal gives an estimate"
            )
