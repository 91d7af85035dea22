"""Kept for callers of nutbridge.state.gauge: the battery's variables from one reading."""

from nutbridge.battery.face import Battery, History, Sample
from nutbridge.state.battery_variables import BatteryVariables
from nutbridge.state.mapping import Mapping
from nutbridge.state.options import StateOptions


class Gauge:
    def __init__(self, journal: History, battery: Battery | None = None) -> None:
        self.journal, self._battery = journal, battery or Battery(journal)
        self._variables = BatteryVariables(self._battery)

    def replace_battery(self) -> None:
        self._battery.replace()

    def read(
        self,
        own: dict[str, str],
        settings: StateOptions,
        mapping: Mapping,
        state: tuple[str | None, bool],
        now: float,
    ) -> dict[str, str]:
        """`state` is the kind of discharge, and the UPS's warning."""
        return self._variables.follow(Sample(now, own, *state), settings, mapping)
