"""The commands that the Q family shares, as far as the link can carry them."""

from abc import abstractmethod
from contextlib import suppress
from functools import partial
from typing import ClassVar

from nutbridge.errors import InvalidRequest, NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import (
    Action,
    Delay,
    Device,
    Plan,
    log_confirmation,
    read_back,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.megatec import Options, frames
from nutbridge.protocols.megatec.conversation import Conversation, ResendAsked
from nutbridge.protocols.options import DeviceOptions
from nutbridge.text import escape

CUTS = ("shutdown_return", "shutdown_stayoff", "load_off")
_SAFE_RESTART_SECONDS = 180
_OFF_AT_ONCE = b"S00R0000"


class Commanded(Device):
    settings: Options
    restarts_with_mains: ClassVar[bool] = True  # knows S<n> without R<m>
    cancel_command: ClassVar[bytes] = b"C"
    # By action: sent as they stand, but for the minutes of a timed test and the beeper's toggle.
    plain_commands: ClassVar[dict[str, bytes]] = {
        "quick_test": b"T",
        "deep_test": b"TL",
        "timed_test": b"T01",
        "stop_test": b"CT",
        **dict.fromkeys(("toggle_beeper", "enable_beeper", "disable_beeper"), b"Q"),
    }

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._talk = Conversation(line)
        self._status: frames.Status | None = None

    @abstractmethod
    def _read_status(self) -> frames.Status: ...

    @classmethod
    def configured_delays(cls, settings: DeviceOptions) -> dict[str, int]:
        delays = super().configured_delays(settings)
        if 0 < delays["ondelay"] < 60:  # less than the UPS can wait, so blazer_ser's minutes
            delays["ondelay"] *= 60
        return delays

    @classmethod
    def check(cls, settings: DeviceOptions) -> None:
        super().check(settings)
        seconds = cls.configured_delays(settings)["ondelay"]
        if settings.ondelay not in (None, seconds):
            log.warning(
                "ondelay = %s is read as minutes, as blazer_ser would; write %d to say so",
                settings.ondelay,
                seconds,
            )
        cls._warn_of_early_restart(seconds)

    @classmethod
    def _restart_minutes(cls, seconds: int) -> int | None:
        if seconds == 0 and cls.restarts_with_mains:
            return None
        return max(1, whole_minutes(seconds))  # R0000 would stay off

    @classmethod
    def _warn_of_early_restart(cls, seconds: int) -> None:
        if (minutes := cls._restart_minutes(seconds)) and minutes * 60 < _SAFE_RESTART_SECONDS:
            log.warning("early firmware never restarts with an ondelay below 180 seconds")

    def _carries(self, command: bytes) -> bool:
        return self.line.carrier.delivered(command) is not None

    def actions(self) -> dict[str, Action]:
        actions: dict[str, Action] = {
            action: partial(self._run_plain, action)
            for action, command in self.plain_commands.items()
            if self._carries(command)
        }
        if self._carries(b"S01"):
            actions |= {action: partial(self._cut_power, action) for action in CUTS}
            actions["cancel_shutdown"] = lambda _: self._cancel_shutdown()
        return actions

    def default_shutdown(self) -> str:
        if not self._carries(b"S01"):
            raise InvalidRequest(f"-k cuts no power: {self.line.carrier.why_no_cut}")
        return super().default_shutdown()

    def _applied(self, off_seconds: int, restart_minutes: int | None) -> bytes:
        command = frames.shutdown(off_seconds, restart_minutes)
        return self.line.carrier.delivered(command) or command

    def delays(self) -> dict[str, Delay]:
        if not self._carries(b"S01"):
            return {}
        longest, minutes = self.longest_delays, self._restart_minutes(self.wanted["ondelay"])
        off, restart = frames.delays_in(self._applied(self.wanted["offdelay"], minutes))
        least_off, _ = frames.delays_in(self._applied(0, 1))
        most_off, can_wait = frames.delays_in(self._applied(longest["offdelay"], 1))
        least_on = 0 if self.restarts_with_mains else 60
        on = Delay(60 * (restart or 0), least_on, longest["ondelay"])
        return {
            "offdelay": Delay(off, least_off, most_off),
            "ondelay": on if can_wait else Delay(0, 0, 0),
        }

    def _cut_command(self, action: str) -> bytes:
        for option, most in self.longest_delays.items():
            if self.wanted[option] > most:
                raise InvalidRequest(f"{option} is over this UPS's limit of {most} seconds")
        if action == "shutdown_return":
            return self._applied(
                self.wanted["offdelay"], self._restart_minutes(self.wanted["ondelay"])
            )
        if action == "shutdown_stayoff":
            return self._applied(self.wanted["offdelay"], 0)
        carrier = self.line.carrier
        if self.settings.instant_load_off or carrier.ignores_timed_cuts:
            return carrier.delivered(_OFF_AT_ONCE) or _OFF_AT_ONCE
        return self._applied(frames.SHORTEST_OFF_DELAY, 0)

    def plan(self, action: str) -> Plan | None:
        if action not in CUTS:
            return None
        command = self._cut_command(action)
        wire = " ".join(escape(each + b"\r") for each in (self.cancel_command, command))
        delay = 0 if command.isalpha() else frames.delays_in(command)[0]
        return Plan(wire, delay, action == "shutdown_return")

    def cancel_countdown(self) -> None:
        with suppress(NoReply, Refused):  # many refuse when there is nothing to cancel
            self._talk.tell(self.cancel_command, patience=0.15)
        self._status = self._status and self._status._replace(shutdown_pending=False)

    def _send(self, command: bytes) -> frames.Status:
        retry(lambda: self._talk.tell(command))
        return read_back(self._read_status)

    def _run_plain(self, action: str, argument: str | None) -> None:
        command = self.plain_commands[action]
        if command == b"Q":
            self._set_beeper({"enable_beeper": True, "disable_beeper": False}.get(action))
        elif action == "timed_test":
            self._send(b"T%02d" % whole_minutes(seconds_argument(argument, 60, 1, 99 * 60)))
        else:
            self._send(command)

    def _cut_power(self, action: str, argument: str | None) -> None:
        command = self._cut_command(action)
        if action == "shutdown_return" and b"R" in command:
            self._warn_of_early_restart(self.wanted["ondelay"])
        if self._status and self._status.shutdown_pending:
            self.cancel_countdown()  # a unit that is counting down may ignore a second order
        log_confirmation(f"power cut {command.decode()}", self._send(command).shutdown_pending)

    def _cancel_shutdown(self) -> None:
        log_confirmation("cancellation", not self._send(self.cancel_command).shutdown_pending)

    def _set_beeper(self, on: bool | None) -> None:
        is_on = retry(self._read_status).beeper_on
        wanted = not is_on if on is None else on
        for _ in range(3):
            if is_on == wanted:
                return
            try:
                self._talk.tell(b"Q")
            except ResendAsked:
                is_on = read_back(self._read_status).beeper_on  # a toggle is never sent blind
            else:
                read_back(self._read_status)
                return
        raise Refused("the UPS could not read 'Q'")
