"""The user's own reasons for LB: the halt_ options, and NUT's ignorelb."""

from typing import NamedTuple

from nutbridge.state.options import StateOptions
from nutbridge.state.variables import number

HOLD_SECONDS = 10  # a surge of the load passes sooner
_FIGURES = ("battery.charge", "battery.runtime")

Limits = dict[str, float | None]  # by the figure's name


class Figures(NamedTuple):
    """The variables that hold the charge and the runtime."""

    measured: dict[str, str]  # read or estimated
    published: dict[str, str]  # with the owner's defaults and overrides
    read_at: float


class LastingLows:
    """Which figures have stayed below their limits.

    One that has is kept until `clear`, or a runtime that wavers could slip past upsmon.
    """

    def __init__(self) -> None:
        self._below_since: dict[tuple[str, float | None], float] = {}
        self._lasted: dict[tuple[str, float | None], str] = {}

    def clear(self) -> None:
        self._below_since.clear()
        self._lasted.clear()

    def follow(
        self, limits: Limits, values: dict[str, str], read_at: float, now: float
    ) -> dict[str, str]:
        """Those figures, with their values. One that is absent proves nothing either way."""
        for name, limit in limits.items():
            if limit is None or (value := number(values, name)) is None:
                continue
            if value >= limit:
                self._below_since.pop((name, limit), None)
            elif read_at - self._below_since.setdefault((name, limit), now) >= HOLD_SECONDS:
                self._lasted[name, limit] = values[name]
        return {name: text for (name, limit), text in self._lasted.items() if limits[name] == limit}


def halt_limits(settings: StateOptions) -> Limits:
    return {
        "battery.charge": settings.halt_below_charge,
        "battery.runtime": settings.halt_below_runtime,
    }


def ignorelb_limits(variables: dict[str, str]) -> Limits:
    return {name: number(variables, f"{name}.low") for name in _FIGURES}


def reason_to_halt(settings: StateOptions, found: dict[str, str], on_battery: float) -> str | None:
    """`found` holds what was read or estimated. A default or an override decides nothing."""
    if settings.halt_after and on_battery >= settings.halt_after:
        return f"on battery for {on_battery:.0f} s (halt_after)"
    for name, unit, limit in (
        ("charge", "%", settings.halt_below_charge),
        ("runtime", " s", settings.halt_below_runtime),
    ):
        value = number(found, f"battery.{name}")
        if limit and value is not None and value < limit:
            return f"the {name} is down to {value:.0f}{unit} (halt_below_{name})"
    return None


def is_below_its_low(variables: dict[str, str]) -> bool | None:
    """For ignorelb. None if there is nothing to judge by."""
    below = [
        value < threshold
        for name, threshold in ignorelb_limits(variables).items()
        if threshold is not None and (value := number(variables, name)) is not None
    ]
    return any(below) if below else None
