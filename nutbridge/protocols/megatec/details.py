"""The optional queries beside the status: their answers, and when each is due again."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec import figures, frames
from nutbridge.protocols.megatec.conversation import Conversation
from nutbridge.protocols.reading import Value

_PATIENCE = 0.6
_REFRESH_SECONDS = 60
LONGEST_WAIT = 512  # between asking a unit for what it has never given
_MISSES_TO_FORGET = 3


class Query(NamedTuple):
    request: bytes
    parse: Callable[[bytes], Any]  # gives a dict or a named tuple, or None
    length: int
    skipped_by: str = ""  # a flag in ups.conf
    every: float = _REFRESH_SECONDS
    drifts: bool = False  # its numbers may differ from one reply to the next
    is_optional: bool = False  # many units lack it; see optional.py


RATING = Query(b"F", frames.parse_rating, frames.RATING_LENGTH, "norating")
IDENTITY = Query(b"I", frames.parse_identity, frames.IDENTITY_LENGTH, "novendor")
DIALECT = Query(b"M", frames.parse_dialect, 2, "novendor")
QI = Query(b"QI", figures.parse_qi, 49, every=5, drifts=True, is_optional=True)
Q6 = Query(b"Q6", figures.parse_q6, 110, "novendor", every=5, drifts=True, is_optional=True)
_BY_REQUEST = {query.request: query for query in (RATING, IDENTITY, DIALECT)}


class Detail:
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
        answer = self._talk.ask(*self.query[:3], patience)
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
            answer = self.ask()
            if answer != before:  # one wrong digit would skew an estimate, or cross a threshold
                self._line.settle()
                answer = self._reconcile(answer, self.ask())
            self.values, self._misses, wait = answer, 0, self._wait_after_answer()
            self.read_at = asked_at
        except (NoReply, Refused):  # a busy unit refuses what it will answer a moment later
            self._misses += 1
            wait = self._wait_after_miss()
            if self._misses >= _MISSES_TO_FORGET:
                self.values = {}
        self._due = self._line.clock.now() + wait
        return self.values != before

    def _wait_after_answer(self) -> float:
        return self.query.every

    def _wait_after_miss(self) -> float:
        longest = self.query.every if self._was_ever_answered else LONGEST_WAIT
        return min(2.0 ** min(self._misses - 1, 9), longest)

    def _reconcile(self, one: dict[str, Any], other: dict[str, Any]) -> dict[str, Value]:
        if self.query.drifts:
            return {name: max(value, other.get(name, value)) for name, value in one.items()}
        if one != other:
            raise NoReply("two replies differ")
        return one
