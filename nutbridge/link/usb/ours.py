"""Knowing our device again after a replug. Another UPS would hide our outage, and get our cut."""

from typing import NamedTuple, Self

from nutbridge.link.usb.bus import Attached


class Ours(NamedTuple):
    """Like units have no serial numbers, or the same one, so only their sockets tell them apart."""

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
        name = " ".join(filter(None, (self.ids, self.vendor, self.product)))
        return f"{name} (socket {self.path})"

    def seen_beside(self, attached: list[Attached]) -> Self:
        """Give what is attached while ours is, or at the moment when it is lost."""
        is_twin_there = any(self._may_be(unit) and unit.path != self.path for unit in attached)
        return self._replace(has_twin=self.has_twin or is_twin_there)

    def find(self, attached: list[Attached]) -> Attached | None:
        fits = self._is_like if self.has_twin else self._may_be
        for unit in attached:
            if unit.path == self.path and fits(unit):
                return unit._replace(
                    vendor=unit.vendor or self.vendor,
                    product=unit.product or self.product,
                    serial=unit.serial or self.serial,
                )
        moved = [unit for unit in attached if self._is_like(unit)]
        return moved[0] if len(moved) == 1 and not self.has_twin else None

    def _name_pairs(self, unit: Attached) -> list[tuple[str, str]]:
        return [
            (self.vendor, unit.vendor),
            (self.product, unit.product),
            (self.serial, unit.serial),
        ]

    def _is_like(self, unit: Attached) -> bool:
        return unit.ids == self.ids and all(one == other for one, other in self._name_pairs(unit))

    def _may_be(self, unit: Attached) -> bool:
        """The kernel sometimes fails to read a name."""
        differs = any(one and other and one != other for one, other in self._name_pairs(unit))
        return unit.ids == self.ids and not differs
