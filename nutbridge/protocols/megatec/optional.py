"""When to ask a query that many units lack. An outage must lose no time on such a unit.

| The unit                              | On mains                    | On battery     |
|---------------------------------------|-----------------------------|----------------|
| has answered it                       | asked, at most every 30 s   | asked          |
| is expected to, and has had few tries | asked                       | asked          |
| is expected to, and keeps missing it  | asked now and then          | not asked      |
| is not expected to                    | a few tries, after start-up | not asked      |
"""

from nutbridge.protocols.megatec.details import LONGEST_WAIT, Detail

_WAITS_BETWEEN_TRIES = (1, 4, 16)  # seconds
_ON_MAINS_SECONDS = 30  # since a long reply delays the news of an outage


class OptionalDetail(Detail):
    """A detail that is asked only when the table above allows it."""

    _is_discharging = False

    @property
    def _has_had_its_tries(self) -> bool:
        return self._misses > len(_WAITS_BETWEEN_TRIES)

    def remember(self, earlier: "OptionalDetail") -> None:
        """Whether the unit knows the query, over a loss of contact. Its answer is not kept."""
        self._misses, self.read_at = earlier._misses, earlier.read_at

    def refresh_if_worthwhile(
        self, is_expected: bool, is_discharging: bool, is_starting: bool
    ) -> bool:
        self._is_discharging = is_discharging
        if self._was_ever_answered:
            is_worthwhile = True
        elif is_expected:
            is_worthwhile = not (is_discharging and self._has_had_its_tries)
        else:
            is_worthwhile = not (is_discharging or is_starting or self._has_had_its_tries)
        return is_worthwhile and self.refresh()

    def ask_soon(self) -> None:
        if self._was_ever_answered:
            super().ask_soon()

    def _wait_after_answer(self) -> float:
        every = self.query.every
        return every if self._is_discharging else max(every, _ON_MAINS_SECONDS)

    def _wait_after_miss(self) -> float:
        if self._was_ever_answered:
            return super()._wait_after_miss()
        if self._has_had_its_tries:
            return LONGEST_WAIT
        return _WAITS_BETWEEN_TRIES[self._misses - 1]
