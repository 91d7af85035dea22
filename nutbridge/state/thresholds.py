"""The user's own reasons for LB: the halt_ options, and NUT's ignorelb."""

from typing import NamedTuple

from nutbridge.nut.variables import number
from nutbridge.state.options import StateOptions

HOLD_SECONDS = 10  # a surge of the load passes sooner
_CHARGE_FOR_A_MINUTE = 30  # percent; with this much, a runtime of 0 minutes is not believable
_FIGURES = ("battery.charge", "battery.runtime")

Limits = dict[str, float | None]  # by the figure's name


class Figures(NamedTuple):
    """The variables that hold the charge and the runtime."""

    measured: dict[str, str]  # read or estimated
    published: dict[str, str]  # with the owner's defaults and overrides
    read_at: float


class HeldLimits:
    """Which figures have stayed below their limits for long enough, in one discharge.

    Such a one stays reached, or a runtime that wavers could slip past upsmon.
    """

    def __init__(self) -> None:
        self._discharge_began: float | None = None
        # By the figure's name and its limit, which a reload may change.
        self._below_since: dict[tuple[str, float | None], float] = {}
        self._reached: dict[tuple[str, float | None], str] = {}

    def start_anew_unless_in(self, discharge_began: float) -> None:
        if discharge_began != self._discharge_began:
            self._discharge_began = discharge_began
            self._below_since.clear()
            self._reached.clear()

    def follow(self, limits: Limits, values: dict[str, str], seconds: float, age: float) -> None:
        """`seconds` is the time on battery so far. The values were read `age` seconds ago."""
        for name, limit in limits.items():
            value = number(values, name)
            if limit is None or value is None:
                continue  # which proves nothing either way
            if value >= limit:
                self._below_since.pop((name, limit), None)
                continue
            since = self._below_since.setdefault((name, limit), seconds)
            if seconds - age - since >= HOLD_SECONDS:
                self._reached[name, limit] = values[name]

    def reached(self, limits: Limits) -> dict[str, str]:
        return {
            name: self._reached[name, limit]
            for name, limit in limits.items()
            if (name, limit) in self._reached
        }


def runtime_is_believable(
    runtime: float | None, charge: float | None, is_discharging: bool
) -> bool:
    """Many units give a runtime of 0 when they have no figure."""
    if runtime != 0:
        return True
    return is_discharging and (charge is None or charge < _CHARGE_FOR_A_MINUTE)


def halt_limits(settings: StateOptions) -> Limits:
    return {
        "battery.charge": settings.halt_below_charge,
        "battery.runtime": settings.halt_below_runtime,
    }


def ignorelb_limits(variables: dict[str, str]) -> Limits:
    return {name: number(variables, f"{name}.low") for name in _FIGURES}


def reason_to_halt(settings: StateOptions, found: dict[str, str], on_battery: float) -> str | None:
    """`found` holds the figures that count, and `on_battery` is in seconds."""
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
    below = []
    for name, limit in ignorelb_limits(variables).items():
        value = number(variables, name)
        if limit is not None and value is not None:
            below.append(value < limit)
    return any(below) if below else None
