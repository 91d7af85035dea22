"""Telling a unit that ignores quick requests from one that does not know the query."""

import math
from collections.abc import Callable
from typing import TypeVar

from nutbridge.clock import Clock
from nutbridge.errors import NoReply, Refused
from nutbridge.protocols.device import retry

_Reply = TypeVar("_Reply")
_LAST_TRY_SECONDS = 1.5  # after the first; some USB bridges take 5 s over an unanswered query
_AT_ONCE_SECONDS = 0.1
_REST_SECONDS = 1.0


class Slowness:
    """A slow unit ignores a query that follows its last reply at once, as every detail does.

    The wait for the ignored query gives it the time that it needs, so it answers a later try.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._heard_at = -math.inf
        self.is_slow = False
        self._needs_check = False

    @property
    def _has_just_spoken(self) -> bool:
        return self._clock.now() - self._heard_at < _AT_ONCE_SECONDS

    def retry_briefly(self, ask: Callable[[], _Reply]) -> _Reply:
        """No status is read meanwhile."""
        give_up = self._clock.now() + _LAST_TRY_SECONDS
        return retry(ask, is_too_late=lambda: self._clock.now() > give_up)

    def retry_if_too_soon(self, ask: Callable[[], _Reply]) -> _Reply:
        is_too_soon = self.is_slow and self._has_just_spoken
        return self.retry_briefly(ask) if is_too_soon else ask()

    def rest_before_command(self) -> None:
        """An ignored command looks like one that was taken, so no retry could mend that."""
        if self.is_slow:
            self._clock.sleep(max(0, self._heard_at + _REST_SECONDS - self._clock.now()))

    def note_bytes_heard(self) -> None:
        self._heard_at = self._clock.now()

    def note_unanswered_detail(self) -> None:
        self._needs_check = True

    def check_if_needed(self, ask_status: Callable[[], object]) -> None:
        """By asking for the status right after a reply, since every unit knows that query.

        A lost or late reply can mislead it either way, so no verdict outlasts the next check.
        """
        if not (self._needs_check and self._has_just_spoken):
            return
        self._needs_check = False
        try:
            ask_status()
            self.is_slow = False
        except (NoReply, Refused):
            self.is_slow = True
