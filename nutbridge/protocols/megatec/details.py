"""The optional queries beside the status: their answers, and when each is due again."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec import figures, frames
from nutbridge.protocols.megatec.conversation import Conversation
from nutbridge.protocols.reading import Value

_PATIENCE = 0.6  # seconds for a reply to start
_REFRESH_SECONDS = 60
LONGEST_WAIT = 512  # seconds between asking a unit for what it has never given
_MOST_DOUBLINGS = 9  # of a wait of one second, which by then is LONGEST_WAIT
_MISSES_TO_FORGET = 3


class Query(NamedTuple):
    request: bytes
    parse: Callable[[bytes], Any]  # gives a dict or a named tuple, or None
    length: int  # of the reply, in bytes
    skipped_by: str = ""  # a flag in ups.conf
    every: float = _REFRESH_SECONDS  # seconds
    drifts: bool = False  # its numbers may differ from one reply to the next
    is_optional: bool = False  # many units lack it; see optional.py


RATING = Query(b"F", frames.parse_rating, length=frames.RATING_LENGTH, skipped_by="norating")
IDENTITY = Query(b"I", frames.parse_identity, length=frames.IDENTITY_LENGTH, skipped_by="novendor")
DIALECT = Query(b"M", frames.parse_dialect, length=2, skipped_by="novendor")
QI = Query(b"QI", figures.parse_qi, length=49, every=5, drifts=True, is_optional=True)
Q6 = Query(
    b"Q6",
    figures.parse_q6,
    length=110,
    skipped_by="novendor",
    every=5,
    drifts=True,
    is_optional=True,
)
_BY_REQUEST = {query.request: query for query in (RATING, IDENTITY, DIALECT)}


class Detail:
    """The latest answer to one query, and the time at which to ask again."""

    def __init__(self, query: Query | bytes, talk: Conversation, line: Line) -> None:
        self.query = _BY_REQUEST[query] if isinstance(query, bytes) else query
        self._talk, self._line = talk, line
        self.values: dict[str, Value] = {}
        self.read_at = self._due = -math.inf
        self._misses = 0

    @property
    def _was_ever_answered(self) -> bool:
        return self.read_at > -math.inf

    def ask(self, patience: float = _PATIENCE) -> dict[str, Value]:
        query = self.query
        answer = self._talk.ask(query.request, query.parse, query.length, patience)
        return dict(answer if isinstance(answer, dict) else answer._asdict())

    def expire(self) -> None:
        """The answer no longer holds. A query that the unit does not answer stays put off."""
        if self.values:
            self.values, self._due = {}, -math.inf

    def ask_soon(self) -> None:
        """Now, and as often as at first if it goes unanswered."""
        self._due, self._misses = -math.inf, 0

    def refresh(self) -> bool:
        """Ask if it is due. True if the answer changed."""
        if self._line.clock.now() < self._due:
            return False
        before, asked_at = self.values, self._line.clock.now()
        try:
            self.values = self._ask_twice_if_changed()
            self.read_at = asked_at
            self._misses = 0
            wait = self._wait_after_answer()
        except (NoReply, Refused):  # a busy unit refuses what it will answer a moment later
            self._misses += 1
            wait = self._wait_after_miss()
            if self._misses >= _MISSES_TO_FORGET:
                self.values = {}
        self._due = self._line.clock.now() + wait
        return self.values != before

    def _ask_twice_if_changed(self) -> dict[str, Value]:
        """One wrong digit would skew an estimate, or cross a threshold."""
        answer = self._ask_allowing_for_slowness()
        if answer == self.values:
            return answer
        self._line.settle()
        # Retried on any unit, since the first answer has shown that it knows the query.
        repeat = self._talk.slowness.retry_briefly(self.ask)
        if self.query.drifts:
            return _higher_of_each(answer, repeat)
        if answer != repeat:
            raise NoReply("two replies differ")
        return answer

    def _ask_allowing_for_slowness(self) -> dict[str, Value]:
        try:
            return self._talk.slowness.retry_if_too_soon(self.ask)
        except NoReply:
            self._talk.slowness.note_unanswered_detail()
            raise

    def _wait_after_answer(self) -> float:
        return self.query.every

    def _wait_after_miss(self) -> float:
        longest = self.query.every if self._was_ever_answered else LONGEST_WAIT
        doublings = min(self._misses - 1, _MOST_DOUBLINGS)
        return min(2.0**doublings, longest)


def _higher_of_each(one: dict[str, Any], other: dict[str, Any]) -> dict[str, Value]:
    """A charge or a runtime that is wrongly low could halt a host."""
    return {name: max(value, other.get(name, value)) for name, value in one.items()}
