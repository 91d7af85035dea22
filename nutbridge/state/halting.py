"""Every rule that can halt a host, as the steps from a reading's flags to the status words."""

import math
from typing import NamedTuple

from nutbridge.logs import LastingFault
from nutbridge.protocols.reading import Facts
from nutbridge.state import situation, thresholds
from nutbridge.state.episodes import BatteryTest, OutageTimer
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions
from nutbridge.state.record import BROWNOUT, OUTAGE, TEST
from nutbridge.state.status import Flag, StatusRules
from nutbridge.state.thresholds import Figures, LastingLows


class Claims(NamedTuple):
    """What the UPS says in one reading."""

    words: set[str]
    pinned: set[str]  # those that the owner's mapping gave, which hold in any situation
    facts: Facts
    discharge: str | None  # OUTAGE, BROWNOUT or TEST


class HaltingRules:
    def __init__(self, trust_one_reading: bool) -> None:
        self.agreement = StatusRules(trust_one_reading)
        self.outage = OutageTimer()
        self.limit_reached: str | None = None  # which of the halt_ options, in words
        self._test = BatteryTest()
        self._halt_lows, self._ignorelb_lows = LastingLows(), LastingLows()
        self._discharge_began = math.inf
        self._nothing_to_judge_by = LastingFault()

    def follow(self, flags: list[Flag], facts: Facts, now: float) -> Claims:
        """First, since the estimates need it: what the battery is doing, and since when."""
        words = {flag.status for flag in flags if flag.status}
        pinned = {flag.status for flag in flags if flag.status and flag.pinned}
        testing = self._test.is_running(facts, words, now)
        if testing and not facts.testing:
            words.add("CAL")
        facts = facts._replace(testing=testing)
        discharge = situation.kind_of_discharge(words, facts, pinned)

        self.outage.follow(discharge == OUTAGE, now)
        is_in_earnest = discharge in (OUTAGE, BROWNOUT)
        is_draining = is_in_earnest or (discharge == TEST and "OB" in words)
        self._discharge_began = min(self._discharge_began, now) if is_draining else math.inf
        if not self.outage.is_running:
            self._halt_lows.clear()
        if not (self.outage.is_running or is_in_earnest):
            self._ignorelb_lows.clear()
        return Claims(words, pinned, facts, discharge)

    def decide(
        self, claims: Claims, figures: Figures, settings: StateOptions, mapping: Mapping, now: float
    ) -> set[str]:
        """Then the words to publish."""
        claims = self._with_ignorelb(claims, figures, settings, now)
        words = _as_the_situation_allows(claims, settings)
        self.limit_reached = self._halt_option_reached(claims, figures, settings, now)
        if self.limit_reached:
            words.add("LB")
        words = self.agreement.admit(words)
        return _with_the_known_cut(words, claims.facts, settings, mapping)

    def _with_ignorelb(
        self, claims: Claims, figures: Figures, settings: StateOptions, now: float
    ) -> Claims:
        """The owner's thresholds take the place of the UPS's own warning."""
        if not settings.ignorelb or claims.discharge == TEST:
            return claims
        is_below = thresholds.is_below_its_low(figures.published)
        if is_below is None:
            if claims.discharge == OUTAGE:
                self._nothing_to_judge_by.report(
                    "ignorelb has no charge or runtime to judge by, so the UPS's own LB stands; "
                    "default.battery.voltage.nominal gives an estimate"
                )
            return claims
        self._nothing_to_judge_by.clear("ignorelb has a value to judge by")
        if claims.discharge:  # on mains LB halts nobody, so there it need not wait
            limits = thresholds.ignorelb_limits(figures.published)
            values = figures.published if self._are_current(figures) else {}
            has_lasted = self._ignorelb_lows.follow(limits, values, figures.read_at, now)
            ups_agrees = is_below and values and "LB" in claims.words
            is_below = bool(has_lasted or ups_agrees)
        if not is_below:
            return claims._replace(words=claims.words - {"LB"}, pinned=claims.pinned - {"LB"})
        pinned = claims.pinned | {"LB"} if claims.discharge else claims.pinned
        return claims._replace(words=claims.words | {"LB"}, pinned=pinned)

    def _halt_option_reached(
        self, claims: Claims, figures: Figures, settings: StateOptions, now: float
    ) -> str | None:
        if claims.discharge != OUTAGE:
            return None
        values = figures.measured if self._are_current(figures) else {}
        limits = thresholds.halt_limits(settings)
        lasting = self._halt_lows.follow(limits, values, figures.read_at, now)
        return thresholds.reason_to_halt(settings, lasting, self.outage.seconds)

    def _are_current(self, figures: Figures) -> bool:
        """A figure that was read before this discharge began decides nothing."""
        return figures.read_at >= self._discharge_began


def _as_the_situation_allows(claims: Claims, settings: StateOptions) -> set[str]:
    words = situation.decide(claims.words, claims.facts, settings.report_cal) | claims.pinned
    return words if settings.report_cal else words - {"CAL"}


def _with_the_known_cut(
    words: set[str], facts: Facts, settings: StateOptions, mapping: Mapping
) -> set[str]:
    """Last, so that a stuck shutdown bit is known for one whatever the options are."""
    if settings.ignoresab or facts.cut_is_void:
        return words - {"FSD"}
    if facts.cut_ordered and any(flag.status == "FSD" for flag in mapping.flags.values()):
        return words | {"FSD"}
    return words
