"""Outages and battery tests as they unfold, which no single reading shows."""

import math

from nutbridge.battery.face import OUTAGE, TEST, TimeSoFar
from nutbridge.protocols.reading import Facts
from nutbridge.state.situation import is_harmless_test

RECOVERY_SECONDS = 10  # of mains, for an outage to be over
_FLAGS_APART_SECONDS = 5  # a unit may change its mains bit and its test bit this far apart
_QUICK_TEST_SECONDS = 15  # ten by the vendors' documents, and the flags' delay
_LOW_TEST_SECONDS = 15  # the vendors' documents end a test at low battery


class PausableTimer:
    """For how long the battery has been draining in some way.

    A short return of the mains recharges nothing, so it only pauses the time.
    """

    def __init__(self, earlier: TimeSoFar | None = None) -> None:
        earlier = earlier or TimeSoFar()
        self.seconds = earlier.seconds
        self._seen_at = earlier.seen_at
        self._was_on_battery = earlier.was_on_battery
        self.opened_at: float | None = None  # None once the mains is back for good

    def follow(self, on_battery: bool, now: float) -> None:
        since_seen = now - self._seen_at
        is_unbroken = on_battery and self._was_on_battery
        if since_seen >= RECOVERY_SECONDS and not is_unbroken:
            self.seconds, self.opened_at = 0, None
        elif self._was_on_battery:
            self.seconds += since_seen
        if on_battery:
            self._seen_at = now
            if self.opened_at is None:
                self.opened_at = now
        self._was_on_battery = on_battery


class _Stopwatch:
    """For how long something has been so, without a break."""

    def __init__(self) -> None:
        self._since: float | None = None

    def follow(self, holds: bool, now: float) -> float:
        if not holds:
            self._since = None
            return 0
        if self._since is None:
            self._since = now
        return now - self._since


class BatteryTest:
    """Whether a test runs. Its bit may be stuck, or clear a moment before the mains bit does."""

    def __init__(self) -> None:
        self._bit_alone = _Stopwatch()  # the test bit is set, and nothing drains the battery
        self._outage = _Stopwatch()
        self._low = PausableTimer()
        self._drain_behind_stuck_bit = PausableTimer()
        self._bit_was_believed = self._bit_may_be_stuck = False
        self._drain_began_as: str | None = None  # TEST or OUTAGE, once that is plain
        self._bit_cleared_at = -math.inf

    def follow(self, facts: Facts, is_draining: bool, is_low: bool, now: float) -> bool:
        """`is_draining` is the UPS's word that the battery feeds the load."""
        is_ending = self._is_ending(facts, is_draining, now)
        reasons_to_doubt = [  # each of them has to see every reading
            self._is_low_for_too_long(facts, is_draining and is_low, now),
            self._outlasts_a_quick_test_behind_a_stuck_bit(facts, is_draining, now),
            self._comes_during_an_outage(facts, is_draining, now),
        ]
        is_running = (facts.testing or is_ending) and not any(reasons_to_doubt)
        self._bit_was_believed = is_running and facts.testing
        return is_running

    def _is_ending(self, facts: Facts, is_draining: bool, now: float) -> bool:
        """The test bit has cleared, and on a healthy input the mains bit is about to."""
        if self._bit_was_believed and not facts.testing:
            self._bit_cleared_at = now
        is_recent = now - self._bit_cleared_at < _FLAGS_APART_SECONDS
        return is_recent and is_draining and facts.input_healthy and not facts.test_ruled_out

    def _is_low_for_too_long(self, facts: Facts, drains_low: bool, now: float) -> bool:
        self._low.follow(facts.testing and drains_low, now)
        return drains_low and self._low.seconds >= _LOW_TEST_SECONDS

    def _outlasts_a_quick_test_behind_a_stuck_bit(
        self, facts: Facts, is_draining: bool, now: float
    ) -> bool:
        """A unit that sets its mains bit in a test does so as the test begins."""
        alone_for = self._bit_alone.follow(facts.testing and not is_draining, now)
        if not facts.testing:
            self._bit_may_be_stuck = False
        elif alone_for > _FLAGS_APART_SECONDS:
            self._bit_may_be_stuck = True
        is_suspect = is_draining and self._bit_may_be_stuck
        self._drain_behind_stuck_bit.follow(is_suspect, now)
        return is_suspect and self._drain_behind_stuck_bit.seconds >= _QUICK_TEST_SECONDS

    def _comes_during_an_outage(self, facts: Facts, is_draining: bool, now: float) -> bool:
        looks_like_test = is_harmless_test(facts)
        outage_for = self._outage.follow(is_draining and not looks_like_test, now)
        if not is_draining:
            self._drain_began_as = None
        elif self._drain_began_as is None and looks_like_test:
            self._drain_began_as = TEST
        elif self._drain_began_as is None and outage_for > _FLAGS_APART_SECONDS:
            self._drain_began_as = OUTAGE
        return self._drain_began_as == OUTAGE
