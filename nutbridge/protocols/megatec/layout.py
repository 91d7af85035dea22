"""Learning the widths of a unit's status. Other widths count only once two replies agree."""

from collections.abc import Callable
from functools import partial

from nutbridge.errors import NoReply
from nutbridge.link.exchange import Line
from nutbridge.protocols.device import retry
from nutbridge.protocols.megatec.conversation import QUERY_PATIENCE, Conversation
from nutbridge.protocols.megatec.frames import Fields, Layout
from nutbridge.text import excerpt

_MOST_REPLIES = 4


class StatusQuery:
    """Asks for the status, and asks again if the widths of its fields have changed.

    A lost or extra byte changes a width, but so does 13.6 V falling to 9.9 V on some units.
    """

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

    def ask(self, patience: float = QUERY_PATIENCE) -> Fields:
        *_, line_end = self._layout
        reply_length = line_end + len(b"\r")
        ask = partial(self._talk.ask, self._query, self._split, reply_length, patience)
        heard: list[tuple[Layout, bytes]] = []
        for _ in range(_MOST_REPLIES):
            # Some units ignore a request that follows their reply at once.
            fields = retry(ask, tries=3 if heard else 1)
            shape = fields.layout, fields.bits  # the bits too, which may have shifted
            if fields.layout == self._layout or shape in heard:
                self._layout = fields.layout
                return fields
            heard.append(shape)
            self._line.settle()
        last = self._line.heard
        raise NoReply(f"no two replies have the same layout; the last was {excerpt(last)}", last)
