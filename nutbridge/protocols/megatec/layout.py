"""Learning the widths of a unit's status, and holding it to them."""

from collections.abc import Callable

from nutbridge.errors import NoReply
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec.conversation import Conversation
from nutbridge.protocols.megatec.frames import Fields, Layout
from nutbridge.text import excerpt


class StatusQuery:
    """Made anew when contact is lost, so a unit whose widths change is learnt again."""

    def __init__(
        self,
        talk: Conversation,
        line: Line,
        query: bytes,
        split: Callable[[bytes], Fields | None],
        usual: Layout,
    ) -> None:
        self._talk, self._line, self._query, self._split = talk, line, query, split
        self._usual = usual
        self._learnt: Layout | None = None

    def ask(self, patience: float = 1.0) -> Fields:
        expect = (self._learnt or self._usual)[-1] + 1
        previous = None
        for _ in range(3):
            fields = self._talk.ask(self._query, self._fitting, expect, patience)
            agreed = previous and previous[1:] == fields[1:]  # the bits too, which may have shifted
            if self._learnt or agreed or fields.layout == self._usual:
                self._learnt = fields.layout
                return fields
            previous = fields
            self._line.settle()
        heard = self._line.heard
        raise NoReply(f"no two replies have the same layout; the last was {excerpt(heard)}", heard)

    def _fitting(self, line: bytes) -> Fields | None:
        fields = self._split(line)
        return fields if fields and self._learnt in (None, fields.layout) else None
