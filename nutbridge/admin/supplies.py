"""upsmon's sum: it halts the host when the UPSes that are not critical give too few supplies."""

from typing import NamedTuple

from nutbridge.admin.installation import Installation, Monitored


def power_values(entries: list[Monitored]) -> dict[Monitored, int]:
    """upsmon skips a MONITOR line that repeats a UPS."""
    firsts = {str(each.target): each for each in reversed(entries)}
    return {each: each.power_value for each in firsts.values()}


class Supplies(NamedTuple):
    """MINSUPPLIES, and the power value of each of upsmon's MONITOR lines."""

    needed: int  # MINSUPPLIES
    values: dict[Monitored, int]  # the power value of each MONITOR line

    @classmethod
    def read(cls, nut: Installation) -> "Supplies":
        values = power_values(nut.monitored())
        return cls(nut.upsmon_number("MINSUPPLIES"), values)

    @property
    def total(self) -> int:
        return sum(self.values.values())

    @property
    def upsmon_starts(self) -> bool:
        return self.total >= self.needed

    def of(self, entries: list[Monitored]) -> int:
        return sum(self.values.get(each, 0) for each in set(entries))

    def halts_without(self, supplies: int) -> bool:
        return self.upsmon_starts and self.total - supplies < self.needed
