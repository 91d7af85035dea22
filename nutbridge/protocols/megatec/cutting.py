"""The power cut of the Q family: its delays, its command, ordering it and cancelling it."""

from contextlib import suppress
from typing import ClassVar

from nutbridge.errors import (
    NO_POWER_CUT,
    InvalidRequest,
    NoReply,
    NutbridgeError,
    Refused,
    Unconfirmed,
)
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import (
    Delay,
    Plan,
    comes_to_show,
    log_confirmation,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.megatec import frames
from nutbridge.protocols.megatec.insisting import Insisting, Sign
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.order import Order
from nutbridge.text import escape

CUTS = ("shutdown_return", "shutdown_stayoff", "load_off")
OFF_AT_ONCE = b"S00R0000"
_ANY_CUT = b"S01"  # a link that carries this one carries cuts
_STAY_OFF = 0  # as the minutes after R
_SAFE_RESTART_SECONDS = 180
_LAST_LOOK_SECONDS = 5  # by which the shutdown bit may trail the latest sending
_USUAL_SENDINGS, _MOST_SENDINGS = 2, 3  # of a command whose effect does not show
_UNCHECKED_CANCEL_PATIENCE = 0.15  # seconds


class Cutting(Insisting):
    """A device that orders and cancels timed power cuts, and checks each by its status."""

    restarts_with_mains: ClassVar[bool] = True  # knows S<n> without R<m>
    cancel_command: ClassVar[bytes] = b"C"

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._before_order: frames.Status | None = None
        self._shutdown_bits_seen: set[bool] = set()  # each in two readings running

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
        minutes = cls._restart_minutes(seconds)
        if minutes and minutes * 60 < _SAFE_RESTART_SECONDS:
            log.warning("early firmware never restarts with an ondelay below 180 seconds")

    def _carries(self, command: bytes) -> bool:
        return self.line.carrier.delivered(command) is not None

    @property
    def _carries_cuts(self) -> bool:
        return self._carries(_ANY_CUT)

    def default_shutdown(self) -> str:
        if not self._carries_cuts:
            raise InvalidRequest(f"{NO_POWER_CUT}: {self.line.carrier.why_no_cut}")
        return super().default_shutdown()

    def _applied(self, off_seconds: int, restart_minutes: int | None) -> bytes:
        """The cut as the UPS will take it, since a USB bridge may change its delays."""
        command = frames.shutdown(off_seconds, restart_minutes)
        return self.line.carrier.delivered(command) or command

    def _soonest_timed_off(self) -> bytes:
        return self._applied(frames.SHORTEST_OFF_DELAY, _STAY_OFF)

    def delays(self) -> dict[str, Delay]:
        if not self._carries_cuts:
            return {}
        wanted = self._applied(
            self.wanted["offdelay"], self._restart_minutes(self.wanted["ondelay"])
        )
        soonest = self._applied(off_seconds=0, restart_minutes=1)
        latest = self._applied(self.longest_delays["offdelay"], restart_minutes=1)
        off_seconds, restart_minutes = frames.delays_in(wanted)
        shortest_off, _ = frames.delays_in(soonest)
        longest_off, carried_restart = frames.delays_in(latest)
        if carried_restart:
            shortest_on = 0 if self.restarts_with_mains else 60
            ondelay = Delay(
                60 * (restart_minutes or 0), shortest_on, self.longest_delays["ondelay"]
            )
        else:
            ondelay = Delay(0, 0, 0)  # the bridge cannot pass a restart delay on
        return {"offdelay": Delay(off_seconds, shortest_off, longest_off), "ondelay": ondelay}

    def _cut_command(self, action: str, argument: str | None = None) -> bytes:
        for option, most in self.longest_delays.items():
            if self.wanted[option] > most:
                raise InvalidRequest(f"{option} is over this UPS's limit of {most} seconds")
        if action == "shutdown_return":
            return self._timed_cut(argument, self._restart_minutes(self.wanted["ondelay"]))
        if action == "shutdown_stayoff":
            return self._timed_cut(argument, _STAY_OFF)
        carrier = self.line.carrier
        if self.settings.instant_load_off or carrier.ignores_timed_cuts:
            return carrier.delivered(OFF_AT_ONCE) or OFF_AT_ONCE
        return self._soonest_timed_off()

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
        return Plan(wire, _delay_of(command), returns=action == "shutdown_return")

    @property
    def _announces_cut(self) -> bool:
        return bool(self._status and self._status.shutdown_pending)

    @property
    def _shutdown_bit_works(self) -> bool:
        """On some units it is stuck, and on others it is never set.

        After a restart during the countdown, only the order knows that the bit was once clear.
        """
        return self._shutdown_bits_seen == {False, True} or self.order.runs_shown

    def _cut_power(self, action: str, argument: str | None) -> None:
        command = self._cut_command(action, argument)
        if action == "shutdown_return" and b"R" in command:
            self._warn_of_early_restart(self.wanted["ondelay"])
        self._order_cut(action, command)

    def _order_cut(self, action: str, command: bytes) -> None:
        cancel_was_answered = self._cancel_earlier_cut()
        delay = _delay_of(command)
        order = self.begin_order(action, delay)
        self._before_order = self._status
        deserves_another = self.is_final_cut or self._shutdown_bit_works
        times = _MOST_SENDINGS if deserves_another else _USUAL_SENDINGS
        is_shown = self._insist(command, self._shows_our_cut, times, undo=self._send_cancel_blind)
        if not is_shown:
            if self._announces_cut and not cancel_was_answered:
                raise Unconfirmed("the cut that the UPS shows may be an earlier one")
            if delay and self._shutdown_bit_works and not self._announces_cut:
                self._require_shutdown_bit(command)
                is_shown = True
            elif self.line.carrier.cuts_timed_out >= times:
                # This is no refusal, after which a harsher command would follow.
                raise NutbridgeError(
                    f"{command.decode()} timed out, and the UPS shows no pending cut"
                )
        order.confirm(is_shown)
        if not delay or (is_shown and self._has_lost_output(self._status)):
            order.end()  # it has been carried out
        log_confirmation(f"power cut {command.decode()}", is_shown)

    def _require_shutdown_bit(self, command: bytes) -> None:
        self._before_order = self._status  # the bit of a cancelled cut may only now have gone
        if not self._comes_to_show(self._shows_our_cut):
            raise Refused(f"the UPS shows no pending cut after {command.decode()}")

    def begin_order(self, action: str, delay: int) -> Order:
        self._before_order = None
        return super().begin_order(action, delay)

    def _cancel_earlier_cut(self) -> bool:
        """A unit may ignore a second order. False if the final cut has to go on with no answer."""
        if self.is_final_cut:
            return self._cancel_if_it_answers()
        if self.order.is_open or (self._announces_cut and self._shutdown_bit_works):
            self.cancel_our_cut()
        elif self._announces_cut:
            with suppress(Refused):  # the bit may be stuck
                self.cancel_our_cut()
        return True

    def _shows_our_cut(self, status: frames.Status) -> bool:
        """Against the status before the order. At low battery, some units cut at once."""
        if not (before := self._before_order):
            return False
        has_new_bit = status.shutdown_pending and not before.shutdown_pending
        return has_new_bit or self._has_lost_output(status)

    def _has_lost_output(self, status: frames.Status | None) -> bool:
        before = self._before_order
        return bool(before and status and before.has_output and status.lacks_output)

    def shows_our_order(self) -> bool:
        return self._shows(self._shows_our_cut)

    def _comes_to_show(self, sign: Sign) -> bool:
        """Before a verdict of failure, since the bit may be slow."""
        return comes_to_show(lambda: sign(self._look()), self.clock, _LAST_LOOK_SECONDS)

    def cancel_countdown(self) -> None:
        self._cancel_if_it_answers()

    def _cancel_if_it_answers(self) -> bool:
        """False if the UPS does not answer."""
        if not (self._announces_cut or self.order.runs_unshown):
            self._send_cancel_blind()  # some units never show a cut
            return self._status is not None
        try:
            with suppress(Refused):
                self.cancel_our_cut()
        except Unconfirmed:
            return False
        return True

    def cancel_our_cut(self) -> None:
        self._cancel_and_verify(self.cancel_command)

    def _send_cancel_blind(self) -> None:
        with suppress(NoReply, Refused):  # many refuse when there is nothing to cancel
            self._talk.tell(self.cancel_command, _UNCHECKED_CANCEL_PATIENCE)

    def _cancel_and_verify(self, command: bytes) -> None:
        """Refused if the UPS keeps a cut, or keeps its output off."""
        sign = self._unless_shown_already(_shows_no_cut)
        is_needed = self._has_cut_to_cancel()
        with self.order.being_cancelled():
            try:
                times = _MOST_SENDINGS if sign and self._shutdown_bit_works else _USUAL_SENDINGS
                if self._insist(command, sign, times, refused_repeat_means_done=True):
                    log_confirmation("cancellation", True)
            except Refused:  # many refuse when there is nothing to cancel
                if is_needed:
                    raise
            may_be_kept = self._announces_cut and self._shutdown_bit_works
            if may_be_kept and not self._comes_to_show(_shows_no_cut):
                raise Refused("the UPS still shows a pending power cut")

    def _has_cut_to_cancel(self) -> bool:
        """An order of ours that is in doubt may never have arrived."""
        if self.order.is_open:
            return self.order.is_coming
        return self._announces_cut or bool(self._status and self._status.lacks_output)


def _shows_no_cut(status: frames.Status) -> bool:
    return not status.shutdown_pending


def _delay_of(cut: bytes) -> int:
    if cut.isalpha():  # such as Voltronic's SOFF
        return 0
    off_seconds, _ = frames.delays_in(cut)
    return off_seconds
