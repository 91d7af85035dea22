"""On a host that watches another's UPS: from its login to its way back on."""

from functools import cached_property
from pathlib import Path

from nutbridge.admin import processes, programs, releases, upssched
from nutbridge.admin.doctor import late_halt, shutdown_command, surprises
from nutbridge.admin.doctor.finding import Finding, Findings, failure, fine, note, warning
from nutbridge.admin.doctor.primary import NETWORK_DOUBT
from nutbridge.admin.doctor.section import state_of_the_ups
from nutbridge.admin.doctor.time_budget import LONGEST_BLIND_SECONDS, full_runtime
from nutbridge.admin.installation import UPSMON_DEFAULTS, Installation, Monitored
from nutbridge.admin.room import remote_ups
from nutbridge.admin.room.remote_ups import PowerCut, ServedUps
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import number

_USUAL_HOSTSYNC = UPSMON_DEFAULTS["HOSTSYNC"]
_HARMLESS_DELAY_SECONDS = 5  # the primary's own halt takes longer than this


class Secondary:
    """The checks of one MONITOR line for another host's UPS."""

    def __init__(self, nut: Installation, entry: Monitored) -> None:
        self._nut, self._entry, self._target = nut, entry, entry.target
        self._join = f"run 'sudo nutbridge setup --join {entry.target} --start'"
        self.feeds_the_host = entry.power_value > 0

    @cached_property
    def _served(self) -> ServedUps | NutbridgeError:
        try:
            return remote_ups.look_at(self._target)
        except NutbridgeError as error:
            return error

    def role(self) -> Findings:
        if self._entry.is_primary:
            yield warning(
                f"upsmon takes itself for the primary of {self._target}, so this host may halt "
                "late, or halt all the others",
                self._join,
            )

    def data(self) -> Findings:
        if isinstance(self._served, NutbridgeError):
            report = failure if self.feeds_the_host else warning
            yield report(str(self._served), "")
        else:
            yield state_of_the_ups(self._target, self._served.variables)

    def login(self) -> Findings:
        if isinstance(self._served, NutbridgeError):
            return
        others = remote_ups.log_in(self._target, self._entry.user, self._entry.password)
        # An address is no proof alone, since hosts may share one.
        if others and processes.upsmons_reading(self._nut.folder, or_below=self._nut.is_private):
            yield fine(f"upsmon is logged in to {self._target}")
        else:
            yield failure(
                f"upsmon is not logged in to {self._target}, though its password is right",
                "start it anew: systemctl restart nut-monitor",
            )

    def time(self) -> Findings:
        yield self._lag_behind_the_primary()
        yield from self._long_waits()

    def _lag_behind_the_primary(self) -> Finding:
        nut = self._nut
        poll = max(nut.upsmon_number(key) for key in ("POLLFREQ", "POLLFREQALERT"))
        lag = poll + nut.upsmon_number("FINALDELAY")
        text = f"this host begins its halt within {lag:.0f} s of the primary's signal"
        is_primary_too = any(each.is_primary for each in nut.monitored())
        if lag <= _USUAL_HOSTSYNC:
            return fine(text)
        if is_primary_too:
            return warning(
                f"{text}, since it waits for its own secondaries, and {self._target.host} does not "
                "wait that long",
                "have one host be the primary of both UPSes, or list faster hosts here",
            )
        return warning(
            f"{text}, and a primary usually waits only {_USUAL_HOSTSYNC} s for that",
            "shorten POLLFREQ, POLLFREQALERT or FINALDELAY",
        )

    def _long_waits(self) -> Findings:
        nut = self._nut
        if (delay := shutdown_command.judge(nut).delay) > _HARMLESS_DELAY_SECONDS:
            yield warning(
                f"SHUTDOWNCMD waits {delay:.0f} s, after upsmon has told the primary that it halts",
                "take that delay out",
            )
        for key, event in (("DEADTIME", "the network"), ("HOSTSYNC", "the primary's upsmon")):
            if (seconds := nut.upsmon_number(key)) > LONGEST_BLIND_SECONDS:
                yield warning(
                    f"if {event} fails in an outage, upsmon waits {seconds} s before it halts",
                    f"shorten {key}",
                )

    def way_back(self, nuts_hook: Path | None) -> Findings:
        served = self._served
        if isinstance(served, NutbridgeError):
            return
        if self._has_a_halting_timer():
            why = "upssched may halt this host in an outage that ends with no power cut"
            yield from self._by_waiting(nuts_hook, why, full_runtime(served.variables))
        elif served.power_cut is PowerCut.NONE:
            why = "the UPS is not known to switch its output off and on after a halt"
            yield from self._by_waiting(nuts_hook, why, _seconds_left_at_low(served.variables))
        elif served.power_cut is PowerCut.STAYS_OFF:
            yield note("after an outage, the UPS STAYS OFF until a person restarts it")
        else:
            yield fine("the UPS can switch its output off and on, which starts this host again")
            # The primary's wait is not known here, but setup makes these two cover it.
            offdelay = number(served.variables, "ups.delay.shutdown") or 0
            limit = number(served.variables, "driver.parameter.halt_below_runtime") or 0
            until_the_cut = max(2 * offdelay, limit)
            yield from late_halt.outlasts(self._nut, nuts_hook, until_the_cut)
            yield from surprises.of_the_restart(served.variables)

    def _has_a_halting_timer(self) -> bool:
        return any(each.may_halt for each in upssched.reactions(self._nut, self._target.ups))

    def _by_waiting(self, nuts_hook: Path | None, why: str, lasts: float | None) -> Findings:
        nut = self._nut
        seconds = shutdown_command.sleep_seconds(late_halt.poweroff_wait(nut, nuts_hook))
        has_hook = nut.is_private or nuts_hook or late_halt.has_wait_hook()
        if seconds and has_hook:
            yield fine(
                f"{why}, so this host reboots if it has power {seconds:.0f} s after its halt"
            )
            yield from late_halt.outlasts(nut, nuts_hook, lasts)
        else:
            yield warning(
                f"{why}, so if the mains returns before the battery is empty, this host stays "
                "halted",
                f"run 'sudo nutbridge setup --join {self._target} --poweroff-wait SECONDS', with "
                "more than the battery lasts",
            )

    def unknowns(self) -> Findings:
        yield note(
            f"{NETWORK_DOUBT}. Nor can it see whether {self._target.host} waits for this host "
            "before it cuts the power; doctor there shows that"
        )


def _seconds_left_at_low(variables: dict[str, str]) -> float:
    """At most, as far as the primary's limits show. 0 if they do not."""
    full = full_runtime(variables) or 0
    timer = number(variables, "driver.parameter.halt_after")
    return max(
        number(variables, "battery.runtime.low") or 0,
        full * (number(variables, "battery.charge.low") or 0) / 100,
        full - timer if timer else 0,
    )


def upsmon_itself(nut: Installation) -> Findings:
    """The traps of upsmon's release, on a host that may have no upsd."""
    version = programs.nut_version("upsmon")
    if version is None:
        yield failure("upsmon is missing", "install it: sudo apt-get install nut-client")
        return
    release = ".".join(map(str, version))
    if version >= releases.HALTS_ON_SILENCE:
        yield note(f"upsmon {release} halts at once if it loses the primary during BYPASS or OFF")
    if version >= releases.HAS_ALARMCRITICAL and nut.value("upsmon.conf", "ALARMCRITICAL") != "0":
        yield warning(
            f"upsmon {release} halts at once if it loses the primary during any ALARM",
            "put ALARMCRITICAL 0 in upsmon.conf",
        )
