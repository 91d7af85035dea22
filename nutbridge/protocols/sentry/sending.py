"""Getting a 5-byte command to a Sentry, which acknowledges none."""

from abc import abstractmethod
from collections.abc import Callable

from nutbridge.errors import Unconfirmed
from nutbridge.link.exchange import Line
from nutbridge.protocols.device import Device, comes_to_show, read_back
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading
from nutbridge.protocols.sentry import Options, frames
from nutbridge.protocols.sentry.frames import Message

Sign = Callable[[Message], bool]  # whether a message shows that a command has taken effect

ATTEMPTS = 3
_COMMAND_PAUSE_SECONDS = 0.1


class Sending(Device):
    """The part of Sentry that sends commands, and watches the status for their effect."""

    settings: Options

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._message: Message | None = None  # the latest status

    @abstractmethod
    def _read(self) -> Message: ...

    @abstractmethod
    def _reading(self, message: Message) -> Reading: ...

    def _look(self) -> Message:
        message = self._read()
        self.on_reading(self._reading(message))
        return message

    def _comes_to_show(self, sign: Sign) -> bool:
        return comes_to_show(lambda: sign(self._look()), self.clock)

    def _send(self, command: bytes) -> None:
        with self.line.turn():
            self.line.send(command)
            # After a damaged frame, the UPS would take the next one's start for its end.
            for _ in range(len(command) - 1):
                self.line.send(frames.filler(command))
            self.clock.sleep(self.line.wire_time(2 * len(command)) + _COMMAND_PAUSE_SECONDS)
            self.line.settle()  # no reply is documented

    def _send_twice(self, command: bytes) -> None:
        """For what no status shows. With an answer between them, one gap cannot take both."""
        self._send(command)
        try:
            if not self.must_hurry():
                read_back(self._look)
        except Unconfirmed:
            self._send(command)  # the UPS may hear us, though we cannot hear it
            raise
        self._send(command)
