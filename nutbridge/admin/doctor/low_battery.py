"""Whether LB will come."""

from nutbridge.admin import upssched
from nutbridge.admin.doctor.finding import Findings, failure, note, warning
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.doctor.time_budget import Budget, Variables, halting_timer
from nutbridge.admin.installation import Installation
from nutbridge.config.source import Config
from nutbridge.nut.variables import number
from nutbridge.protocols.device import Plan
from nutbridge.state.battery_variables import SOURCE, runtime_is_lower_bound

_LEAST_SHARE_OF_NOMINAL = 0.83  # a UPS switches off before its battery sinks this far


def thresholds(nut: Installation, config: Config, live: Variables) -> Findings:
    settings = config.settings
    if settings.halt_below_charge and live and "battery.charge" not in live:
        yield warning(
            "halt_below_charge has no charge to judge by",
            "set default.battery.voltage.nominal, or use halt_after",
        )
    if (
        settings.halt_below_runtime
        and live
        and ("battery.runtime" not in live or runtime_is_lower_bound(live))
    ):
        yield note("halt_below_runtime acts once an outage has lasted long enough for an estimate")
    if not settings.ignorelb:
        return
    variables = {**settings.defaults, **live, **settings.overrides}
    if settings.halt_below_charge:
        variables["battery.charge.low"] = str(settings.halt_below_charge)
    if settings.halt_below_runtime:
        variables["battery.runtime.low"] = str(settings.halt_below_runtime)
    reasons = [_why_never(name, config, variables, bool(live)) for name in ("charge", "runtime")]
    if not all(reasons):
        return
    problem = f"ignorelb discards the UPS's warning, and {' and '.join(reasons)}"
    fix = "remove ignorelb, and use halt_below_charge"
    if not (timer := halting_timer(nut, config)):
        if any(each.may_halt for each in upssched.reactions(nut, config.name)):
            doubt = "it is not known that upsmon's script gets to run 'upsmon -c fsd'"
            yield warning(f"{problem}; {doubt}", fix)
        else:
            yield failure(f"{problem}, so LB never comes", fix)
        return
    rescue = f"{problem}; {timer.owner} halts the host instead, after {timer.seconds} s"
    match timer.fits_the_battery(live):
        case True:
            yield note(rescue)
        case False:
            yield failure(f"{rescue}, and the battery does not last that long", fix)
        case None:
            yield warning(f"{rescue}, and it is not known that the battery lasts that long", fix)


def _why_never(name: str, config: Config, variables: Variables, is_live: bool) -> str:
    settings, variable = config.settings, f"battery.{name}"
    is_own = bool(config.mapping and config.mapping.promises(variable))
    limit = number(variables, f"{variable}.low")
    if limit is None and (is_live or not is_own):
        return f"{variable}.low is not set"
    if limit is not None and limit <= 0:
        return f"{variable} cannot fall below {limit:g}"
    if variable in settings.overrides:
        return f"{variable} is overridden"
    if is_own:
        return ""
    if "battery.voltage" in settings.overrides:
        return f"{variable} rests on an overridden voltage"
    if is_live and variable in settings.defaults and SOURCE not in variables:
        return f"{variable} is only a default"
    low, high, nominal = (
        number(variables, f"battery.voltage.{n}") for n in ("low", "high", "nominal")
    )
    if name == "charge" and low and high and nominal and high > nominal:
        volts = low + (high - low) * (limit or 0) / 100
        if volts < nominal * _LEAST_SHARE_OF_NOMINAL:
            return f"{variable}.low stands for {volts:.3g} V, too low for a {nominal:g} V battery"
    return ""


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
