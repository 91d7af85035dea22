"""Text mode, in which each digit on the line presses a key on the UPS's panel."""

from collections.abc import Callable
from contextlib import suppress

from nutbridge.errors import NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.sentry import frames

KEY_INTERVAL = 0.75  # the UPS takes 0.6 to 1.8 s; neighbours on a shared line wait meanwhile
_LATEST = 1.7
_PATIENCE = 0.6
_KEYS_IN_A_HURRY = 2  # upsdrvctl kills a driver 5 s after asking it to stop


def _find_answer(received: bytes, quiet: bool) -> bool | None:
    return frames.has_text_answer(received) or None


def close(line: Line) -> None:
    line.send(frames.CLOSE_TEXT_MODE)
    line.settle()


def press(line: Line, key: bytes) -> None:
    line.send(key)
    line.listen(_find_answer, frames.TEXT_LENGTH, _PATIENCE)


def type_shutdown(
    line: Line,
    ident: int,
    on_answer: Callable[[], None],
    must_hurry: Callable[[], bool] = lambda: False,
    before_last_key: Callable[[], None] = lambda: None,
) -> None:
    """One attempt. NoReply if an answer is lost or a key would be late."""
    clock, opening = line.clock, frames.opening_keys(ident)
    with line.turn():
        close(line)  # a poll left it open, and the IDENT digit would press a key
        try:
            previous = None
            keys = opening + frames.SHUTDOWN_KEYS
            for position, key in enumerate(keys):
                if previous is not None:
                    clock.sleep(previous + KEY_INTERVAL - clock.now())
                    line.settle(0)  # an unasked message must not pass for this key's answer
                    if clock.now() - previous > _LATEST:
                        raise NoReply("the time for the next key was missed")
                if must_hurry() and len(keys) - position > _KEYS_IN_A_HURRY:
                    if position > len(opening):
                        with suppress(NoReply):
                            press(line, frames.CANCEL_KEY)  # out of the panel's menu
                    raise Refused("the driver is stopping, so the keystrokes were broken off")
                previous = clock.now()
                if position == len(keys) - 1:
                    before_last_key()
                if position >= len(opening):
                    press(line, bytes((key,)))
                    on_answer()
                else:
                    with suppress(NoReply):  # the documents promise no answer to these two
                        press(line, bytes((key,)))
        finally:
            close(line)
