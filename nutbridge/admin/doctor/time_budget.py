"""Whether what follows LB fits into the battery's last minutes."""

from contextlib import suppress
from typing import NamedTuple

from nutbridge.admin import upssched
from nutbridge.admin.doctor import shutdown_command
from nutbridge.admin.doctor.finding import (
    RUN_SETUP,
    Finding,
    Findings,
    failure,
    fine,
    note,
    warning,
)
from nutbridge.admin.doctor.outlook import Outlook
from nutbridge.admin.installation import Installation
from nutbridge.admin.room.host_list import Host
from nutbridge.battery.evidence import examine
from nutbridge.config.source import Config
from nutbridge.driver.record_file import RecordFile
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import Variables, number
from nutbridge.state.battery_variables import runtime_is_lower_bound
from nutbridge.state.derived import without_halt_limits
from nutbridge.state.thresholds import HOLD_SECONDS

_READING_SECONDS = 1  # the reply, and the second one that confirms it
_RUNTIME_LIMIT = "battery.runtime.low"
_LEAST_SCALED_CHARGE = 10  # in percent; scaling up from less would magnify any error
_HALT_SECONDS = 30  # a guess
_USUAL_WARNING_SECONDS = 60
LONGEST_BLIND_SECONDS = 2 * _USUAL_WARNING_SECONDS
UNMEASURED = (
    "The battery has not been measured. If it lasts under 7 minutes, LB may come too late for "
    "every host; 'nutbridge battery --calibrate' or runtimecal settles that"
)


class Timer(NamedTuple):
    """halt_after, or a timer of upssched's, which halts the host with no LB."""

    seconds: int  # on battery, until it halts the host
    owner: str

    def fits_the_battery(self, variables: Variables) -> bool | None:
        """None if that is not known."""
        needed = self.seconds + _HALT_SECONDS
        if full := full_runtime(variables):
            return needed <= full
        if needed <= (number(variables, "battery.runtime") or 0):  # a lower bound
            return True
        return None


def halting_timer(nut: Installation, config: Config) -> Timer | None:
    timers = []
    if config.settings.halt_after is not None:
        timers.append(Timer(config.settings.halt_after, "halt_after"))
    if (seconds := upssched.latest_halt(nut, config.name)) is not None:
        timers.append(Timer(seconds, "upssched"))
    return min(timers, default=None)


def full_runtime(variables: Variables) -> float | None:
    """The seconds that a full battery lasts. None unless the runtime is a real figure."""
    runtime = number(variables, "battery.runtime")
    if not runtime or runtime_is_lower_bound(variables):
        return None
    for prefix in ("default", "override"):
        owners_figure = variables.get(f"driver.parameter.{prefix}.battery.runtime")
        if variables["battery.runtime"] == owners_figure:
            return None
    charge = number(variables, "battery.charge") or 100
    return runtime * 100 / max(charge, _LEAST_SCALED_CHARGE)


def can_tell_the_runtime(variables: Variables) -> bool:
    """In an outage, if not now. With no data, it is taken for granted."""
    return not variables or "battery.charge" in variables or "battery.runtime" in variables


class Budget:
    """The seconds from low battery to the end of the last halt, against those that are left."""

    def __init__(
        self,
        nut: Installation,
        outlook: Outlook,
        slowest: Host | None = None,
        *,
        has_secondaries: bool = False,
        final_delay: int | None = None,
        command_delay: float | None = None,
    ) -> None:
        """The delays are upsmon.conf's unless they are given."""
        config, variables = outlook.config, outlook.variables
        self._offdelay, self._slowest = outlook.offdelay, slowest
        if final_delay is None:
            final_delay = nut.upsmon_number("FINALDELAY")
        if command_delay is None:
            command_delay = shutdown_command.judge(nut).delay
        self._steps = _steps_to_the_signal(nut, config)
        sync = nut.upsmon_number("HOSTSYNC") if has_secondaries or slowest else 0
        self._steps |= {"HOSTSYNC": sync, "FINALDELAY": final_delay, "SHUTDOWNCMD": command_delay}
        self._halts: dict[str, float] = {"a usual halt": _HALT_SECONDS}
        if slowest:
            # The other host halts meanwhile, so only what it needs beyond this one's end adds up.
            own = final_delay + command_delay + _HALT_SECONDS
            self._halts[f"the rest of {slowest.name}'s"] = max(slowest.halts_in - own, 0)
        self._until_halt = sum(self._steps.values())
        self._blind_seconds = config.settings.staleafter + nut.upsmon_number("DEADTIME")
        self.needed = self._until_halt + sum(self._halts.values())
        self.full = full_runtime(variables)  # like the reserves, in seconds, or None if not known
        timer = halting_timer(nut, config)
        self.reserve = _reserve(config, variables, self.full, timer)
        self._reserve_with_no_timer = _reserve(config, variables, self.full, None)

    @property
    def is_enough(self) -> bool:
        return self._fits(self.reserve)

    @property
    def is_enough_in_any_outage(self) -> bool:
        """A timer leaves what it promises only if the outage began on a full battery."""
        return self._fits(self._reserve_with_no_timer)

    def _fits(self, reserve: float | None) -> bool:
        if reserve:
            return self.needed <= reserve
        assumed: float = _USUAL_WARNING_SECONDS + _HALT_SECONDS
        if self.full:
            assumed = min(assumed, self.full)
        return self.needed <= assumed

    def findings(self) -> Findings:
        yield self._verdict()
        rests_on_a_limit = self.is_enough and not self._fits(reserve=None)
        if self._slowest and not self.full and rests_on_a_limit:
            yield note(UNMEASURED)
        if self._slowest and 0 < self._offdelay < self.needed:
            yield note(
                f"a power cut that is ordered by upscmd comes after {self._offdelay} s, before the "
                "hosts have halted; halt them with 'upsmon -c fsd' instead"
            )
        if self._blind_seconds > max(self.reserve or 0, LONGEST_BLIND_SECONDS):
            yield warning(
                f"if the UPS falls silent in an outage, upsmon waits "
                f"{self._blind_seconds:.0f} s before it halts",
                "shorten staleafter or DEADTIME",
            )

    def _verdict(self) -> Finding:
        text = f"{self._describe_need()}; {self._describe_battery()}"
        left = self.reserve or self.full
        if left and self._until_halt >= left:
            return failure(f"{text}: it is empty before the halt begins", self._fix())
        if not self.is_enough:
            is_known = self.reserve or (self.full and self.needed > self.full)
            why = "the halt may not finish" if is_known else "many units warn only a minute ahead"
            return warning(f"{text}: {why}", self._fix())
        if self.full and self.needed + self._offdelay > self.full:
            return warning(f"{text}: it may be empty before the cut", "shorten offdelay")
        return fine(text)

    def _fix(self) -> str:
        if self._slowest:
            return f"{RUN_SETUP}, which halts the hosts sooner, or says which halt_ option would"
        longest = max(self._steps, key=lambda key: self._steps[key])
        return f"shorten {longest}, or halt sooner with halt_after or halt_below_runtime"

    def _describe_need(self) -> str:
        parts = self._steps | self._halts | {"offdelay": self._offdelay}
        listed = ", ".join(f"{key} {seconds:g}" for key, seconds in parts.items() if seconds)
        return f"{sum(parts.values()):.0f} s from low battery to the cut ({listed})"

    def _describe_battery(self) -> str:
        if self.full:
            after = f", {self.reserve:.0f} s of it after LB" if self.reserve else ""
            return f"the battery lasts {self.full:.0f} s{after}"
        after = f", but LB should leave {self.reserve:.0f} s" if self.reserve else ""
        return f"the runtime is not known yet{after}"


