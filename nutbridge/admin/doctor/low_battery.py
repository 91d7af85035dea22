"""Whether LB will come, and whether what follows it fits into the battery's last minutes."""

from contextlib import suppress
from typing import NamedTuple

from nutbridge.admin import upssched
from nutbridge.admin.doctor.finding import Findings, failure, fine, note, warning
from nutbridge.admin.installation import Installation
from nutbridge.battery.evidence import examine
from nutbridge.config.settings import Settings
from nutbridge.config.source import Config
from nutbridge.driver.record_file import RecordFile
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import number
from nutbridge.state.battery_variables import SOURCE, runtime_is_lower_bound
from nutbridge.state.derived import without_halt_limits
from nutbridge.state.thresholds import HOLD_SECONDS

_READING_SECONDS = 1  # the reply, and the second one that confirms it
_HALT_SECONDS = 30  # a guess
_USUAL_WARNING_SECONDS = 60
_LEAST_SHARE_OF_NOMINAL = 0.83  # a UPS switches off before its battery sinks this far

Variables = dict[str, str]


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


class Timer(NamedTuple):
    seconds: int  # on battery, until it halts the host
    owner: str

    def fits_the_battery(self, live: Variables) -> bool | None:
        needed = self.seconds + _HALT_SECONDS
        if full := _full_runtime(live):
            return needed <= full
        if needed <= (number(live, "battery.runtime") or 0):  # a lower bound
            return True
        return None


def halting_timer(nut: Installation, config: Config) -> Timer | None:
    seconds = {
        "halt_after": config.settings.halt_after,
        "upssched": upssched.latest_halt(nut, config.name),
    }
    timers = (Timer(each, owner) for owner, each in seconds.items() if each is not None)
    return min(timers, default=None)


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


def _full_runtime(live: Variables) -> float | None:
    runtime, charge = number(live, "battery.runtime"), number(live, "battery.charge")
    if not runtime or runtime_is_lower_bound(live):
        return None
    return runtime * 100 / max(charge or 100, 10)


def _after_hold(seconds: float | None) -> float | None:
    """A limit raises LB only once it has held, which a slow frame may double."""
    return seconds and max(seconds - 2 * HOLD_SECONDS, 1)


def _reserves_by_limits(
    nut: Installation, config: Config, live: Variables, full: float | None
) -> list[float]:
    settings = config.settings
    reserves = [_after_hold(settings.halt_below_runtime), number(live, "battery.runtime.low")]
    if full:
        ignorelb_limit = number(live, "battery.charge.low") if settings.ignorelb else None
        percents = settings.halt_below_charge or 0, ignorelb_limit or 0
        reserves += [_after_hold(full * each / 100) for each in percents if each > 0]
        if timer := halting_timer(nut, config):
            reserves.append(full - timer.seconds)
    return [each for each in reserves if each and each > 0]


def _reserve_by_own_warning(config: Config, full: float | None) -> float | None:
    """As the latest discharge that went low showed it."""
    reserve = None
    with suppress(NutbridgeError):
        record = RecordFile(config).read()
        for each in record.of_this_battery if record else ():
            if full and each.low_after and (calibration := examine(each).calibration):
                reserve = full * (1 - each.low_after / calibration.runtime.seconds) or None
    return reserve


def _reserve(
    nut: Installation, config: Config, live: Variables, full: float | None
) -> float | None:
    """The seconds of battery that are left when LB comes."""
    live = without_halt_limits(live, config.settings)
    reserves = _reserves_by_limits(nut, config, live, full)
    if not config.settings.ignorelb:  # a limit only adds to the UPS's own warning
        own = _reserve_by_own_warning(config, full)
        reserves = [each for each in reserves if each > (own or _USUAL_WARNING_SECONDS)]
        reserves.append(own or number(live, "battery.runtime.low") or 0)
    return max((each for each in reserves if each > 0), default=None)


def _steps(nut: Installation, settings: Settings, secondaries: bool) -> dict[str, float]:
    usual, alert = (nut.upsmon_number(key, 5) for key in ("POLLFREQ", "POLLFREQALERT"))
    return {
        "pollinterval": settings.pollinterval + _READING_SECONDS,
        # A worn battery is low from the start, before upsmon has seen the outage.
        "POLLFREQ" if usual > alert else "POLLFREQALERT": max(usual, alert),
        "OBLBDURATION": nut.upsmon_number("OBLBDURATION", 0),
        "HOSTSYNC": nut.upsmon_number("HOSTSYNC", 15) * secondaries,
        "FINALDELAY": nut.upsmon_number("FINALDELAY", 5),
    }


def budget(
    nut: Installation,
    config: Config,
    live: Variables,
    secondaries: bool,
    delays: tuple[float, float],
) -> Findings:
    """`delays` are those of SHUTDOWNCMD and of the power cut."""
    steps = _steps(nut, config.settings, secondaries) | {"SHUTDOWNCMD": delays[0]}
    until_halt, full = sum(steps.values()), _full_runtime(live)
    total, reserve = until_halt + _HALT_SECONDS + delays[1], _reserve(nut, config, live, full)
    parts = steps | {"a usual halt": _HALT_SECONDS, "offdelay": delays[1]}
    text = f"{total:.0f} s from low battery to the cut "
    text += f"({', '.join(f'{key} {seconds:g}' for key, seconds in parts.items() if seconds)}); "
    text += f"the battery lasts {full:.0f} s" if full else "the runtime is not known yet"
    text += f", {reserve:.0f} s of it after LB" if reserve and full else ""
    text += f", but LB leaves {reserve:.0f} s" if reserve and not full else ""
    longest = max(steps, key=lambda key: steps[key])
    fix = f"shorten {longest}, or halt sooner with halt_after or halt_below_runtime"
    if until_halt >= (reserve or full or float("inf")):
        yield failure(f"{text}: it is empty before the halt begins", fix)
    elif until_halt + _HALT_SECONDS > (reserve or _USUAL_WARNING_SECONDS + _HALT_SECONDS):
        why = "the halt may not finish" if reserve else "many units warn only a minute ahead"
        yield warning(f"{text}: {why}", fix)
    elif full and total > full:
        yield warning(f"{text}: it may be empty before the cut", "shorten offdelay")
    else:
        yield fine(text)
    blind = config.settings.staleafter + nut.upsmon_number("DEADTIME", 15)
    if blind > max(reserve or 0, 2 * _USUAL_WARNING_SECONDS):
        yield warning(
            f"if the UPS falls silent in an outage, upsmon waits {blind:.0f} s before it halts",
            "shorten staleafter or DEADTIME",
        )
