"""A client's request on its way from the socket to the driver, and the answer back."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from nutbridge.nut.words import MAX_WORD, quote, word


class Outcome(IntEnum):
    """NUT's TRACKING codes."""

    SUCCESS = 0
    UNKNOWN = 1
    INVALID = 2
    FAILED = 3


@dataclass(frozen=True)
class Request:
    """INSTCMD and SET are NUT's. QUERY is ours, read-only, and serves the subcommands."""

    verb: str
    name: str
    argument: str | None = None
    tracking: str | None = None
    reply: Callable[[str], None] = lambda line: None
    abandoned: Callable[[], bool] = lambda: False

    def answer(self, text: str) -> None:
        self.reply(f"ANSWER {quote(text, MAX_WORD)}\n")

    def finish(self, outcome: Outcome, reason: str = "") -> None:
        if self.verb == "QUERY":
            self.reply(f"DONE {outcome:d} {quote(reason, MAX_WORD)}\n")
        elif self.tracking is not None:
            self.reply(f"TRACKING {word(self.tracking)} {outcome:d}\n")
