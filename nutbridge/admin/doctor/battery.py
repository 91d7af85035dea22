"""Where the charge and the runtime come from, and whether anything charges the battery."""

from nutbridge.admin import summary
from nutbridge.admin.doctor.finding import Findings, Level, fine, warning
from nutbridge.admin.doctor.low_battery import Variables, thresholds, upssched_halts
from nutbridge.admin.installation import Installation
from nutbridge.battery.estimator import FIRST_GUESS
from nutbridge.config.source import Config
from nutbridge.nut.variables import number
from nutbridge.state.battery_variables import BASIS, DEAD_CHARGER, SOURCES


def figures(nut: Installation, config: Config, live: Variables) -> Findings:
    if DEAD_CHARGER.text in live.get("experimental.ups.notice", ""):
        yield warning(
            "the battery's voltage has been low for hours on mains",
            "check the charger and the battery, and that battery.voltage.nominal is right",
        )
    if not (origin := summary.origin_of_figures(live)):
        return
    if _rests_on_a_first_guess(nut, config, live):
        yield warning(
            f"{origin}, and with ignorelb nothing else halts the host before the battery is dead",
            "run 'sudo nutbridge battery --calibrate', remove ignorelb, or add halt_after",
        )
    else:
        yield fine(origin)


def _rests_on_a_first_guess(nut: Installation, config: Config, live: Variables) -> bool:
    settings = config.settings
    if live.get(BASIS) != FIRST_GUESS or not settings.ignorelb or settings.halt_after:
        return False
    if any(each.level == Level.FAIL for each in thresholds(nut, config, live)):
        return False  # not even that, which is reported already
    own_figures = [name for name, source in SOURCES.items() if name in live and source not in live]
    limits_an_own_figure = any(
        (number(live, f"{name}.low") or 0) > 0 and not settings.given(name) for name in own_figures
    )
    return not (limits_an_own_figure or upssched_halts(nut))
