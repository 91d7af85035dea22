"""The ways a reply goes wrong on a real line, seeded so that a failure can be repeated."""

import random
from collections import deque

KINDS = ("flip", "drop", "insert", "split", "late", "double", "unasked", "lose")
_LATE_SECONDS = 1.3
_SPLIT_SECONDS = 0.15

Piece = tuple[float, bytes]  # a pause, then bytes


class Faults:
    """Decides what befalls each reply, and damages it."""

    def __init__(self, seed: int = 0) -> None:
        self.random = random.Random(seed)
        self.rates: dict[str, float] = {}
        self.planned: deque[str | None] = deque()  # for the next replies; None leaves one whole
        self.silent = False
        self.rubbish = False
        self._previous = b""

    def clear(self) -> None:
        self.rates.clear()
        self.planned.clear()
        self.silent = self.rubbish = False

    def _choose(self) -> str | None:
        if self.planned:
            return self.planned.popleft()
        for kind, rate in self.rates.items():
            if self.random.random() < rate:
                return kind
        return None

    def apply(self, reply: bytes) -> list[Piece]:
        previous, self._previous = self._previous, reply
        kind = "lose" if self.silent or self.rubbish else self._choose()
        if kind is None:
            return [(0, reply)]
        at = self.random.randrange(len(reply))
        head, byte, tail = reply[:at], reply[at], reply[at + 1 :]
        # A flipped low bit turns one digit into another, which is the hardest to notice.
        bit = self.random.choice((0, 0, 0, *range(8)))
        flipped = byte ^ (1 << bit)
        inserted = self.random.choice((*b"01", self.random.randrange(256)))
        outcomes: dict[str, list[Piece]] = {
            "flip": [(0, head + bytes((flipped,)) + tail)],
            "drop": [(0, head + tail)],
            "insert": [(0, head + bytes((inserted, byte)) + tail)],
            "split": [(0, head), (_SPLIT_SECONDS, reply[at:])],
            "late": [(_LATE_SECONDS, reply)],
            "double": [(0, reply + reply)],
            "unasked": [(0, previous + reply)],
            "lose": [],
        }
        return outcomes[kind]

    def noise(self, length: int) -> bytes:
        """Rubbish without a terminator."""
        return self.random.randbytes(length).replace(b"\r", b"\0")
