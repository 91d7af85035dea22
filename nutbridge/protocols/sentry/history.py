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

_SHORT_BURST_SECONDS = 0.3
_LONG_BURST_SECONDS = 7.0

Ask = Callable[[int], Message]


def walk(ask: Ask, clock: Clock) -> Iterator[list[bytes]]:
    reader = _LogReader(ask, clock)
    batch = [reader.present.raw]
    while True:
        is_at_end = reader.read_burst(batch)
        if not batch and not is_at_end:
            raise NutbridgeError(
                "this unit restarts its log at every poll, so older records are out of reach "
                "while the driver runs; stop the driver to read them all"
            )
        yield batch
        if is_at_end:
            return
        batch = []


class _LogReader:
    def __init__(self, ask: Ask, clock: Clock) -> None:
        self._ask, self._clock = ask, clock
        self.present = retry(lambda: ask(PRESENT))
        self._latest = self.present
        self._seen = {self.present.record}
        self._newest_past_record: int | None = None

    def read_burst(self, batch: list[bytes]) -> bool:
        """Add the records that are new to `batch`, and tell whether the log has ended."""
        started, seconds = self._clock.now(), _SHORT_BURST_SECONDS
        was_rewound = False
        visited: set[int] = set()
        while not visited or self._clock.now() - started < seconds:
            message = self._previous(expect_repeats=was_rewound)
            record = message.record
            if not visited and record == self._newest_past_record:
                was_rewound, seconds = True, _LONG_BURST_SECONDS
            is_catching_up = was_rewound and not batch and record != self.present.record
            is_repeated = record in visited or (record in self._seen and not is_catching_up)
            if is_repeated or message.time is None:  # the oldest record, a full circle, or a blank
                return True
            visited.add(record)
            if record not in self._seen:
                self._seen.add(record)
                batch.append(message.raw)
            if self._newest_past_record is None:
                self._newest_past_record = record
        return False

    def _previous(self, expect_repeats: bool) -> Message:
        self._latest = _step(self._ask, self._latest)
        if self._latest.record in self._seen and not expect_repeats:
            self._latest = retry(lambda: self._ask(SAME_RECORD))  # it may have been a stray reply
        return self._latest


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
