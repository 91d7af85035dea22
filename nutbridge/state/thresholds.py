"""The user's own reasons for LB: the halt_ options, and NUT's ignorelb."""

from nutbridge.state.options import StateOptions
from nutbridge.state.variables import number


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
        for name in ("battery.charge", "battery.runtime")
        if (value := number(variables, name)) is not None
        and (threshold := number(variables, f"{name}.low")) is not None
    ]
    return any(below) if below else None
