"""A recorded trace, played back as a UPS."""

from collections import deque

from nutbridge.errors import ConfigError
from nutbridge.link.trace import SENT, Event
from nutbridge.simulators.unit import Unit


class ReplayUnit(Unit):
    """Gives each request the replies that it got, in their order, and then repeats the last."""

    usual_baud = 9600

    def __init__(self, events: list[Event]) -> None:
        super().__init__()
        self._replies: dict[bytes, deque[bytearray]] = {}
        self._heard = b""
        reply = bytearray()
        reply_bauds = []
        for event in events:
            if event.direction == SENT:
                reply = bytearray()
                self._replies.setdefault(event.data, deque()).append(reply)
            else:
                reply += event.data
                reply_bauds.append(event.baud)
        if not reply_bauds or not self._replies:
            raise ConfigError("the trace holds no reply to play; record while the UPS answers")
        self.baud = reply_bauds[-1]
        self._lengths = sorted({len(request) for request in self._replies}, reverse=True)
        self._drop_if_cut_short(reply)

    def _drop_if_cut_short(self, last_reply: bytearray) -> None:
        """The recording may have stopped in the middle of its last reply."""
        for replies in self._replies.values():
            if len(replies) > 1 and replies[-1] is last_reply:
                reply_before = replies[-2]
                if len(last_reply) < len(reply_before):
                    replies.pop()

    def receive(self, data: bytes, now: float) -> bytes:
        return b"".join(self._receive_byte(byte) for byte in data)

    def _receive_byte(self, byte: int) -> bytes:
        longest = max(self._lengths)
        self._heard = (self._heard + bytes((byte,)))[-longest:]
        for length in self._lengths:
            if replies := self._replies.get(self._heard[-length:]):
                self._heard = b""
                return bytes(replies.popleft() if len(replies) > 1 else replies[0])
        return b""

    def swap(self) -> None:
        raise ConfigError("a trace cannot become another UPS")
