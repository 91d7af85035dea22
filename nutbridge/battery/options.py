"""The part of the settings that the estimate sees. state/options.py declares and explains them."""

from collections.abc import Mapping
from typing import Protocol

from nutbridge.nut.variables import number


class BatteryOptions(Protocol):
    @property
    def runtimecal(self) -> tuple[float, ...]: ...
    @property
    def chargetime(self) -> float: ...
    @property
    def idleload(self) -> float: ...
    @property
    def battery_voltage_reports_one_pack(self) -> bool: ...
    @property
    def defaults(self) -> Mapping[str, str]: ...
    @property
    def overrides(self) -> Mapping[str, str]: ...
    def given(self, variable: str) -> str | None: ...
    @property
    def halt_below_runtime(self) -> int | None: ...


def sets_a_voltage_limit(options: BatteryOptions) -> bool:
    """A unit may report these two as well, but a straight line between its limits is no charge."""
    return any(options.given(f"battery.voltage.{end}") for end in ("low", "high"))


def runtime_limit(options: BatteryOptions) -> float:
    """The highest runtime at which the owner has the host halt, or 0."""
    limit = number({**options.defaults, **options.overrides}, "battery.runtime.low")
    return max(options.halt_below_runtime or 0, limit or 0)
