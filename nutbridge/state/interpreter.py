"""From a protocol's reading to NUT's variables: mapping, user's values, estimates, status."""

import math
from importlib import import_module
from typing import Any

from nutbridge.battery.face import OUTAGE, TEST, Battery, History, Sample
from nutbridge.logs import log
from nutbridge.nut.variables import number
from nutbridge.protocols.reading import Facts, Reading
from nutbridge.state import derived, status, thresholds
from nutbridge.state.battery_variables import REPLACE_REASON, BatteryVariables
from nutbridge.state.episodes import PausableTimer
from nutbridge.state.halting import Claims, HaltingRules
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions
from nutbridge.state.thresholds import Figures

_FIGURES_WAIT_SECONDS = 5
# With ignorelb, the UPS's own warning goes into the record only at this charge or less.
_PERCENT_THAT_BEARS_OUT_LB = 50
_DEVICE_NAMES = {"ups.mfr": "device.mfr", "ups.model": "device.model"}


class Interpreter:
    """Turns each reading of one UPS into the variables that are published."""

    def __init__(
        self,
        settings: StateOptions,
        mapping: Mapping,
        trust_one_reading: bool,
        journal: History | None = None,
    ) -> None:
        self.settings, self.mapping = settings, mapping
        self.rules = status.StatusRules(trust_one_reading)
        self._halting = HaltingRules(self.rules)
        self.battery = Battery(journal or History())
        self._battery_variables = BatteryVariables(self.battery)
        self.on_battery = False
        self.testing_since: float | None = None
        self._flags: frozenset[str] = frozenset()
        self._charge: float | None = None
        self._has_started = self._limit_is_logged = False

    @property
    def is_at_rest(self) -> bool:
        """Whether the same reading again would give the same variables, for a while."""
        return self.battery.is_settled and self._halting.outage.opened_at is None

    @property
    def gauge(self) -> Any:
        """Only programs that were written for release 0.2.0 use this."""
        return import_module("nutbridge.retired.gauge").Gauge(self.battery.history, self.battery)

    def await_figures(self, now: float) -> None:
        """At the first status after a start or a loss of contact."""
        if self._halting.figures_awaited_until == -math.inf:  # a line may drop in every round
            self._halting.figures_awaited_until = now + _FIGURES_WAIT_SECONDS

    def stop_awaiting_figures(self) -> bool:
        """True if the UPS's own LB was held back for them."""
        was_held_back = self._halting.has_held_back_lb
        self._halting.has_held_back_lb = False
        self._halting.figures_awaited_until = -math.inf
        return was_held_back

    def variables(
        self, reading: Reading, now: float, figures_read_at: float = math.inf
    ) -> dict[str, str]:
        """Give `figures_read_at` if the charge or the runtime is older than the status."""
        if not self._has_started:
            self._has_started = True
            self._halting.outage = PausableTimer(self.battery.outage_so_far(now))
        flags = self._raised_flags(reading)
        claims = self._halting.follow(flags, Facts.among(reading.flags), now)
        if claims.discharge != TEST:
            self.testing_since = None
        elif not self.testing_since:
            self.testing_since = now

        measured = self._measure(reading, claims, now)
        variables = self._with_owners_values(measured)
        figures = Figures(measured, variables, min(figures_read_at, now))
        words = self._halting.decide(claims, figures, self.settings, self.mapping, now)
        self._note_limit(words, now)
        if REPLACE_REASON in measured:
            words.add("RB")
        self.on_battery = "OB" in words

        additions = derived.additions(variables, self.settings)
        faults = status.alarms(flags, words, claims.facts.mains_failed)
        notices = self._notices(flags, claims.facts)
        return variables | additions | notices | status.status_variables(words, faults)

    def _notices(self, flags: list[status.Flag], facts: Facts) -> dict[str, str]:
        if facts.no_battery:
            return status.notices(flags)
        return status.notices(flags + self._battery_variables.notices)

    def _raised_flags(self, reading: Reading) -> list[status.Flag]:
        flags = self.mapping.raised(reading.flags)
        if reading.flags != self._flags:
            self._flags = reading.flags
            log.debug("flags: %s", "; ".join(flag.text for flag in flags) or "none")
        return flags

    def _measure(self, reading: Reading, claims: Claims, now: float) -> dict[str, str]:
        """The unit's own values, and the estimates."""
        own = self.mapping.apply(reading.values)
        charge = number(own, "battery.charge") if "battery.charge" in own else self._charge
        runtime = number(own, "battery.runtime")
        if not thresholds.runtime_is_believable(
            runtime, charge, is_discharging=bool(claims.discharge)
        ):
            del own["battery.runtime"]
        sample = self._sample(own, claims, now)
        measured = self._battery_variables.follow(sample, self.settings, self.mapping)
        self._charge = number(measured, "battery.charge")
        return own if claims.facts.no_battery else measured

    def _sample(self, own: dict[str, str], claims: Claims, now: float) -> Sample:
        outage = self._halting.outage
        is_paused = outage.opened_at is not None and claims.discharge in (None, TEST)
        is_low = "LB" in claims.words
        if is_low and self.settings.ignorelb and claims.discharge == OUTAGE:
            is_low = self._charge is not None and self._charge <= _PERCENT_THAT_BEARS_OUT_LB
        return Sample(now, own, claims.discharge, is_low, is_paused, outage.seconds)

    def _with_owners_values(self, measured: dict[str, str]) -> dict[str, str]:
        variables = {**self.settings.defaults, **measured, **self.settings.overrides}
        for name, twin in _DEVICE_NAMES.items():
            if name in variables:
                variables.setdefault(twin, variables[name])
        return variables

    def _note_limit(self, words: set[str], now: float) -> None:
        """The host is about to halt, so this is the time to say why, and to save the record."""
        reason = self._halting.limit_reached
        if reason and "LB" in words and not self._limit_is_logged:
            self._limit_is_logged = True
            log.warning("raising LB: %s", reason)
            self.battery.save(now)
        elif self._halting.outage.opened_at is None:
            self._limit_is_logged = False
