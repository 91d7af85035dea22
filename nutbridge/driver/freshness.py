"""How long the latest status may be relied on."""

import math

from nutbridge.clock import Clock

_USUAL_ROUND_SECONDS = 1.0  # a round of several frames outlasts a short poll interval


class Freshness:
    """When the UPS last answered, and the time after which its data is stale."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.answered_at = self.until = -math.inf
        # As far as is known: the last reading on mains, or else the very first one.
        self._outage_began_at: float | None = None

    def extend(self, grace: float, interval: float, low_known_at: float | None = None) -> None:
        """On battery, give `low_known_at`: a status that cannot turn into LB must not stay fresh.

        The outage itself always gets its full time, since upsmon halts on stale data only after
        it has seen OB.
        """
        now = self.answered_at = self._clock.now()
        if low_known_at is None or self._outage_began_at is None:
            counts_from = self._outage_began_at = now
        else:
            counts_from = min(now, max(low_known_at, self._outage_began_at))
        self.until = counts_from + max(interval, _USUAL_ROUND_SECONDS) + grace
