"""The steps from a reading's flags to the words on which upsmon halts a host.

1. `follow`: whether a test or an outage is under way, and for how long (episodes.py).
2. `decide`, in this order:
   a. with ignorelb, the owner's thresholds replace the UPS's own LB (thresholds.py);
   b. the situation drops the words that do not hold (situation.py);
   c. a halt_ option adds LB (thresholds.py);
   d. LB and FSD wait for a second reading, and a stuck shutdown bit is dropped (status.py);
   e. what we know of a cut adds FSD, or takes it away.
"""

import math
from typing import NamedTuple

from nutbridge.battery.face import OUTAGE, TEST
from nutbridge.logs import LastingFault
from nutbridge.protocols.reading import Facts
from nutbridge.state import situation, thresholds
from nutbridge.state.episodes import BatteryTest, PausableTimer
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions
from nutbridge.state.status import Flag, StatusRules
from nutbridge.state.thresholds import Figures, HeldLimits, Limits


class Claims(NamedTuple):
    """What the UPS says in one reading."""

    words: set[str]
    pinned: set[str]  # those that the owner's mapping gave, which hold in any situation
    facts: Facts
    discharge: str | None  # OUTAGE, BROWNOUT or TEST


class HaltingRules:
    """Decides the status words of one UPS, by the steps above."""

    def __init__(self, rules: StatusRules) -> None:
        self._rules = rules
        self.outage = PausableTimer()
        self.limit_reached: str | None = None  # which of the halt_ options, in words
        self._discharge = PausableTimer()  # a brownout too
        self._test = BatteryTest()
        self._halt_limits, self._ignorelb_limits = HeldLimits(), HeldLimits()
        self._nothing_to_judge_by = LastingFault()
        # On first contact, the figures that ignorelb judges by come after the status.
        self.figures_awaited_until = -math.inf
        self.has_held_back_lb = False

    def follow(self, flags: list[Flag], facts: Facts, now: float) -> Claims:
        """This is apart from `decide`, which needs estimates that depend on these claims."""
        words = {flag.status for flag in flags if flag.status}
        pinned = {flag.status for flag in flags if flag.status and flag.pinned}
        is_draining = "OB" in words or facts.helping
        testing = self._test.follow(facts, is_draining, "LB" in words, now)
        if testing and not facts.testing:
            words.add("CAL")
        facts = facts._replace(testing=testing)
        discharge = situation.kind_of_discharge(words, facts, pinned)

        self.outage.follow(discharge == OUTAGE, now)
        self._discharge.follow(discharge not in (None, TEST), now)
        return Claims(words, pinned, facts, discharge)

    def decide(
        self, claims: Claims, figures: Figures, settings: StateOptions, mapping: Mapping, now: float
    ) -> set[str]:
        if settings.ignorelb:
            claims = _with_lb(claims, self._is_low_by_ignorelb(claims, figures, now))
        words = _as_the_situation_allows(claims, settings)
        self.limit_reached = self._halt_option_reached(claims, figures, settings, now)
        if self.limit_reached:
            words.add("LB")
        words = self._rules.admit(words)
        return _with_the_known_cut(words, claims.facts, settings, mapping)

    def _is_low_by_ignorelb(self, claims: Claims, figures: Figures, now: float) -> bool | None:
        """None leaves it to the UPS."""
        if claims.discharge == TEST:
            return None
        is_below = thresholds.is_below_its_low(figures.published)
        if is_below is None:
            if claims.discharge and now < self.figures_awaited_until:
                self.has_held_back_lb = "LB" in claims.words
                return False
            if claims.discharge == OUTAGE:
                self._nothing_to_judge_by.report(
                    "ignorelb has no charge or runtime to judge by, so the UPS's own LB stands; "
                    "default.battery.voltage.nominal gives an estimate"
                )
            return None
        self._nothing_to_judge_by.clear("ignorelb has a value to judge by")
        if not claims.discharge:
            return is_below  # on mains LB halts nobody, so it need not wait
        limits = thresholds.ignorelb_limits(figures.published)
        if self._limits_reached(
            self._ignorelb_limits, limits, figures.published, figures.read_at, now
        ):
            return True
        return is_below and "LB" in claims.words  # two witnesses need not wait either

    def _halt_option_reached(
        self, claims: Claims, figures: Figures, settings: StateOptions, now: float
    ) -> str | None:
        if claims.discharge != OUTAGE:
            return None
        limits = thresholds.halt_limits(settings)
        reached = self._limits_reached(
            self._halt_limits, limits, figures.measured, figures.read_at, now
        )
        return thresholds.reason_to_halt(settings, reached, self.outage.seconds)

    def _limits_reached(
        self,
        tracker: HeldLimits,
        limits: Limits,
        values: dict[str, str],
        read_at: float,
        now: float,
    ) -> dict[str, str]:
        """The figures that have stayed below their limits in this discharge."""
        discharge = self._discharge
        assert discharge.opened_at is not None
        tracker.start_anew_unless_in(discharge.opened_at)
        if read_at >= discharge.opened_at:  # a figure from before the discharge decides nothing
            tracker.follow(limits, values, discharge.seconds, age=now - read_at)
        return tracker.reached(limits)


def _with_lb(claims: Claims, is_low: bool | None) -> Claims:
    if is_low is None:
        return claims
    words, pinned = claims.words - {"LB"}, claims.pinned - {"LB"}
    if is_low:
        words.add("LB")
        if claims.discharge:  # even on a bypass that the owner's mapping calls OB
            pinned.add("LB")
    return claims._replace(words=words, pinned=pinned)


def _as_the_situation_allows(claims: Claims, settings: StateOptions) -> set[str]:
    words = situation.decide(claims.words, claims.facts, settings.report_cal) | claims.pinned
    return words if settings.report_cal else words - {"CAL"}


def _with_the_known_cut(
    words: set[str], facts: Facts, settings: StateOptions, mapping: Mapping
) -> set[str]:
    """Last, so that a stuck shutdown bit is known for one whatever the options are."""
    if settings.ignoresab:
        return words - {"FSD"}
    if facts.cut_ordered and any(flag.status == "FSD" for flag in mapping.flags.values()):
        return words | {"FSD"}
    if facts.cut_withdrawn or facts.cut_spares_load:
        return words - {"FSD"}
    return words
