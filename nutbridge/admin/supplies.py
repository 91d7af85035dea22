"""upsmon's sum: it halts the host when the UPSes that are not critical give too few supplies."""

from typing import NamedTuple

from nutbridge.admin.installation import Installation, Monitored, whole_number


class Supplies(NamedTuple):
    needed: int
    values: dict[Monitored, int]  # by MONITOR line; upsmon skips one that repeats a UPS

    @classmethod
    def read(cls, nut: Installation) -> "Supplies":
        firsts = {str(each.target): each for each in reversed(nut.monitored())}
        values = {each: max(whole_number(each.supplies, 0), 0) for each in firsts.values()}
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
