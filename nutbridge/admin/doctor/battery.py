"""Where the charge and the runtime come from, and whether anything charges the battery."""

from nutbridge.admin import summary
from nutbridge.admin.doctor.finding import Findings, Level, fine, warning
from nutbridge.admin.doctor.low_battery import thresholds
from nutbridge.admin.doctor.time_budget import halting_timer
from nutbridge.admin.installation import Installation
from nutbridge.battery.estimator import CONFIGURED, FIRST_GUESS, LOWER_BOUND
from nutbridge.battery.face import has_owners_voltage_limits
from nutbridge.config.settings import Settings
from nutbridge.config.source import Config
from nutbridge.nut.variables import Variables, number, status_words
from nutbridge.state.battery_variables import BASES, DEAD_CHARGER
from nutbridge.state.thresholds import halt_limits

_USUAL_RUNTIME_SECONDS = 600  # what makers give for half load


def figures(nut: Installation, config: Config, live: Variables) -> Findings:
    if DEAD_CHARGER.text in live.get("experimental.ups.notice", ""):
        yield warning(
            "the battery's voltage has been low for hours on mains",
            "check the charger and the battery, and that battery.voltage.nominal is right",
        )
    if _voltage_limits_leave_no_charge(config.settings, live):
        yield warning(
            f"by battery.voltage.low and .high, {live['battery.voltage']} V on mains is a charge "
            f"of {live['battery.charge']}%, so a limit on it would halt this host at once",
            "correct those two in ups.conf, or remove them",
        )
    if not (origin := summary.origin_of_figures(live)):
        return
    if _rests_on_a_first_guess(nut, config, live):
        yield warning(
            f"{origin}, and with ignorelb nothing else halts the host before the battery is dead",
            "remove ignorelb, add halt_after or, with a deep test, 'nutbridge battery --calibrate'",
        )
    else:
        yield fine(origin)


def _voltage_limits_leave_no_charge(settings: Settings, live: Variables) -> bool:
    """Even on mains, where the voltage is at its highest: none, or under halt_below_charge."""
    words = status_words(live)
    if "OL" not in words or "DISCHRG" in words or "battery.voltage" not in live:
        return False
    is_by_the_line = (
        live.get(BASES["battery.charge"]) == CONFIGURED
        and has_owners_voltage_limits(live, settings)
        and "battery.charge" not in settings.overrides
    )
    return is_by_the_line and float(live["battery.charge"]) < (settings.halt_below_charge or 1)


def _has_a_timely_timer(nut: Installation, config: Config, live: Variables) -> bool:
    if not (timer := halting_timer(nut, config)):
        return False
    fits = timer.fits_the_battery(live)
    return timer.seconds <= _USUAL_RUNTIME_SECONDS if fits is None else fits


def _rests_on_a_first_guess(nut: Installation, config: Config, live: Variables) -> bool:
    settings = config.settings
    if not settings.ignorelb or _has_a_timely_timer(nut, config, live):
        return False
    if any(each.level >= Level.WARN for each in thresholds(nut, config, live)):
        return False  # there is a worse fault, which `thresholds` reports
    variables = {**settings.defaults, **live, **settings.overrides}
    for figure, halt_option in halt_limits(settings).items():
        has_a_limit = halt_option or (number(variables, f"{figure}.low") or 0) > 0
        if has_a_limit and _is_more_than_a_guess(figure, config, live):
            return False
    return True


def _is_more_than_a_guess(figure: str, config: Config, live: Variables) -> bool:
    if live.get(BASES[figure]) in (FIRST_GUESS, LOWER_BOUND):
        return False
    return figure in live or bool(config.mapping and config.mapping.promises(figure))
