"""On a host that watches another's UPS: from its login to its way back on."""

from functools import cached_property
from pathlib import Path

from nutbridge.admin import processes, programs
from nutbridge.admin.doctor import late_halt, shutdown_command
from nutbridge.admin.doctor.finding import Findings, failure, fine, note, warning
from nutbridge.admin.doctor.room import NETWORK_DOUBT
from nutbridge.admin.doctor.section import state_of_the_ups
from nutbridge.admin.doctor.time_budget import LONGEST_BLIND_SECONDS, full_runtime
from nutbridge.admin.installation import Installation, Monitored, whole_number
from nutbridge.admin.room import primary
from nutbridge.admin.room.primary import PowerCut, ServedUps
from nutbridge.errors import NutbridgeError

_USUAL_HOSTSYNC = 15


class Secondary:
    """One MONITOR line."""

    def __init__(self, nut: Installation, entry: Monitored) -> None:
        self._nut, self._entry, self._target = nut, entry, entry.target
        self._join = f"run 'sudo nutbridge setup --join {entry.target} --start'"
        self.feeds_the_host = whole_number(entry.supplies, 0) > 0

    @cached_property
    def _served(self) -> ServedUps | NutbridgeError:
        try:
            return primary.look_at(self._target)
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
        others = primary.log_in(self._target, self._entry.user, self._entry.password)
        # An address is no proof alone, since hosts may share one.
        if others and processes.upsmons_reading(self._nut.folder):
            yield fine(f"upsmon is logged in to {self._target}")
        else:
            yield failure(
                f"upsmon is not logged in to {self._target}, though its password is right",
                "start it anew: systemctl restart nut-monitor",
            )

    def time(self) -> Findings:
        nut = self._nut
        poll = max(nut.upsmon_number(key, 5) for key in ("POLLFREQ", "POLLFREQALERT"))
        lag = poll + nut.upsmon_number("FINALDELAY", 5) + shutdown_command.judge(nut).delay
        text = f"this host begins its halt within {lag:.0f} s of the primary's signal"
        is_primary_too = any(each.is_primary for each in nut.monitored())
        if lag <= _USUAL_HOSTSYNC:
            yield fine(text)
        elif is_primary_too:
            yield note(f"{text}; count that into its --halts-in on {self._target.host}")
        else:
            yield warning(
                f"{text}, and a primary usually waits only {_USUAL_HOSTSYNC} s for that",
                "shorten POLLFREQ, POLLFREQALERT, FINALDELAY or the delay in SHUTDOWNCMD",
            )
        for key, event in (("DEADTIME", "the network"), ("HOSTSYNC", "the primary's upsmon")):
            if (seconds := nut.upsmon_number(key, 15)) > LONGEST_BLIND_SECONDS:
                yield warning(
                    f"if {event} fails in an outage, upsmon waits {seconds} s before it halts",
                    f"shorten {key}",
                )

    def way_back(self, nuts_hook: Path | None) -> Findings:
        if isinstance(self._served, NutbridgeError):
            return
        match self._served.power_cut:
            case PowerCut.RETURNS:
                yield fine("the UPS can switch its output off and on, which starts this host again")
            case PowerCut.STAYS_OFF:
                yield note("after an outage, the UPS STAYS OFF until a person restarts it")
            case PowerCut.NONE:
                yield from self._way_back_with_no_cut(nuts_hook, self._served)

    def _way_back_with_no_cut(self, nuts_hook: Path | None, served: ServedUps) -> Findings:
        nut, cannot = self._nut, "the UPS is not known to switch its output off and on"
        seconds = shutdown_command.sleep_seconds(late_halt.poweroff_wait(nut, nuts_hook))
        has_hook = nut.is_private or nuts_hook or late_halt.has_wait_hook()
        if not (seconds and has_hook and nut.value("upsmon.conf", "POWERDOWNFLAG")):
            problem = f"{cannot}, so if the mains returns before the battery is empty, this host"
            yield warning(f"{problem} stays halted", self._join)
            return
        yield fine(f"{cannot}, so this host reboots if it has power {seconds:.0f} s after its halt")
        if seconds < (full_runtime(served.variables) or 0):
            yield note("the battery may last longer than that, and the host then boots too soon")

    def unknowns(self) -> Findings:
        yield note(
            f"{NETWORK_DOUBT}. Nor can it see whether {self._target.host} waits for this host "
            "before it cuts the power; 'nutbridge hosts' there shows that"
        )


def upsmon_itself(nut: Installation) -> Findings:
    """The traps of its release."""
    version = programs.nut_version("upsmon")
    if version is None:
        yield failure("upsmon is missing", "install it: sudo apt-get install nut-client")
        return
    release = ".".join(map(str, version))
    if version >= (2, 8, 1):
        yield note(f"upsmon {release} halts at once if it loses the primary during BYPASS or OFF")
    if version >= (2, 8, 3) and nut.value("upsmon.conf", "ALARMCRITICAL") != "0":
        yield warning(
            f"upsmon {release} halts at once if it loses the primary during any ALARM",
            "put ALARMCRITICAL 0 in upsmon.conf",
        )
