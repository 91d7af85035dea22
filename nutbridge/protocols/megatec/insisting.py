"""Getting a command to a Q-family unit. Its reply is a hint, and its status is the evidence."""

from collections.abc import Callable

from nutbridge.errors import Refused
from nutbridge.protocols.megatec.conversation import Conversation, ResendAsked

_ENOUGH = 3  # times that a command is sent in vain, or refused


def insist(
    talk: Conversation,
    command: bytes,
    has_worked: Callable[[], bool],
    undo: Callable[[], None] = lambda: None,
    repeat_may_be_refused: bool = False,
) -> bool:
    """Send until the status shows it. False if the UPS takes it, and shows nothing.

    Silence may mean that it was lost. A refusal may be an earlier request's, or the answer to a
    repeat of what the UPS has done already, so `undo` follows it for a clean start.
    """
    unrefused = 0
    refusals: list[str] = []
    while unrefused < _ENOUGH and len(refusals) < _ENOUGH:
        try:
            talk.tell(command)
            refusal = None
        except (Refused, ResendAsked) as error:
            refusal = str(error)
        if has_worked():
            return True
        if refusal is None:
            unrefused += 1
            continue
        refusals.append(refusal)
        undo()
    if len(refusals) == _ENOUGH and not (unrefused and repeat_may_be_refused):
        raise Refused(refusals[-1])
    return False
