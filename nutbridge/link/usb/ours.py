"""Knowing our device again after a replug. Another UPS would hide our outage, and get our cut."""

from typing import NamedTuple, Self

from nutbridge.link.usb.bus import Attached


class Ours(NamedTuple):
    """The names and the socket by which we know our USB device.

    Like units have no serial numbers, or the same one, so only their sockets tell them apart.
    """

    ids: str
    vendor: str
    product: str
    serial: str
    path: str
    has_twin: bool = False  # a like unit has been seen beside it

    @classmethod
    def of(cls, unit: Attached) -> Self:
        return cls(unit.ids, unit.vendor, unit.product, unit.serial, unit.path)

    def __str__(self) -> str:
        return f"{self.ids} {self.product}".rstrip() + f" (socket {self.path})"

    def twins_among(self, attached: list[Attached]) -> list[Attached]:
        return [unit for unit in attached if unit.path != self.path and self._has_no_conflict(unit)]

    def find(self, attached: list[Attached]) -> Attached | None:
        """With its old names where they are missing now, since those tell the kind of bridge."""
        for unit in attached:
            if unit.path == self.path and self._has_no_conflict(unit):
                return unit._replace(
                    vendor=unit.vendor or self.vendor,
                    product=unit.product or self.product,
                    serial=unit.serial or self.serial,
                )
        moved = [unit for unit in attached if self._has_same_names(unit)]
        return moved[0] if len(moved) == 1 and not self.has_twin else None

    def _has_same_names(self, unit: Attached) -> bool:
        return unit.ids == self.ids and _legible_names(self) == _legible_names(unit)

    def _has_no_conflict(self, unit: Attached) -> bool:
        """The kernel sometimes fails to read a name."""
        pairs = zip(_legible_names(self), _legible_names(unit), strict=True)
        has_other_name = any(ours and theirs and ours != theirs for ours, theirs in pairs)
        return unit.ids == self.ids and not has_other_name


def _legible_names(unit: Ours | Attached) -> list[str]:
    return [name if _is_legible(name) else "" for name in (unit.vendor, unit.product, unit.serial)]


def _is_legible(name: str) -> bool:
    """A bridge may give junk or its status for a name, which is not the same next time."""
    return name.isascii() and name.isprintable() and not name.startswith("(")
