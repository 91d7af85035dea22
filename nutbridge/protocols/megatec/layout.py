"""Learning the widths of a unit's status. Other widths count only once two replies agree."""

from collections import deque
from collections.abc import Callable

from nutbridge.errors import NoReply
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec.conversation import Conversation
from nutbridge.protocols.megatec.frames import Fields, Layout
from nutbridge.text import excerpt

_MOST_REPLIES = 4


class StatusQuery:
    """A lost or extra byte changes a width, but so does 13.6 V falling to 9.9 V on some units."""

    def __init__(
        self,
        talk: Conversation,
        line: Line,
        query: bytes,
        split: Callable[[bytes], Fields | None],
        usual: Layout,
    ) -> None:
        self._talk, self._line, self._query, self._split = talk, line, query, split
        self._layout = usual
        # Kept between calls, for a unit that will not answer twice in a row.
        self._unlike_replies: deque[tuple[Layout, bytes]] = deque(maxlen=_MOST_REPLIES)

    def ask(self, patience: float = 1.0) -> Fields:
        for _ in range(_MOST_REPLIES):
            fields = self._talk.ask(self._query, self._split, self._layout[-1] + 1, patience)
            shape = fields.layout, fields.bits  # the bits too, which may have shifted
            if fields.layout == self._layout or shape in self._unlike_replies:
                self._unlike_replies.clear()
                self._layout = fields.layout
                return fields
            self._unlike_replies.append(shape)
            self._line.settle()
        last = self._line.heard
        raise NoReply(f"no two replies have the same layout; the last was {excerpt(last)}", last)
