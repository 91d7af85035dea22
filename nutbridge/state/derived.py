"""Variables for clients that follow from the rest. No halting rule sees them."""

from nutbridge.nut.variables import Variables, number
from nutbridge.state.options import StateOptions
from nutbridge.state.thresholds import halt_limits

REALPOWER_SOURCE = "experimental.ups.realpower.source"


def additions(variables: Variables, settings: StateOptions) -> Variables:
    return _real_power(variables) | _apparent_power(variables) | _low_limits(variables, settings)


def _real_power(variables: Variables) -> Variables:
    """An estimate, since a unit may give its load as a share of its VA and not of its watts."""
    load, rated = number(variables, "ups.load"), number(variables, "ups.realpower.nominal")
    if "ups.realpower" in variables or load is None or not rated or rated < 0:
        return {}
    return {"ups.realpower": f"{rated * load / 100:.0f}", REALPOWER_SOURCE: "estimate"}


def _apparent_power(variables: Variables) -> Variables:
    volts, amperes = number(variables, "output.voltage"), number(variables, "output.current")
    is_whole_output = variables.get("output.phases", "1") == "1"
    if "ups.power" in variables or volts is None or amperes is None or not is_whole_output:
        return {}
    return {"ups.power": f"{volts * amperes:.0f}"}


def _low_limits(variables: Variables, settings: StateOptions) -> Variables:
    """Of a halt_ option and another limit that brings LB, the higher is shown."""
    limits = {}
    for name, text in _halt_limit_variables(settings).items():
        # Without ignorelb, a limit that is only the owner's default brings no LB.
        is_idle_default = (
            variables.get(name) == settings.defaults.get(name) and not settings.ignorelb
        )
        if is_idle_default or float(text) > (number(variables, name) or 0):
            limits[name] = text
    return limits


def _halt_limit_variables(settings: StateOptions) -> Variables:
    limits = {f"{name}.low": limit for name, limit in halt_limits(settings).items()}
    return {
        name: f"{limit:.0f}"
        for name, limit in limits.items()
        if limit and name not in settings.overrides
    }


def without_halt_limits(variables: Variables, settings: StateOptions) -> Variables:
    """For a reader who must not take a halt_ option for the unit's own limit."""
    ours = _halt_limit_variables(settings)
    return {name: text for name, text in variables.items() if ours.get(name) != text}
