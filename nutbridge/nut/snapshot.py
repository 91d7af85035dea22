"""What the driver knows, and the socket lines that bring a client up to date."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from nutbridge.nut.variables import status_words
from nutbridge.nut.words import quote

Range = tuple[int, int]


class Snapshot(NamedTuple):
    """Never changed once made, so it passes between the threads without a lock."""

    variables: Mapping[str, str] = {}
    writable: Mapping[str, Range] = {}
    commands: frozenset[str] = frozenset()
    fresh_until: float = float("-inf")

    @property
    def status_words(self) -> list[str]:
        return status_words(self.variables)

    def has_same_content(self, other: "Snapshot") -> bool:
        """How long each stays fresh does not count."""
        return (
            self.variables == other.variables
            and self.writable == other.writable
            and self.commands == other.commands
        )


class State:
    """The snapshot that clients have been told about."""

    def __init__(self) -> None:
        self._told = Snapshot()
        self._fresh = False

    def advance(self, new: Snapshot, now: float) -> str:
        """Move on to `new`; returns only what changed."""
        old, was_fresh = self._told, self._fresh
        self._told, self._fresh = new, now < new.fresh_until
        lines = [] if old is new else list(self._differences(old, new))
        if self._fresh != was_fresh:
            lines.append("DATAOK\n" if self._fresh else "DATASTALE\n")
        return "".join(lines)

    def dump(self, only: str | None = None) -> str:
        lines = [] if self._fresh else ["DATASTALE\n"]
        if only is None:
            lines += self._differences(Snapshot(), self._told)
        else:
            for name in self._told.variables:
                if name.lower() == only.lower():
                    lines += self._introduce(name, self._told)
        if self._fresh:
            lines.append("DATAOK\n")
        lines.append("DUMPDONE\n")
        return "".join(lines)

    def _differences(self, old: Snapshot, new: Snapshot) -> Iterator[str]:
        for name, value in new.variables.items():
            before = old.variables.get(name)
            if before is None:
                yield from self._introduce(name, new)
            elif old.writable.get(name) != new.writable.get(name) or (
                before != value and before.lower() == value.lower()  # upsd ignores a change of case
            ):
                yield f"DELINFO {name}\n"
                yield from self._introduce(name, new)
            elif before != value:
                yield f"SETINFO {name} {quote(value)}\n"
        yield from (f"DELINFO {name}\n" for name in old.variables if name not in new.variables)
        yield from (f"ADDCMD {name}\n" for name in sorted(new.commands - old.commands))
        yield from (f"DELCMD {name}\n" for name in sorted(old.commands - new.commands))

    @staticmethod
    def _introduce(name: str, snapshot: Snapshot) -> Iterator[str]:
        yield f"SETINFO {name} {quote(snapshot.variables[name])}\n"
        if bounds := snapshot.writable.get(name):
            low, high = bounds
            yield f"ADDRANGE {name} {low} {high}\n"
            yield f"SETFLAGS {name} RW NUMBER\n"
