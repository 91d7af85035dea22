"""When the battery is too weak to start a drill, or to go on with one."""

from nutbridge.config.settings import Settings
from nutbridge.nut.variables import number

_CALM = {"OL", "CHRG", "TRIM", "BOOST", "HB"}
_TO_START, _TO_GO_ON = (80, 15, 180), (60, 10, 90)  # least charge; margins of charge and runtime
_SECONDS_TO_PLUG_IN = 30
LEAST_TIMER_SECONDS = 2 * _SECONDS_TO_PLUG_IN  # the watch, and then that
_LEAST_SHARE_OF_NOMINAL, _GREATEST_FALL = 0.975, 0.05


def _is_near_a_limit(
    variables: dict[str, str], settings: Settings, margins: tuple[int, int, int]
) -> str | None:
    least, charge_margin, runtime_margin = margins
    charge, runtime = (number(variables, f"battery.{name}") for name in ("charge", "runtime"))
    charge_low, runtime_low = (
        max(own or 0, number(variables, f"battery.{name}.low") or 0)
        for name, own in (
            ("charge", settings.halt_below_charge),
            ("runtime", settings.halt_below_runtime),
        )
    )
    if charge is not None and charge < max(least, charge_low + charge_margin):
        return f"the charge is {charge:.0f}%" + f", and LB comes at {charge_low:.0f}%" * bool(
            charge_low
        )
    if runtime is not None and runtime < runtime_low + runtime_margin:
        return f"the runtime is {runtime:.0f} s" + f", and LB comes at {runtime_low:.0f} s" * bool(
            runtime_low
        )
    return None


def why_not_start(variables: dict[str, str], settings: Settings) -> str | None:
    status = variables.get("ups.status", "")
    if not set(status.split()) <= _CALM:
        return f"the UPS shows {status}; try again when it is plainly on mains, with a good battery"
    if settings.halt_after and settings.halt_after < LEAST_TIMER_SECONDS:
        return f"halt_after would halt this host after {settings.halt_after} s; raise it first"
    reason = _is_near_a_limit(variables, settings, _TO_START)
    return reason and f"{reason}; let the battery charge, or lighten the load"


def why_stop(
    variables: dict[str, str], settings: Settings, seconds: float, settled_volts: float | None
) -> str | None:
    """An estimated charge is slow to move at first, so the voltage is watched as well."""
    if trouble := {"LB", "FSD", "OFF", "OVER"}.intersection(variables["ups.status"].split()):
        return f"the UPS shows {' '.join(sorted(trouble))}"
    if settings.halt_after and seconds > settings.halt_after - _SECONDS_TO_PLUG_IN:
        return "halt_after is near"
    volts, nominal = (number(variables, f"battery.voltage{end}") for end in ("", ".nominal"))
    if volts and nominal and nominal / 2 < volts < nominal * _LEAST_SHARE_OF_NOMINAL:
        return f"the battery is down to {volts:g} V"
    if volts and settled_volts and volts < settled_volts * (1 - _GREATEST_FALL):
        return f"the battery's voltage is falling fast, to {volts:g} V"
    return _is_near_a_limit(variables, settings, _TO_GO_ON)
