"""One Q1 or QS query or command: finding its answer among echoes, refusals and late replies."""

from collections.abc import Callable
from typing import TypeVar

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.megatec import frames
from nutbridge.protocols.megatec.slowness import Slowness
from nutbridge.text import excerpt

_Reply = TypeVar("_Reply")
QUERY_PATIENCE, _COMMAND_PATIENCE = 1.0, 0.5  # seconds for a reply to start


class ResendAsked(NoReply):
    """The UPS says that the request arrived damaged."""


class Conversation:
    """Sends one query or command at a time, and raises Refused if the UPS turns it down."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self.slowness = Slowness(line.clock)
        # These three are of the latest command.
        self._command = b""
        self.answer_was_unreadable = False
        self.late_refusal: str | None = None  # heard ahead of the reply to a later query

    def ask(
        self,
        query: bytes,
        parse: Callable[[bytes], _Reply | None],
        expect: int,
        patience: float = QUERY_PATIENCE,
    ) -> _Reply:
        def find(received: bytes, quiet: bool) -> _Reply | None:
            self.slowness.note_bytes_heard()
            lines = frames.split(received, quiet)
            for line in lines:
                if (reply := parse(line)) is not None:
                    self._line.adapter_echoes = query in lines
                    self._note_late_refusal(lines)
                    return reply
            if query in lines and self._line.carrier.is_usb:  # no bridge echoes of its own
                raise Refused(_refusal(query, query))
            if quiet:
                self._check_refusal(query, lines, echoes=self._line.adapter_echoes is not False)
            return None

        self._check_carried(query)
        return self._line.exchange(query + b"\r", find, expect, patience)

    def tell(self, command: bytes, patience: float = _COMMAND_PATIENCE) -> None:
        """Returns if the UPS takes the command, which most do in silence."""

        def find(received: bytes, quiet: bool) -> bool | None:
            self.slowness.note_bytes_heard()
            lines = frames.split(received, quiet)
            self._check_refusal(command, lines, echoes=bool(self._line.adapter_echoes))
            is_accepted = any(line in frames.ACCEPTANCES for line in lines)
            return True if is_accepted else None

        self._command, self.answer_was_unreadable, self.late_refusal = command, False, None
        self._check_carried(command)
        self.slowness.rest_before_command()
        try:
            self._line.exchange(command + b"\r", find, expect=1, patience=patience)
        except ResendAsked:
            raise
        except NoReply:
            heard = self._line.heard.strip()
            self.answer_was_unreadable = bool(heard) and heard != command  # an adapter may echo

    def _note_late_refusal(self, lines: list[bytes]) -> None:
        """Only the UPS's echo counts, since a bare NAK may be that of any request."""
        if self._command in lines and not self._line.adapter_echoes:
            self.late_refusal = _refusal(self._command, answer=self._command)

    def _check_carried(self, request: bytes) -> None:
        if (carrier := self._line.carrier).delivered(request) is None:
            self._line.heard = b""
            raise Refused(f"the {carrier.name} bridge cannot carry {excerpt(request)}")

    @staticmethod
    def _check_refusal(request: bytes, lines: list[bytes], echoes: bool) -> None:
        """An echo means "refused", unless the adapter echoes everything."""
        if echoes and lines and lines[0] == request:
            lines = lines[1:]
        for line in lines:
            if line == request or line in frames.REFUSALS:
                raise Refused(_refusal(request, line))
            if line == frames.RESEND:
                raise ResendAsked(f"the UPS could not read {excerpt(request)}", line)


def _refusal(request: bytes, answer: bytes) -> str:
    how = "by sending it back" if answer == request else f"with {excerpt(answer)}"
    return f"the UPS refused {excerpt(request)} {how}"
