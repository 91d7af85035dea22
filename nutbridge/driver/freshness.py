"""How long the latest status may be relied on."""

import math

from nutbridge.clock import Clock

_USUAL_ROUND_SECONDS = 1.0  # a round of several frames outlasts a short poll interval


class Freshness:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.answered_at = self.until = -math.inf
        self._on_mains_at: float | None = None

    def extend(self, grace: float, interval: float, low_known_at: float | None = None) -> None:
        """On battery, give `low_known_at`: a status that cannot turn into LB must not stay fresh.

        The outage itself always gets its full time, since upsmon halts on stale data only after
        it has seen OB.
        """
        known_at = self.answered_at = self._clock.now()
        if low_known_at is None or self._on_mains_at is None:
            self._on_mains_at = known_at
        else:
            known_at = min(known_at, max(low_known_at, self._on_mains_at))
        self.until = known_at + max(interval, _USUAL_ROUND_SECONDS) + grace
