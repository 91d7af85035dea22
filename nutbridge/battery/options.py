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


def has_owners_voltage_limits(variables: Mapping[str, str], options: BatteryOptions) -> bool:
    """Whether both values in force are the owner's. A unit's own would replace a default."""
    return all(
        name in variables and variables[name] == options.given(name)
        for name in ("battery.voltage.low", "battery.voltage.high")
    )


def runtime_limit(options: BatteryOptions) -> float:
    """The highest runtime at which the owner has the host halt, or 0."""
    limit = number({**options.defaults, **options.overrides}, "battery.runtime.low")
    return max(options.halt_below_runtime or 0, limit or 0)
