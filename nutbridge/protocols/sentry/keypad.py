"""Text mode, in which each digit on the line presses a key on the UPS's panel."""

from collections.abc import Callable
from contextlib import suppress

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.sentry import frames

# The UPS takes keys that are 0.6 to 1.8 s apart. Neighbours on a shared line wait meanwhile.
KEY_INTERVAL = 0.75
_LONGEST_KEY_INTERVAL = 1.7
_PATIENCE = 0.6  # seconds within which a key's answer must begin
_KEYS_IN_A_HURRY = 2  # upsdrvctl kills a driver 5 s after asking it to stop


def _find_answer(received: bytes, quiet: bool) -> bool | None:
    return True if frames.has_text_answer(received) else None


def close(line: Line) -> None:
    line.send(frames.CLOSE_TEXT_MODE)
    line.settle()


def press(line: Line, key: bytes) -> None:
    line.send(key)
    line.listen(_find_answer, frames.TEXT_LENGTH, _PATIENCE)


def press_heard_or_not(line: Line, key: bytes) -> None:
    with suppress(NoReply):
        press(line, key)


def type_shutdown(
    line: Line,
    ident: int,
    on_answer: Callable[[], None],
    must_hurry: Callable[[], bool] = lambda: False,
    before_last_key: Callable[[], None] = lambda: None,
) -> None:
    """One attempt. NoReply if an answer is lost or a key would be late."""
    opening = frames.opening_keys(ident)
    keys = opening + frames.SHUTDOWN_KEYS
    with line.turn():
        close(line)  # a poll left it open, and the IDENT digit would press a key
        try:
            pressed_at = None
            for position, key in enumerate(keys):
                if pressed_at is not None:
                    _wait_for_next_key(line, pressed_at)
                keys_left = len(keys) - position
                if must_hurry() and keys_left > _KEYS_IN_A_HURRY:
                    if position > len(opening):
                        press_heard_or_not(line, frames.CANCEL_KEY)  # out of the panel's menu
                    raise Refused("the driver is stopping, so the keystrokes were broken off")
                pressed_at = line.clock.now()
                if keys_left == 1:
                    before_last_key()
                if position < len(opening):  # the documents promise no answer to these two
                    press_heard_or_not(line, bytes((key,)))
                else:
                    press(line, bytes((key,)))
                    on_answer()
        finally:
            close(line)


def _wait_for_next_key(line: Line, pressed_at: float) -> None:
    line.clock.sleep(pressed_at + KEY_INTERVAL - line.clock.now())
    line.settle(0)  # an unasked message must not pass for this key's answer
    if line.clock.now() - pressed_at > _LONGEST_KEY_INTERVAL:
        raise NoReply("the time for the next key was missed")
