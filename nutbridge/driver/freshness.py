"""How long the latest status may be relied on."""

import math

from nutbridge.clock import Clock

_USUAL_ROUND_SECONDS = 1.0  # a round of several frames outlasts a short poll interval


class Freshness:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.answered_at = self.until = -math.inf

    def extend(self, interval: float, staleafter: float) -> None:
        self.answered_at = self._clock.now()
        self.until = self.answered_at + max(interval, _USUAL_ROUND_SECONDS) + staleafter