def _steps_to_the_signal(nut: Installation, config: Config) -> dict[str, float]:
    """From low battery until upsmon calls for the halt."""
    # The slower poll counts: a worn battery is low before upsmon has seen the outage.
    slower_poll = max("POLLFREQALERT", "POLLFREQ", key=nut.upsmon_number)
    return {
        "pollinterval": config.settings.pollinterval + _READING_SECONDS,
        slower_poll: nut.upsmon_number(slower_poll),
        "OBLBDURATION": nut.upsmon_number("OBLBDURATION"),
    }


def _after_hold(seconds: float) -> float:
    """A limit raises LB only once it has held, which a slow frame may double."""
    return max(seconds - 2 * HOLD_SECONDS, 1)


def _reserves_by_limits(
    config: Config, variables: Variables, full: float | None, timer: Timer | None
) -> list[float]:
    settings = config.settings
    reserves = [number(variables, _RUNTIME_LIMIT)]
    if settings.halt_below_runtime and can_tell_the_runtime(variables):
        limit = settings.halt_below_runtime
        reserves.append(_after_hold(min(limit, full) if full else limit))
    if full:
        percents: list[float | None] = [settings.halt_below_charge]
        if settings.ignorelb:
            percents.append(number(variables, "battery.charge.low"))
        reserves += [_after_hold(full * each / 100) for each in percents if each and each > 0]
        if timer:
            reserves.append(full - timer.seconds)
    return [each for each in reserves if each and each > 0]


def _reserve_by_own_warning(config: Config, full: float | None) -> float | None:
    """As the latest discharge that went low showed it."""
    reserve = None
    with suppress(NutbridgeError):
        record = RecordFile(config).read()
        if not (record and full):
            return None
        for discharge in record.of_this_battery:
            if discharge.low_after and (calibration := examine(discharge).calibration):
                share_used = discharge.low_after / calibration.runtime.seconds
                reserve = full * (1 - share_used)
    return reserve


def _without_idle_limits(variables: Variables, config: Config) -> Variables:
    """Leaves only the limits that raise LB by themselves, whatever the halt_ options are."""
    settings = config.settings
    left = without_halt_limits(variables, settings)
    # The running driver shows its own limits as the unit's, and the file may have others by now.
    for figure in ("runtime", "charge"):
        loaded = number(variables, f"driver.parameter.halt_below_{figure}")
        if loaded and number(left, f"battery.{figure}.low") == loaded:
            del left[f"battery.{figure}.low"]
    is_from_the_file = _RUNTIME_LIMIT in settings.defaults or _RUNTIME_LIMIT in settings.overrides
    if is_from_the_file and not settings.ignorelb:
        left.pop(_RUNTIME_LIMIT, None)  # it is only shown, and raises no LB
    return left


def _reserve(
    config: Config, variables: Variables, full: float | None, timer: Timer | None
) -> float | None:
    """The seconds of battery that are left when LB comes."""
    variables = _without_idle_limits(variables, config)
    by_limits = _reserves_by_limits(config, variables, full, timer)
    if config.settings.ignorelb:
        return max(by_limits, default=None)
    # A limit counts only if it comes before the UPS's own warning.
    measured = _reserve_by_own_warning(config, full)
    reserves = [each for each in by_limits if each > (measured or _USUAL_WARNING_SECONDS)]
    by_own_warning = measured or number(variables, _RUNTIME_LIMIT)
    if by_own_warning and by_own_warning > 0:
        reserves.append(by_own_warning)
    return max(reserves, default=None)
