"""When to save the record: seldom enough for a flash disk, and before the power goes."""

LONGEST_WAIT_SECONDS = 600
_SHORTEST_WAIT_SECONDS = 60
_LONGEST_WAIT_SECONDS_WHEN_LOW = 60
_SHORTEST_WAIT_SECONDS_WHEN_LOW = 15
_WAIT_SHARE_WHEN_LOW = 0.1  # of the discharge so far; before that, the wait is all of it
_LEAST_CHARGE_TO_SAVE_FOR = 0.1  # a share; under it, the voltage has shown the battery low


class SaveSchedule:
    def __init__(self) -> None:
        self.due_at = 0.0
        self._charge = 0.0
        self._charge_when_saved = 0.0

    def note_save(self, now: float, discharge_seconds: float, is_low: bool) -> None:
        if is_low:
            wait = discharge_seconds * _WAIT_SHARE_WHEN_LOW
            wait = min(max(wait, _SHORTEST_WAIT_SECONDS_WHEN_LOW), _LONGEST_WAIT_SECONDS_WHEN_LOW)
        else:
            wait = min(max(discharge_seconds, _SHORTEST_WAIT_SECONDS), LONGEST_WAIT_SECONDS)
        self.due_at = now + wait
        self._charge_when_saved = self._charge

    def follow_charge(self, share: float, is_recording: bool) -> bool:
        """True if the charge has halved since the last save."""
        self._charge = share
        saved = self._charge_when_saved
        if not is_recording or share > saved:
            self._charge_when_saved = share
            return False
        return saved > _LEAST_CHARGE_TO_SAVE_FOR and share <= saved / 2
