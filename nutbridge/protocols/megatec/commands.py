"""The commands that the Q family shares, as far as the link can carry them."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import ClassVar

from nutbridge.errors import InvalidRequest, NoReply, Refused, Unconfirmed
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import (
    Action,
    Delay,
    Device,
    Plan,
    comes_to_show,
    log_confirmation,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.megatec import Options, frames
from nutbridge.protocols.megatec.conversation import Conversation
from nutbridge.protocols.megatec.insisting import insist
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.order import Order, Stage
from nutbridge.protocols.reading import Reading
from nutbridge.text import escape

CUTS = ("shutdown_return", "shutdown_stayoff", "load_off")
_SAFE_RESTART_SECONDS = 180
_OFF_AT_ONCE, _TOGGLE_BEEPER = b"S00R0000", b"Q"

_Sign = Callable[[frames.Status], bool]


class Commanded(Device):
    settings: Options
    restarts_with_mains: ClassVar[bool] = True  # knows S<n> without R<m>
    timed_actions = ("shutdown_return", "shutdown_stayoff", "timed_test")
    cancel_command: ClassVar[bytes] = b"C"
    # By action: sent as they stand, but for the minutes of a timed test and the beeper's toggle.
    plain_commands: ClassVar[dict[str, bytes]] = {
        "quick_test": b"T",
        "deep_test": b"TL",
        "timed_test": b"T01",
        "stop_test": b"CT",
        **dict.fromkeys(("toggle_beeper", "enable_beeper", "disable_beeper"), _TOGGLE_BEEPER),
    }

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._talk = Conversation(line)
        self._status: frames.Status | None = None
        self._before_order: frames.Status | None = None
        self._shutdown_bits_seen: set[bool] = set()  # each in two readings running

    @abstractmethod
    def _read_status(self) -> frames.Status: ...

    @abstractmethod
    def _reading(self, status: frames.Status) -> Reading: ...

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

    def _cut_command(self, action: str, argument: str | None = None) -> bytes:
        for option, most in self.longest_delays.items():
            if self.wanted[option] > most:
                raise InvalidRequest(f"{option} is over this UPS's limit of {most} seconds")
        if action == "shutdown_return":
            return self._timed_cut(argument, self._restart_minutes(self.wanted["ondelay"]))
        if action == "shutdown_stayoff":
            return self._timed_cut(argument, 0)
        carrier = self.line.carrier
        if self.settings.instant_load_off or carrier.ignores_timed_cuts:
            return carrier.delivered(_OFF_AT_ONCE) or _OFF_AT_ONCE
        return self._applied(frames.SHORTEST_OFF_DELAY, 0)

    def _timed_cut(self, argument: str | None, restart_minutes: int | None) -> bytes:
        most = self.longest_delays["offdelay"]
        seconds = seconds_argument(argument, self.wanted["offdelay"], 0, most)
        command = self._applied(seconds, restart_minutes)
        if argument and _delay_of(command) < seconds:
            raise InvalidRequest(
                f"this USB bridge would cut the power after {_delay_of(command)} s"
            )
        return command

    def plan(self, action: str) -> Plan | None:
        if action not in CUTS:
            return None
        command = self._cut_command(action)
        wire = " ".join(escape(each + b"\r") for each in (self.cancel_command, command))
        return Plan(wire, _delay_of(command), action == "shutdown_return")

    def _change_to(self, shows: _Sign) -> Callable[[], bool]:
        """A check for after a command. What the status showed before it proves nothing."""
        was_shown = self._status and shows(self._status)
        return partial(self._comes_to_show, _never if was_shown else shows)

    def _comes_to_show(self, shows: _Sign) -> bool:
        def look() -> bool:
            status = self._read_status()
            self.on_reading(self._reading(status))
            return shows(status)

        return comes_to_show(look, self.clock)

    def _run_plain(self, action: str, argument: str | None) -> None:
        command = self.plain_commands[action]
        if action == "timed_test":
            command = b"T%02d" % whole_minutes(seconds_argument(argument, 60, 1, 99 * 60))
        if action == "load_on":
            self._cancel_shutdown(command)
        elif action == "stop_test":
            has_stopped = self._change_to(lambda status: not status.testing)
            insist(self._talk, command, has_stopped, repeat_may_be_refused=True)
        elif action.endswith("_test"):
            self._start_test(command)
        else:
            self._set_beeper({"enable_beeper": True, "disable_beeper": False}.get(action))

    def _start_test(self, command: bytes) -> None:
        is_shown = insist(self._talk, command, self._change_to(lambda status: status.testing))
        status = self._status
        if status and not status.testing and (status.mains_failed or status.battery_low):
            raise Refused("the UPS started no test; it needs mains and a charged battery")
        log_confirmation("battery test", is_shown)

    def _set_beeper(self, on: bool | None) -> None:
        """None toggles it. Each repeat follows a reading, so a toggle is never sent blind."""
        is_on = retry(self._read_status).beeper_on
        wanted = not is_on if on is None else on
        command = self.plain_commands["enable_beeper" if wanted else "disable_beeper"]
        if is_on == wanted and command == _TOGGLE_BEEPER:
            return
        is_as_wanted = partial(self._comes_to_show, lambda status: status.beeper_on == wanted)
        if not insist(self._talk, command, is_as_wanted):
            raise Refused("the UPS shows no change of its beeper")

    def _cut_power(self, action: str, argument: str | None) -> None:
        command = self._cut_command(action, argument)
        if action == "shutdown_return" and b"R" in command:
            self._warn_of_early_restart(self.wanted["ondelay"])
        may_be_counting_down = self._announces_cut() or self.order.stage is not Stage.OVER
        if may_be_counting_down and not self.must_cut:  # for -k, that has been seen to
            self._cancel_shutdown()  # or it might ignore a second order
        self._before_order, delay = self._status, _delay_of(command)
        order = self.order = Order(self.clock, action, delay)
        is_shown = insist(self._talk, command, self.shows_our_order, undo=self._offer_cancellation)
        if delay and not is_shown and self._shutdown_bit_works():
            is_shown = self.shows_our_order()  # the bit may be slow
            if not is_shown:
                raise Refused(f"the UPS shows no pending cut after {command.decode()}")
        order.confirm(is_shown)
        log_confirmation(f"power cut {command.decode()}", is_shown)

    def _shows_cut(self, status: frames.Status) -> bool:
        """Against the status before the order. At low battery, some units cut at once."""
        if not (before := self._before_order):
            return False
        went_off = bool(before.output_voltage) and status.output_voltage == 0
        return went_off or (status.shutdown_pending and not before.shutdown_pending)

    def shows_our_order(self) -> bool:
        return self._comes_to_show(self._shows_cut)

    def _shutdown_bit_works(self) -> bool:
        return self._shutdown_bits_seen == {False, True}

    def _announces_cut(self) -> bool:
        return bool(self._status and self._status.shutdown_pending)

    def cancel_countdown(self) -> None:
        if self._announces_cut():
            with suppress(Unconfirmed, Refused):
                self._cancel_shutdown()
        else:
            self._offer_cancellation()  # some units never show a cut

    def _offer_cancellation(self) -> None:
        with suppress(NoReply, Refused):  # many refuse when there is nothing to cancel
            self._talk.tell(self.cancel_command, patience=0.15)

    def _cancel_shutdown(self, command: bytes | None = None) -> None:
        order, has_cleared = self.order, self._change_to(_is_idle)
        runs_unseen = order.is_hidden and order.stage is Stage.CONFIRMED
        if order.is_hidden:
            order.stage = Stage.WITHDRAWN  # if contact is lost now, nothing would tell
        try:
            if insist(
                self._talk, command or self.cancel_command, has_cleared, repeat_may_be_refused=True
            ):
                log_confirmation("cancellation", True)
        except Refused:  # which is no harm if there was nothing to cancel
            if runs_unseen:
                order.stage = Stage.CONFIRMED
                raise
            if order.stage is Stage.OVER and self._status and not self._status.output_voltage:
                raise  # the load stays off
        if (
            self._announces_cut()
            and self._shutdown_bit_works()
            and not self._comes_to_show(_is_idle)
        ):
            if order.stage is not Stage.OVER:
                order.confirm(is_shown=True)
            raise Refused("the UPS still shows a pending power cut")
        order.stage = Stage.OVER


def _is_idle(status: frames.Status) -> bool:
    return not status.shutdown_pending


def _never(status: frames.Status) -> bool:
    return False


def _delay_of(cut: bytes) -> int:
    return 0 if cut.isalpha() else frames.delays_in(cut)[0]
