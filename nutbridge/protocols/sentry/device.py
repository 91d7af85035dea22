"""A Sentry unit: polling it, finding it, and reading its history."""

from collections.abc import Iterator
from contextlib import suppress

from nutbridge.errors import NoReply
from nutbridge.link.exchange import Line
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading
from nutbridge.protocols.sentry import conditions, frames, history
from nutbridge.protocols.sentry.commands import KEYSTROKE_DELAY, Commanded
from nutbridge.protocols.sentry.frames import Message
from nutbridge.protocols.sentry.meaning import to_reading

__all__ = ["KEYSTROKE_DELAY", "Sentry"]

_PATIENCE, _PROBE_PATIENCE, _HISTORY_PATIENCE = 0.5, 0.3, 1.0


class Sentry(Commanded):
    mapping_name = "sentry"
    baud_rates = (9600, 4800, 2400, 1200)
    addresses = range(8)
    speaks_unasked = True
    may_be_swapped = False  # it is wired into the building
    # With two checksums to accept, one corrupt byte can turn one into the other.
    trust_one_reading = False

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._draining_since: float | None = None

    def _ask(self, address: int, patience: float = _PATIENCE) -> Message:
        request = frames.PRESENT + address
        return self.line.exchange(
            bytes((request,)),
            lambda received, _: frames.find_message(received, request),
            frames.MESSAGE_LENGTH,
            patience,
        )

    def _read(self) -> Message:
        message = self._message = self._ask(self.address)
        self.order.follow(message.shutdown_pending, conditions.has_output(message))
        return message

    def poll(self) -> Iterator[Reading]:
        yield self._reading(self._read())

    def _reading(self, message: Message) -> Reading:
        now = self.clock.now()
        since = now if self._draining_since is None else self._draining_since
        self._draining_since = since if conditions.is_draining(message) else None
        values, flags = to_reading(message, self.settings, now - since)
        return Reading(values, flags | self._flags_of_order())

    def probe(self, thorough: bool) -> Iterator[int]:
        every = thorough and self.settings.address is None
        for address in self.addresses if every else [self.address]:
            with suppress(NoReply):
                self._ask(address, _PROBE_PATIENCE)
                yield address

    def history(self) -> Iterator[list[bytes]]:
        def ask(kind: int) -> Message:
            # The documents leave open whether a past record starts with its request or with 192.
            headers = (kind + self.address, frames.PRESENT + self.address)
            with self.line.turn():
                self.line.settle()  # a doubled reply would pass for the next record
                return self.line.exchange(
                    bytes(headers[:1]),
                    lambda received, _: frames.find_message(received, *headers),
                    frames.MESSAGE_LENGTH,
                    _HISTORY_PATIENCE,
                )

        return history.walk(ask, self.clock)
