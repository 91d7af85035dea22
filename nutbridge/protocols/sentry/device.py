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

# The seconds within which a reply must begin.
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
        draining_for = 0.0 if self._draining_since is None else now - self._draining_since
        if not conditions.is_draining(message):
            self._draining_since = None
        elif self._draining_since is None:
            self._draining_since = now
        values, flags = to_reading(message, self.settings, draining_for)
        return Reading(values, flags | self._flags_of_order())

    def probe(self, thorough: bool) -> Iterator[int]:
        should_sweep = thorough and self.settings.address is None
        addresses = self.addresses if should_sweep else [self.address]
        for address in addresses:
            with suppress(NoReply):
                self._ask(address, _PROBE_PATIENCE)
                yield address

    def history(self) -> Iterator[list[bytes]]:
        return history.walk(self._ask_for_record, self.clock)

    def _ask_for_record(self, kind: int) -> Message:
        request = kind + self.address
        # The documents leave open whether a past record starts with its request or with PRESENT.
        headers = (request, frames.PRESENT + self.address)
        with self.line.turn():
            self.line.settle()  # a doubled reply would pass for the next record
            return self.line.exchange(
                bytes((request,)),
                lambda received, _: frames.find_message(received, *headers),
                frames.MESSAGE_LENGTH,
                _HISTORY_PATIENCE,
            )
