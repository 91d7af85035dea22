"""How often to poll: as configured, or slower for a unit that drops replies at that rate."""

from collections import deque

from nutbridge.logs import log

SLOWEST = 2.0  # seconds between polls
_ON_BATTERY_SECONDS = 0.2
_WINDOW_POLLS = 20
_DROPS_TO_SLOW_DOWN = 3
_CLEAN_POLLS_TO_SPEED_UP = 300


class Pace:
    """The interval between polls."""

    def __init__(self, configured: float) -> None:
        self.configured = self.interval = configured
        # For each good poll, whether silence came before it. A dead line thus counts once.
        self._after_silence: deque[bool] = deque(maxlen=_WINDOW_POLLS)
        self._silent = False
        self._clean_polls = 0
        self._announced = False

    @property
    def on_battery(self) -> float:
        """Low battery may leave only seconds, but a unit that drops replies is not hurried."""
        drops = self._announced or any(self._after_silence)
        return self.interval if drops else min(self.interval, _ON_BATTERY_SECONDS)

    def silence(self) -> None:
        self._silent = True

    def answer(self) -> None:
        self._after_silence.append(self._silent)
        self._clean_polls = 0 if self._silent else self._clean_polls + 1
        self._silent = False
        if self._after_silence.count(True) >= _DROPS_TO_SLOW_DOWN and self.interval < SLOWEST:
            self.interval = min(self.interval * 2, SLOWEST)
            self._after_silence.clear()
            if not self._announced:
                self._announced = True
                log.warning("the UPS drops replies; polling slower, up to %g s apart", SLOWEST)
        elif self._clean_polls >= _CLEAN_POLLS_TO_SPEED_UP and self.interval > self.configured:
            self.interval = max(self.interval / 2, self.configured)
            self._clean_polls = 0
