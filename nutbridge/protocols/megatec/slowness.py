"""Telling a unit that ignores quick requests from one that does not know the query."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from nutbridge.clock import Clock
from nutbridge.errors import NoReply, Refused
from nutbridge.protocols.device import retry

_Reply = TypeVar("_Reply")
_RETRY_WINDOW_SECONDS = 1.5  # some USB bridges take 5 s over an unanswered query
_JUST_SPOKEN_SECONDS = 0.1
_REST_SECONDS = 1.0


class Slowness:
    """Whether the unit ignores a request that follows its last reply at once.

    Each detail is asked right after a reply, so such a unit ignores the first try. The wait for
    that try gives it the rest that it needs, and it answers a later one.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._heard_at = -math.inf
        self._last_heard_a_status = False
        self.is_slow = False
        self._needs_check = False

    @property
    def _has_just_spoken(self) -> bool:
        return self._clock.now() - self._heard_at < _JUST_SPOKEN_SECONDS

    def retry_briefly(self, ask: Callable[[], _Reply]) -> _Reply:
        """No try begins after the window, since no status is read meanwhile."""
        give_up = self._clock.now() + _RETRY_WINDOW_SECONDS
        return retry(ask, is_too_late=lambda: self._clock.now() > give_up)

    def retry_if_too_soon(self, ask: Callable[[], _Reply]) -> _Reply:
        is_too_soon = self.is_slow and self._has_just_spoken
        return self.retry_briefly(ask) if is_too_soon else ask()

    def rest_before_command(self) -> None:
        """A command that is ignored looks like one that is taken, so it must not come too soon."""
        if self.is_slow:
            self._clock.sleep(max(0, self._heard_at + _REST_SECONDS - self._clock.now()))

    def note_bytes_heard(self) -> None:
        self._heard_at, self._last_heard_a_status = self._clock.now(), False

    def note_unanswered_detail(self) -> None:
        self._needs_check = True

    def judge_by(self, ask_status: Callable[[], _Reply]) -> _Reply:
        """Every unit knows the status query, so only a slow one fails it right after a reply.

        A lost reply looks the same, so a new verdict asks for a check, and two statuses back to
        back clear it. A status after a detail does not, since a long detail may outlast the rest.
        """
        comes_at_once, follows_a_status = self._has_just_spoken, self._last_heard_a_status
        try:
            status = ask_status()
        except (NoReply, Refused):
            if comes_at_once and not self.is_slow:
                self.is_slow = self._needs_check = True
            raise
        if comes_at_once and follows_a_status:
            self.is_slow = False
        self._last_heard_a_status = True
        return status

    def check_if_needed(self, read_status: Callable[[], object]) -> None:
        """Reads one more status, for `judge_by` to go by."""
        if self._needs_check and self._has_just_spoken:
            self._needs_check = False
            with suppress(NoReply, Refused):
                read_status()
