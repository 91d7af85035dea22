"""Whether LB will come."""

from nutbridge.admin import upssched
from nutbridge.admin.doctor.finding import Finding, Findings, failure, note, warning
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.doctor.time_budget import Budget, halting_timer
from nutbridge.admin.installation import Installation
from nutbridge.battery.face import has_owners_voltage_limits
from nutbridge.config.settings import Settings
from nutbridge.config.source import Config
from nutbridge.nut.variables import Variables, number
from nutbridge.protocols.device import Plan
from nutbridge.state.battery_variables import SOURCE, runtime_is_lower_bound
from nutbridge.state.thresholds import halt_limits

_LEAST_SHARE_OF_NOMINAL = 0.83  # a UPS switches off before its battery sinks this far


def thresholds(nut: Installation, config: Config, live: Variables) -> Findings:
    if live:
        yield from _halt_options_with_no_figure(config.settings, live)
    if config.settings.ignorelb and (problem := _why_no_limit_raises_lb(config, live)):
        yield _what_halts_instead(nut, config, live, problem)


def _halt_options_with_no_figure(settings: Settings, live: Variables) -> Findings:
    if settings.halt_below_charge and "battery.charge" not in live:
        yield warning(
            "halt_below_charge has no charge to judge by",
            "set default.battery.voltage.nominal, or use halt_after",
        )
    has_a_runtime = "battery.runtime" in live and not runtime_is_lower_bound(live)
    if settings.halt_below_runtime and not has_a_runtime:
        yield note("halt_below_runtime acts once an outage has lasted long enough for an estimate")


def _what_halts_instead(
    nut: Installation, config: Config, live: Variables, problem: str
) -> Finding:
    fix = "remove ignorelb, and use halt_below_charge"
    timer = halting_timer(nut, config)
    if not timer:
        if any(each.may_halt for each in upssched.reactions(nut, config.name)):
            doubt = "it is not known that upsmon's script gets to run 'upsmon -c fsd'"
            return warning(f"{problem}; {doubt}", fix)
        return failure(f"{problem}, so LB never comes", fix)
    rescue = f"{problem}; {timer.owner} halts the host instead, after {timer.seconds} s"
    fits = timer.fits_the_battery(live)
    if fits is None:
        return warning(f"{rescue}, and it is not known that the battery lasts that long", fix)
    if not fits:
        return failure(f"{rescue}, and the battery does not last that long", fix)
    return note(rescue)


def _why_no_limit_raises_lb(config: Config, live: Variables) -> str | None:
    """Under ignorelb, one limit that works is enough."""
    settings = config.settings
    variables = {**settings.defaults, **live, **settings.overrides}
    for figure, limit in halt_limits(settings).items():
        if limit:
            variables[f"{figure}.low"] = str(limit)
    of_charge = _why_never("battery.charge", config, variables, is_live=bool(live))
    of_runtime = _why_never("battery.runtime", config, variables, is_live=bool(live))
    if of_charge and of_runtime:
        return f"ignorelb discards the UPS's warning, and {of_charge} and {of_runtime}"
    return None


def _why_never(figure: str, config: Config, variables: Variables, is_live: bool) -> str | None:
    """Why the charge or the runtime will never be below its limit."""
    is_the_units_own = bool(config.mapping and config.mapping.promises(figure))
    limit = number(variables, f"{figure}.low")
    # With no data, a unit that gives the figure is trusted to give a limit too.
    if limit is None and (is_live or not is_the_units_own):
        return f"{figure}.low is not set"
    if limit is not None and limit <= 0:
        return f"{figure} cannot fall below {limit:g}"
    if figure in config.settings.overrides:
        return f"{figure} is overridden"
    if is_the_units_own:
        return None
    return _why_no_estimate_gets_there(figure, config.settings, variables, is_live)


def _why_no_estimate_gets_there(
    figure: str, settings: Settings, variables: Variables, is_live: bool
) -> str | None:
    if "battery.voltage" in settings.overrides:
        return f"{figure} rests on an overridden voltage"
    if is_live and figure in settings.defaults and SOURCE not in variables:
        return f"{figure} is only a default"
    if figure == "battery.charge" and has_owners_voltage_limits(variables, settings):
        return _why_the_charge_limit_is_too_deep(variables)
    return None


def _why_the_charge_limit_is_too_deep(variables: Variables) -> str | None:
    empty = number(variables, "battery.voltage.low")
    full = number(variables, "battery.voltage.high")
    nominal = number(variables, "battery.voltage.nominal")
    if not (empty and full and nominal and full > nominal):
        return None
    percent = number(variables, "battery.charge.low") or 0
    volts = empty + (full - empty) * percent / 100
    if volts < nominal * _LEAST_SHARE_OF_NOMINAL:
        return f"battery.charge.low stands for {volts:.3g} V, too low for a {nominal:g} V battery"
    return None


def budget(
    nut: Installation,
    config: Config,
    live: Variables,
    secondaries: bool,
    delays: tuple[float, float],
) -> Findings:
    """A released name. `delays` are those of SHUTDOWNCMD and of the power cut."""
    command_delay, offdelay = delays
    outlook = Outlook(config, live, Plan("", int(offdelay), returns=True))
    found = Budget(nut, outlook, has_secondaries=secondaries, command_delay=command_delay)
    yield from found.findings()
