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
        answered_at = []
        for event in events:
            if event.direction == SENT:
                reply = bytearray()
                self._replies.setdefault(event.data, deque()).append(reply)
            else:
                reply += event.data
                answered_at.append(event.baud)
        if not answered_at or not self._replies:
            raise ConfigError("the trace holds no reply to play; record while the UPS answers")
        self.baud = answered_at[-1]
        self._lengths = sorted({len(request) for request in self._replies}, reverse=True)
        for replies in self._replies.values():
            if len(replies) > 1 and len(replies[-1]) < len(replies[-2]) and replies[-1] is reply:
                replies.pop()  # the recording stopped in the middle of it

    def receive(self, data: bytes, now: float) -> bytes:
        answer = b""
        for byte in data:
            self._heard = (self._heard + bytes((byte,)))[-self._lengths[0] :]
            for length in self._lengths:
                if replies := self._replies.get(self._heard[-length:]):
                    answer += replies.popleft() if len(replies) > 1 else replies[0]
                    self._heard = b""
                    break
        return answer

    def swap(self) -> None:
        raise ConfigError("a trace cannot become another UPS")
