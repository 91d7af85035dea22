"""When the battery is too weak to start a drill, or to go on with one."""

from typing import NamedTuple

from nutbridge.config.settings import Settings
from nutbridge.nut.variables import number, status_words


class _Margins(NamedTuple):
    least_charge: int  # in percent
    charge_above_lb: int  # in percent
    seconds_above_lb: int


_TO_START = _Margins(least_charge=80, charge_above_lb=15, seconds_above_lb=180)
_TO_GO_ON = _Margins(least_charge=60, charge_above_lb=10, seconds_above_lb=90)
_CALM = {"OL", "CHRG", "TRIM", "BOOST", "HB"}
_SECONDS_TO_PLUG_IN = 30
LEAST_TIMER_SECONDS = 2 * _SECONDS_TO_PLUG_IN  # the watch takes as long as plugging in
_LEAST_SHARE_OF_NOMINAL = 0.975
_GREATEST_FALL = 0.05  # as a share of the voltage that the battery settled at


def _why_near_a_limit(
    variables: dict[str, str], settings: Settings, margins: _Margins
) -> str | None:
    charge = number(variables, "battery.charge")
    low = max(settings.halt_below_charge or 0, number(variables, "battery.charge.low") or 0)
    if charge is not None and charge < max(margins.least_charge, low + margins.charge_above_lb):
        limit = f", and LB comes at {low:.0f}%" if low else ""
        return f"the charge is {charge:.0f}%{limit}"
    runtime = number(variables, "battery.runtime")
    low = max(settings.halt_below_runtime or 0, number(variables, "battery.runtime.low") or 0)
    if runtime is not None and runtime < low + margins.seconds_above_lb:
        limit = f", and LB comes at {low:.0f} s" if low else ""
        return f"the runtime is {runtime:.0f} s{limit}"
    return None


def why_not_start(variables: dict[str, str], settings: Settings) -> str | None:
    status = variables.get("ups.status", "")
    if not set(status.split()) <= _CALM:
        return f"the UPS shows {status}; try again when it is plainly on mains, with a good battery"
    if settings.halt_after and settings.halt_after < LEAST_TIMER_SECONDS:
        return f"halt_after would halt this host after {settings.halt_after} s; raise it first"
    if reason := _why_near_a_limit(variables, settings, _TO_START):
        return f"{reason}; let the battery charge, or lighten the load"
    return None


def why_stop(
    variables: dict[str, str], settings: Settings, seconds: float, settled_volts: float | None
) -> str | None:
    """An estimated charge is slow to move at first, so the voltage is watched as well."""
    if trouble := {"LB", "FSD", "OFF", "OVER"}.intersection(status_words(variables)):
        return f"the UPS shows {' '.join(sorted(trouble))}"
    if settings.halt_after and seconds > settings.halt_after - _SECONDS_TO_PLUG_IN:
        return "halt_after is near"
    volts = number(variables, "battery.voltage")
    nominal = number(variables, "battery.voltage.nominal")
    # A figure under half the nominal voltage may be on another scale, such as one cell's.
    if volts and nominal and nominal / 2 < volts < nominal * _LEAST_SHARE_OF_NOMINAL:
        return f"the battery is down to {volts:g} V"
    if volts and settled_volts and volts < settled_volts * (1 - _GREATEST_FALL):
        return f"the battery's voltage is falling fast, to {volts:g} V"
    return _why_near_a_limit(variables, settings, _TO_GO_ON)
