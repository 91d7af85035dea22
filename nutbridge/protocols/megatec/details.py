"""The optional queries F, I and M: their answers, and when each is due again."""

import math
from collections.abc import Callable
from typing import Any

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec import frames
from nutbridge.protocols.megatec.conversation import Conversation
from nutbridge.protocols.reading import Value

_PATIENCE = 0.6
_REFRESH_SECONDS = 60
_REPLIES: dict[bytes, tuple[Callable[[bytes], Any], int]] = {
    b"F": (frames.parse_rating, frames.RATING_LENGTH),
    b"I": (frames.parse_identity, frames.IDENTITY_LENGTH),
    b"M": (frames.parse_dialect, 2),
}


class Detail:
    def __init__(self, query: bytes, talk: Conversation, line: Line) -> None:
        self._query, self._talk, self._line = query, talk, line
        self.values: dict[str, Value] = {}
        self._due = -math.inf
        self._misses = 0

    def ask(self) -> dict[str, Value]:
        return dict(self._talk.ask(self._query, *_REPLIES[self._query], _PATIENCE)._asdict())

    def refresh(self) -> bool:
        """Ask if it is due. True if the answer changed."""
        if self._line.clock.now() < self._due:
            return False
        before = self.values
        try:
            answer = self.ask()
            if answer != before:  # one wrong digit in a rating would skew every estimate
                self._line.settle()
                if self.ask() != answer:
                    raise NoReply("two replies differ")
            self.values, self._misses, wait = answer, 0, _REFRESH_SECONDS
        except Refused:
            self.values, wait = {}, 10 * _REFRESH_SECONDS
        except NoReply:
            self._misses += 1
            wait = 2 ** min(self._misses - 1, 9)
            if self._misses >= 3:
                self.values = {}
        self._due = self._line.clock.now() + wait
        return self.values != before
