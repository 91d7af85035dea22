"""Telling a unit that ignores quick requests from one that does not know the query."""

import math
from collections.abc import Callable

from nutbridge.clock import Clock
from nutbridge.errors import NoReply, Refused

_TRIES_OF_A_SLOW_UNIT = 3
_AT_ONCE_SECONDS = 0.1


class Slowness:
    """A slow unit ignores a query that follows its last reply at once, as every detail does.

    The wait for the ignored query gives it the time that it needs, so it answers a later try.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.is_slow = False
        self._is_suspected = self._is_ruled_out = False
        self._replied_at = -math.inf

    @property
    def _has_just_replied(self) -> bool:
        return self._clock.now() - self._replied_at < _AT_ONCE_SECONDS

    @property
    def tries(self) -> int:
        """For a query that is sent now."""
        return _TRIES_OF_A_SLOW_UNIT if self.is_slow and self._has_just_replied else 1

    def note_reply(self) -> None:
        self._replied_at = self._clock.now()

    def note_unanswered_detail(self) -> None:
        self._is_suspected = not self._is_ruled_out

    def test_if_suspected(self, ask_status: Callable[[], object]) -> None:
        """By asking for the status right after a reply, since every unit knows that query.

        If the line loses that status, the unit passes for slow until a detail is next missed.
        """
        if not (self._is_suspected and self._has_just_replied):
            return
        self._is_suspected = False
        try:
            ask_status()
        except (NoReply, Refused):
            self.is_slow = True
        else:
            self.is_slow, self._is_ruled_out = False, True
