"""A Sentry's power cut, by code or by keystrokes: ordering it and cancelling it."""

from contextlib import suppress
from typing import ClassVar

from nutbridge.errors import (
    NO_POWER_CUT,
    InvalidRequest,
    NoReply,
    Refused,
    Unconfirmed,
    UnitUnknown,
)
from nutbridge.logs import log
from nutbridge.protocols.device import (
    Delay,
    Plan,
    log_confirmation,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.order import Stage
from nutbridge.protocols.sentry import conditions, frames, keypad
from nutbridge.protocols.sentry.frames import Code, Message
from nutbridge.protocols.sentry.sending import ATTEMPTS, Sending, Sign

KEYSTROKE_DELAY = 600  # seconds, fixed by the UPS
_LEAST_DELAY = 5  # seconds for commands 2 and 6 to follow command 1, at 1200 baud too
_LARGEST_VALUE = 9999  # keeps a command's high byte from being a digit, which a neighbour may take


class Cutting(Sending):
    """The part of Sentry that orders a power cut and cancels it."""

    longest_delays: ClassVar[dict[str, int]] = {
        "offdelay": _LARGEST_VALUE,
        "ondelay": _LARGEST_VALUE * 60,
    }
    _has_shown_coded_cut = False  # the documents promise the bit for the keystrokes alone

    # Only -k acts on a unit that has never answered, and then on the user's own word.
    @property
    def _takes_commands(self) -> bool:
        return self._message is None or self._message.takes_commands

    @property
    def _can_restart(self) -> bool:
        return self._message is None or self._message.model.can_restart

    @property
    def _shuts_down_by_code(self) -> bool:
        return self._takes_commands and self.settings.shutdown_method != "keystrokes"

    @property
    def _returns(self) -> bool:
        return self._shuts_down_by_code and self._can_restart

    def delays(self) -> dict[str, Delay]:
        if not self._shuts_down_by_code:
            return {"offdelay": Delay(KEYSTROKE_DELAY, low=KEYSTROKE_DELAY, high=KEYSTROKE_DELAY)}
        off_seconds = max(_LEAST_DELAY, self.wanted["offdelay"])
        delays = {"offdelay": Delay(off_seconds, low=1, high=_LARGEST_VALUE)}
        if self._can_restart:
            on_seconds = 60 * _restart_minutes(self.wanted["ondelay"])
            delays["ondelay"] = Delay(on_seconds, low=60, high=self.longest_delays["ondelay"])
        return delays

    def pending_delay(self) -> int | None:
        return KEYSTROKE_DELAY if self._is_cut_at_panel else super().pending_delay()

    def default_shutdown(self) -> str:
        if self._message is None:
            why = (
                "the UPS does not answer, so it may be one that trips its breaker "
                "('sdcommands = shutdown.return' says that it is not)"
            )
        elif not self._can_restart:
            why = "a shutdown trips this unit's SWBY breaker, which only a person can reset"
        elif not self._returns:
            why = "a shutdown by keystrokes does not restart the unit"
        else:
            return "shutdown.return"
        advice = f"{NO_POWER_CUT}: {why}; 'sdcommands = shutdown.stayoff' in ups.conf opts in"
        if self._message is None:
            raise UnitUnknown(advice)
        raise InvalidRequest(advice)

    def _off_delay(self, argument: str | None = None) -> int:
        asked = seconds_argument(argument, max(1, self.wanted["offdelay"]), 1, _LARGEST_VALUE)
        return max(asked, _LEAST_DELAY)

    def _return_commands(self, seconds: int) -> list[bytes]:
        wait = seconds_argument(None, self.wanted["ondelay"], 0, self.longest_delays["ondelay"])
        in_code6 = seconds if self.settings.delay_in_code6 else 0
        return [
            frames.command(self.address, Code.OFF_DELAY, seconds),
            frames.command(self.address, Code.RESTART_MINUTES, _restart_minutes(wait)),
            frames.command(self.address, Code.OFF_AND_RESTART, in_code6),
        ]

    def plan(self, action: str) -> Plan | None:
        if action == "shutdown_return":
            return self._plan_of_return()
        if action == "shutdown_stayoff":
            return self._plan_of_stay_off()
        return None

    def _plan_of_return(self) -> Plan:
        seconds = self._off_delay()
        wire = ", ".join(command.hex(" ") for command in self._return_commands(seconds))
        return Plan(f"hex {wire}, each twice", seconds, returns=True)

    def _plan_of_stay_off(self) -> Plan:
        keys = " ".join((frames.opening_keys(self.address) + frames.SHUTDOWN_KEYS).decode())
        if not self._shuts_down_by_code:
            return Plan(f"the keys {keys}", KEYSTROKE_DELAY, returns=False)
        seconds = self._off_delay()
        reset = frames.command(self.address, Code.RESET).hex(" ")
        cut = frames.command(self.address, Code.OFF_DELAY, seconds).hex(" ")
        wire = f"hex {reset} twice, {cut}; unless confirmed, the keys {keys}"
        return Plan(wire, seconds, returns=False)

    @property
    def _is_cut_at_panel(self) -> bool:
        return self._message is not None and conditions.shows_cut_at_panel(self._message)

    @property
    def _may_be_cut_remotely(self) -> bool:
        if self.order.is_open:
            return True
        return self._message is not None and self._message.shutdown_pending

    def _make_way(self, always_reset: bool = False) -> bool:
        """Cancel an earlier cut. False if the final cut has to go on without an answer to that."""
        if self._is_cut_at_panel:  # ours would cut sooner, or switch on a unit that is being served
            raise InvalidRequest(
                "not sent: the UPS is being switched off at its panel; shutdown.stop cancels that"
            )
        if always_reset or self._may_be_cut_remotely:
            try:
                self.cancel_our_cut()
            except (Unconfirmed, Refused) as error:
                if not self.is_final_cut:
                    raise
                return isinstance(error, Refused)  # a refusal is an answer too
        return True

    def _cut_and_return(self, argument: str | None) -> None:
        seconds = self._off_delay(argument)
        commands = self._return_commands(seconds)
        self._make_way()
        self.begin_order("shutdown_return", seconds)
        self._send_in_turn(commands)
        is_shown = self._comes_to_show(_shows_remote_cut)
        if self._has_shown_coded_cut and not is_shown:
            raise Refused("the UPS shows no pending cut after commands 1, 2 and 6")
        self._has_shown_coded_cut = is_shown
        self._confirm(is_shown)

    def _send_in_turn(self, commands: list[bytes]) -> None:
        """Command 6 alone would cut at once, so each waits until the one before has got through."""
        for _ in range(ATTEMPTS):
            try:
                for command in commands:
                    self._send_twice(command)
                return
            except Unconfirmed:
                if not self.is_final_cut:
                    raise
        # Blind, as a last resort. The last two are close, lest the line come back between them.
        off_delay, restart, execute = commands
        for command in (restart, restart, off_delay, execute):
            self._send(command)
        raise Unconfirmed("sent, but the UPS did not answer meanwhile")

    def _confirm(self, is_shown: bool) -> None:
        self.order.confirm(is_shown)
        log_confirmation(f"power cut in {self.order.delay} s", is_shown)

    def _stay_off(self, argument: str | None) -> None:
        seconds = self._off_delay(argument)
        if self._shuts_down_by_code:
            self._stay_off_by_code(seconds)
        else:
            _check_keystroke_delay(seconds)
            self._make_way()
            self._type_shutdown()

    def _stay_off_by_code(self, seconds: int) -> None:
        # The UPS keeps an earlier order's restart, whoever gave it.
        reset_was_answered = self._make_way(always_reset=True)
        self._send_command_1(seconds)
        if not reset_was_answered:
            raise Unconfirmed("the UPS did not answer the reset before code 1")
        if self._comes_to_show(_shows_remote_cut):
            self._has_shown_coded_cut = True
            self._confirm(is_shown=True)
        else:
            self._fall_back_on_keystrokes(seconds)

    def _fall_back_on_keystrokes(self, seconds: int) -> None:
        try:
            _check_keystroke_delay(seconds)
            log.warning("the UPS did not confirm code 1, so the keystrokes take its place")
            # With both cuts pending, nobody could say which delay holds. But a host that has
            # halted must never be left without a cut.
            if not self.is_final_cut:
                self.cancel_our_cut()
            self._type_shutdown()
        except Refused:
            if not self.is_final_cut:
                raise
            self._send_command_1(seconds)  # unconfirmed, it is still better than no cut
            self._confirm(is_shown=False)

    def _send_command_1(self, seconds: int) -> None:
        self.begin_order("shutdown_stayoff", seconds)
        self._send_twice(frames.command(self.address, Code.OFF_DELAY, seconds))

    def _type_shutdown(self) -> None:
        for _ in range(ATTEMPTS):
            try:
                keypad.type_shutdown(
                    self.line, self.address, self.on_answer, self.must_hurry, self._before_last_key
                )
            except NoReply as error:
                log.warning("typing the shutdown stopped: %s", error)
            # Even a broken attempt may have lost only its last answer.
            try:
                is_shown = self._comes_to_show(_shows_remote_cut)
            except Unconfirmed:
                if self.order.stage is Stage.SENT:
                    raise
                self._press_cancel_key()  # out of the panel's menu
                raise NoReply("the UPS stopped answering during the keystrokes") from None
            if is_shown and self.order.stage is Stage.SENT:
                self._confirm(is_shown=True)
                return
        raise Refused("the UPS did not confirm the shutdown keystrokes")

    def _before_last_key(self) -> None:
        self.begin_order("shutdown_stayoff", KEYSTROKE_DELAY)

    def cancel_countdown(self) -> None:
        if self._may_be_cut_remotely:
            with suppress(Unconfirmed, Refused):
                self.cancel_our_cut()

    def cancel_our_cut(self) -> None:
        if self._is_cut_at_panel:  # that would go with it, and the output goes off either way
            self.order.end()
            return
        self._cancel_until(lambda message: not _shows_remote_cut(message))

    def _cancel_any_cut(self) -> None:
        self._cancel_until(_shows_no_cut)
        log_confirmation("cancellation", confirmed=True)

    def _cancel_until(self, is_clear: Sign) -> None:
        with self.order.being_cancelled():
            if self._shuts_down_by_code:
                self._send_twice(frames.command(self.address, Code.RESET))
                if self._comes_to_show(is_clear):
                    return
            for _ in range(ATTEMPTS):  # a cut that survives command 5 was typed
                self._press_cancel_key()
                if self._comes_to_show(is_clear):
                    return
            raise Refused("the UPS still shows a pending power cut")

    def _press_cancel_key(self) -> None:
        with self.line.turn():
            keypad.close(self.line)
            with suppress(NoReply):
                retry(self._read)  # opens text mode on this unit alone, heard or not
            keypad.press_heard_or_not(self.line, frames.CANCEL_KEY)
            keypad.close(self.line)


def _shows_remote_cut(message: Message) -> bool:
    return message.shutdown_pending


def _shows_no_cut(message: Message) -> bool:
    return not (_shows_remote_cut(message) or conditions.shows_cut_at_panel(message))


def _restart_minutes(seconds: int) -> int:
    return max(1, whole_minutes(seconds))


def _check_keystroke_delay(seconds: int) -> None:
    if seconds > KEYSTROKE_DELAY:
        raise Refused(f"the keystrokes cut power after {KEYSTROKE_DELAY} s, sooner than asked")
