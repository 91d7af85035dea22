"""One Q1 or QS query or command: finding its answer among echoes, refusals and late replies."""

from collections.abc import Callable
from typing import TypeVar

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec import frames
from nutbridge.text import excerpt

_Reply = TypeVar("_Reply")
QUERY_PATIENCE, _COMMAND_PATIENCE = 1.0, 0.5  # seconds for a reply to start


class ResendAsked(NoReply):
    """The UPS says that the request arrived damaged."""


class Conversation:
    """Sends one query or command at a time, and raises Refused if the UPS turns it down."""

    def __init__(self, line: Line) -> None:
        self._line = line
        # Of the latest command:
        self.answer_was_unreadable = False
        self.late_refusal: str | None = None  # it came ahead of the reply to the next query
        self._unanswered: bytes | None = None  # a command whose answer may still come

    def ask(
        self,
        query: bytes,
        parse: Callable[[bytes], _Reply | None],
        expect: int,
        patience: float = QUERY_PATIENCE,
    ) -> _Reply:
        unanswered, self._unanswered = self._unanswered, None

        def find(received: bytes, quiet: bool) -> _Reply | None:
            lines = frames.split(received, quiet)
            for line in lines:
                if (reply := parse(line)) is not None:
                    if unanswered and query not in lines:  # or the adapter echoes, and is slow
                        self.late_refusal = _refusal_among(lines, unanswered)
                    self._line.adapter_echoes = lines[0] == query
                    return reply
            if query in lines and self._line.carrier.is_usb:  # no bridge echoes of its own
                raise Refused(_refusal_among([query], query))
            if quiet:
                self._check_refusal(query, lines, echoes=self._line.adapter_echoes is not False)
            return None

        self._check_carried(query)
        return self._line.exchange(query + b"\r", find, expect, patience)

    def tell(self, command: bytes, patience: float = _COMMAND_PATIENCE) -> None:
        """Returns if the UPS takes the command, which most do in silence."""

        def find(received: bytes, quiet: bool) -> bool | None:
            lines = frames.split(received, quiet)
            self._check_refusal(command, lines, echoes=bool(self._line.adapter_echoes))
            is_accepted = any(line in frames.ACCEPTANCES for line in lines)
            return True if is_accepted else None

        self.answer_was_unreadable = False
        self.late_refusal = self._unanswered = None
        self._check_carried(command)
        try:
            self._line.exchange(command + b"\r", find, expect=1, patience=patience)
        except ResendAsked:
            raise
        except NoReply:
            self._unanswered = command
            silence_or_an_adapters_echo = b"", command
            self.answer_was_unreadable = self._line.heard.strip() not in silence_or_an_adapters_echo

    def _check_carried(self, request: bytes) -> None:
        if (carrier := self._line.carrier).delivered(request) is None:
            self._line.heard = b""
            raise Refused(f"the {carrier.name} bridge cannot carry {excerpt(request)}")

    @staticmethod
    def _check_refusal(request: bytes, lines: list[bytes], echoes: bool) -> None:
        """An echo means "refused", unless the adapter echoes everything."""
        if echoes and lines and lines[0] == request:
            lines = lines[1:]
        if refusal := _refusal_among(lines, request):
            raise Refused(refusal)
        if frames.RESEND in lines:
            raise ResendAsked(f"the UPS could not read {excerpt(request)}", frames.RESEND)


def _refusal_among(lines: list[bytes], request: bytes) -> str | None:
    """In words for the owner."""
    for line in lines:
        if line == request:
            return f"the UPS refused {excerpt(request)} by sending it back"
        if line in frames.REFUSALS:
            return f"the UPS refused {excerpt(request)} with {excerpt(line)}"
    return None
