"""Time, injectable so that tests run days in seconds. The wall clock decides nothing."""

import time


class Clock:
    def now(self) -> float:
        """Unlike `time.monotonic`, it counts through a suspend, as the UPS's battery does."""
        return time.clock_gettime(time.CLOCK_BOOTTIME)

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds)
