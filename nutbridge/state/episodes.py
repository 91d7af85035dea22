"""Outages and battery tests as they unfold, which no single reading shows."""

import math

from nutbridge.protocols.reading import Facts
from nutbridge.state.situation import is_harmless_test

RECOVERY_SECONDS = 10  # of mains, for an outage to be over
_FLAGS_APART_SECONDS = 8  # a few seconds between two flags, and a poll on either side
_LOW_TEST_SECONDS = 15  # the vendors' documents end a test at low battery


class OutageTimer:
    """The time on battery. A short return of the mains pauses it, and recharges nothing."""

    def __init__(
        self, seconds: float = 0, seen_at: float = -math.inf, goes_on: bool = False
    ) -> None:
        """The arguments tell of an outage that an earlier driver has timed."""
        self.seconds, self._seen_at, self._was_on_battery = seconds, seen_at, goes_on
        self.is_running = goes_on

    def follow(self, on_battery: bool, now: float) -> None:
        unseen = now - self._seen_at
        goes_on = (on_battery and self._was_on_battery) or unseen < RECOVERY_SECONDS
        if not goes_on:
            self.seconds = 0
        elif self._was_on_battery:
            self.seconds += unseen
        if on_battery:
            self._seen_at = now
        self._was_on_battery, self.is_running = on_battery, on_battery or goes_on


class BatteryTest:
    """Whether a test runs. Its bit may be stuck, or clear a moment before the mains bit does."""

    def __init__(self) -> None:
        self._read_at = self._shown_at = -math.inf
        self._low_since = self._outage_since = math.inf

    def is_running(self, facts: Facts, claimed: set[str], now: float) -> bool:
        draining = "OB" in claimed or facts.helping
        if not draining or now - self._read_at > _FLAGS_APART_SECONDS:
            self._outage_since = math.inf
        self._read_at = now
        if not (facts.testing and "LB" in claimed):
            self._low_since = math.inf
        elif draining:
            self._low_since = min(self._low_since, now)

        is_ending = draining and now - self._shown_at < _FLAGS_APART_SECONDS
        is_shown = facts.testing or (is_ending and facts.input_healthy and not facts.test_ruled_out)
        outlasts_low = draining and now - self._low_since >= _LOW_TEST_SECONDS
        began_in_an_outage = now - self._outage_since > _FLAGS_APART_SECONDS
        running = is_shown and not (outlasts_low or began_in_an_outage)

        if running and is_harmless_test(facts):
            self._shown_at, self._outage_since = now, math.inf
        elif draining and not (running and facts.input_healthy):
            self._shown_at, self._outage_since = -math.inf, min(self._outage_since, now)
        return running
