"""Walking Sentry's event log backwards, in bursts that leave room for status polls.

The documents do not say whether a status poll moves the log's pointer back to the present.
If it does, each burst walks again over what it has read, and lasts as long as the driver can
afford to be blind.
"""

from collections.abc import Callable, Iterator

from nutbridge.clock import Clock
from nutbridge.errors import NoReply, NutbridgeError
from nutbridge.protocols.device import retry
from nutbridge.protocols.sentry.frames import PRESENT, PREVIOUS_RECORD, SAME_RECORD, Message

_SHORT_BURST = 0.3
_LONG_BURST = 7.0

Ask = Callable[[int], Message]


def walk(ask: Ask, clock: Clock) -> Iterator[list[bytes]]:
    present = current = retry(lambda: ask(PRESENT))
    seen = [present.record]
    batch = [present.raw]
    while True:
        started, burst = clock.now(), _SHORT_BURST
        visited: set[int] = set()
        while not visited or clock.now() - started < burst:
            current = _step(ask, current)
            if current.record in seen and burst == _SHORT_BURST:
                current = retry(lambda: ask(SAME_RECORD))  # it may have been a stray old reply
            if not visited and current.record in seen[1:2] and len(seen) > 1:
                burst = _LONG_BURST  # back at the first past record: the pointer was reset
            catching_up = burst == _LONG_BURST and not batch and current.record != present.record
            repeated = current.record in visited or (current.record in seen and not catching_up)
            if repeated or current.time is None:  # the oldest record, a full circle, or a blank
                yield batch
                return
            visited.add(current.record)
            if current.record not in seen:
                seen.append(current.record)
                batch.append(current.raw)
        if not batch:
            raise NutbridgeError(
                "this unit restarts its log at every poll, so older records are out of reach "
                "while the driver runs; stop the driver to read them all"
            )
        yield batch
        batch = []


def _step(ask: Ask, last: Message) -> Message:
    for _ in range(2):
        try:
            return ask(PREVIOUS_RECORD)
        except NoReply:
            # Either the request or the reply was lost; stepping again blindly could skip one.
            current = retry(lambda: ask(SAME_RECORD))
            if current.record != last.record:
                return current
    return current
