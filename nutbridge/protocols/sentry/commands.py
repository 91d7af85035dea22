"""The two ways of commanding a Sentry: by code, and by keystrokes."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar

from nutbridge.errors import InvalidRequest, NoReply, Refused, Unconfirmed, UnitUnknown
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import (
    Action,
    Delay,
    Device,
    Plan,
    comes_to_show,
    log_confirmation,
    read_back,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.order import Order, Stage
from nutbridge.protocols.reading import Reading
from nutbridge.protocols.sentry import Options, conditions, frames, keypad
from nutbridge.protocols.sentry.frames import Code, Message

KEYSTROKE_DELAY = 600
_LARGEST_VALUE = 9999  # keeps a command's high byte from being a digit, which a neighbour may take
_COMMAND_PAUSE = 0.1
_ATTEMPTS = 3

_Sign = Callable[[Message], bool]


class Commanded(Device):
    settings: Options
    timed_actions = ("shutdown_return", "shutdown_stayoff")
    longest_delays: ClassVar[dict[str, int]] = {
        "offdelay": _LARGEST_VALUE,
        "ondelay": _LARGEST_VALUE * 60,
    }

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._message: Message | None = None

    @abstractmethod
    def _read(self) -> Message: ...

    @abstractmethod
    def _reading(self, message: Message) -> Reading: ...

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

    def actions(self) -> dict[str, Action]:
        actions: dict[str, Action] = {
            "shutdown_stayoff": self._stay_off,
            "cancel_shutdown": lambda _: self._cancel_any(),
        }
        if self._returns:
            actions["shutdown_return"] = self._cut_and_return
        if self._can_restart:
            actions["load_on"] = lambda _: self._cancel_any()
        if self._takes_commands:
            actions["start_bypass"] = lambda _: self._command(
                Code.BYPASS, conditions.obstacle_to_bypass, conditions.shows_bypass
            )
            actions["stop_bypass"] = lambda _: self._command(
                Code.RESET,
                self._obstacle_to_reset,
                lambda now: not conditions.shows_remote_bypass(now),
            )
            actions["test_battery"] = lambda _: self._command(
                Code.BATTERY_TEST, conditions.obstacle_to_test, conditions.shows_discharge
            )
        return actions

    def delays(self) -> dict[str, Delay]:
        off = Delay(max(1, self.wanted["offdelay"]), 1, _LARGEST_VALUE)
        if not self._shuts_down_by_code:
            off = Delay(KEYSTROKE_DELAY, KEYSTROKE_DELAY, KEYSTROKE_DELAY)
        if not self._returns:
            return {"offdelay": off}
        on = 60 * max(1, whole_minutes(self.wanted["ondelay"]))
        return {"offdelay": off, "ondelay": Delay(on, 60, self.longest_delays["ondelay"])}

    def pending_delay(self) -> int | None:
        at_panel = self._message and conditions.shows_cut_at_panel(self._message)
        return super().pending_delay() or (KEYSTROKE_DELAY if at_panel else None)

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
        raise (InvalidRequest if self._message else UnitUnknown)(
            f"-k cuts no power: {why}; 'sdcommands = shutdown.stayoff' in ups.conf opts in"
        )

    def _off_delay(self, argument: str | None = None) -> int:
        return seconds_argument(argument, max(1, self.wanted["offdelay"]), 1, _LARGEST_VALUE)

    def _return_commands(self, seconds: int) -> list[bytes]:
        wait = seconds_argument(None, self.wanted["ondelay"], 0, self.longest_delays["ondelay"])
        in_code6 = seconds if self.settings.delay_in_code6 else 0
        return [
            frames.command(self.address, Code.OFF_DELAY, seconds),
            frames.command(self.address, Code.RESTART_MINUTES, max(1, whole_minutes(wait))),
            frames.command(self.address, Code.OFF_AND_RESTART, in_code6),
        ]

    def plan(self, action: str) -> Plan | None:
        keys = " ".join((frames.opening_keys(self.address) + frames.SHUTDOWN_KEYS).decode())
        if action == "shutdown_return":
            wire = ", ".join(each.hex(" ") for each in self._return_commands(self._off_delay()))
            return Plan(f"hex {wire}, each twice", self._off_delay(), returns=True)
        if action != "shutdown_stayoff":
            return None
        if not self._shuts_down_by_code:
            return Plan(f"the keys {keys}", KEYSTROKE_DELAY, returns=False)
        reset = frames.command(self.address, Code.RESET).hex(" ")
        cut = frames.command(self.address, Code.OFF_DELAY, self._off_delay()).hex(" ")
        wire = f"{reset} twice, {cut}"
        return Plan(f"hex {wire}; unless confirmed, the keys {keys}", self._off_delay(), False)

    def _look(self) -> Message:
        message = self._read()
        self.on_reading(self._reading(message))
        return message

    def _comes_to_show(self, sign: _Sign) -> bool:
        return comes_to_show(lambda: sign(self._look()), self.clock)

    def _send(self, command: bytes) -> None:
        with self.line.turn():
            self.line.send(command)
            # After a damaged frame, the UPS would take the next one's start for its end.
            for _ in range(len(command) - 1):
                self.line.send(frames.filler(command))
            self.clock.sleep(self.line.wire_time(2 * len(command)) + _COMMAND_PAUSE)
            self.line.settle()  # no reply is documented

    def _send_twice(self, command: bytes) -> None:
        """For what no status shows. With an answer between them, one gap cannot take both."""
        self._send(command)
        try:
            read_back(self._look)
        except Unconfirmed:
            self._send(command)
            raise
        self._send(command)

    def _send_until(self, command: bytes, sign: _Sign) -> bool:
        for _ in range(_ATTEMPTS):
            self._send(command)
            if self._comes_to_show(sign):
                return True
        return False

    def _command(
        self, code: Code, obstacle_in: Callable[[Message], str | None], sign: _Sign
    ) -> None:
        if obstacle := obstacle_in(retry(self._look)):
            raise Refused(f"not sent: {obstacle}")
        if not self._send_until(frames.command(self.address, code), sign):
            raise Refused(f"the UPS shows no sign of having taken command {code:d}")

    def _obstacle_to_reset(self, message: Message) -> str | None:
        if not (self._may_be_counting_down() or conditions.shows_cut_at_panel(message)):
            return None
        return (
            "bypass.stop would also cancel the pending power cut; "
            "run shutdown.stop if that is what you want"
        )

    def _cut_and_return(self, argument: str | None) -> None:
        seconds = self._off_delay(argument)
        commands = self._return_commands(seconds)
        if self._may_be_counting_down() and not self.must_cut:  # for -k, that has been seen to
            self.take_back()
        self.order = Order(self.clock, "shutdown_return", seconds)
        self._send_in_turn(commands)
        self._confirm(self._comes_to_show(_shows_cut))

    def _send_in_turn(self, commands: list[bytes]) -> None:
        """Command 6 alone would cut at once, so each waits until the one before has got through."""
        for _ in range(_ATTEMPTS):
            try:
                for command in commands:
                    self._send_twice(command)
                return
            except Unconfirmed:
                if not self.must_cut:
                    raise
        for command in commands:  # the UPS may hear us, though we cannot hear it
            self._send(command)
            self._send(command)
        raise Unconfirmed("sent, but the UPS did not answer meanwhile")

    def _confirm(self, is_shown: bool) -> None:
        self.order.confirm(is_shown)
        log_confirmation(f"power cut in {self.order.delay} s", is_shown)

    def _stay_off(self, argument: str | None) -> None:
        seconds = self._off_delay(argument)
        if self._shuts_down_by_code:
            self._stay_off_by_code(seconds)
            return
        if seconds > KEYSTROKE_DELAY:
            raise Refused(f"the keystrokes cut power after {KEYSTROKE_DELAY} s, sooner than asked")
        if self._may_be_counting_down() and not self.must_cut:
            self.take_back()
        self._type_shutdown()

    def _stay_off_by_code(self, seconds: int) -> None:
        command, unheard = frames.command(self.address, Code.OFF_DELAY, seconds), None
        try:
            self.take_back()  # the UPS keeps an earlier order's restart, whoever gave it
        except (Unconfirmed, Refused) as error:
            if not self.must_cut:
                raise
            unheard = error if isinstance(error, Unconfirmed) else None
        self.order = Order(self.clock, "shutdown_stayoff", seconds)
        is_shown = self._send_until(command, _shows_cut)
        if unheard:
            raise unheard
        if is_shown:
            self._confirm(True)
            return
        try:
            self._type_instead_of_code(seconds)
        except Refused:
            if not self.must_cut:
                raise
            self.order = Order(self.clock, "shutdown_stayoff", seconds)
            self._send_twice(command)
            self._confirm(False)

    def _type_instead_of_code(self, seconds: int) -> None:
        if seconds > KEYSTROKE_DELAY:
            raise Refused(
                "the UPS did not confirm command 1, and the keystrokes cut power after "
                f"{KEYSTROKE_DELAY} s, sooner than asked"
            )
        log.warning("the UPS did not confirm command 1, so the keystrokes take its place")
        self.take_back()  # or nobody could say which of the two delays holds
        self._type_shutdown()

    def _type_shutdown(self) -> None:
        for _ in range(_ATTEMPTS):
            try:
                keypad.type_shutdown(
                    self.line, self.address, self.on_answer, self.must_hurry, self._before_last_key
                )
            except NoReply as error:
                log.warning("typing the shutdown stopped: %s", error)
            # Even a broken attempt may have lost only its last answer.
            try:
                is_shown = self._comes_to_show(_shows_cut)
            except Unconfirmed:
                if self.order.stage is Stage.SENT:
                    raise
                self._press_cancel_key()  # out of the panel's menu
                raise NoReply("the UPS stopped answering during the keystrokes") from None
            if is_shown and self.order.stage is Stage.SENT:
                self._confirm(True)
                return
        raise Refused("the UPS did not confirm the shutdown keystrokes")

    def _before_last_key(self) -> None:
        self.order = Order(self.clock, "shutdown_stayoff", KEYSTROKE_DELAY)

    def _may_be_counting_down(self) -> bool:
        """A cut at the panel is left alone: the fitter who ordered it may have the unit open."""
        return (
            bool(self._message and _shows_cut(self._message)) or self.order.stage is not Stage.OVER
        )

    def cancel_countdown(self) -> None:
        if self._may_be_counting_down():
            with suppress(Unconfirmed, Refused):
                self.take_back()

    def take_back(self) -> None:
        self._cancel(lambda message: not _shows_cut(message))

    def _cancel_any(self) -> None:
        self._cancel(lambda each: not (_shows_cut(each) or conditions.shows_cut_at_panel(each)))
        log_confirmation("cancellation", True)

    def _cancel(self, is_clear: _Sign) -> None:
        order = self.order
        if order.is_hidden:
            order.stage = Stage.WITHDRAWN  # if contact is lost now, nothing would tell
        is_cancelled = False
        if self._shuts_down_by_code:
            self._send_twice(frames.command(self.address, Code.RESET))
            is_cancelled = self._comes_to_show(is_clear)
        for _ in range(_ATTEMPTS):  # a cut that survives command 5 was typed
            if not is_cancelled:
                self._press_cancel_key()
                is_cancelled = self._comes_to_show(is_clear)
        if not is_cancelled:
            if order.stage is not Stage.OVER:
                order.confirm(is_shown=True)
            raise Refused("the UPS still shows a pending power cut")
        order.stage = Stage.OVER

    def _press_cancel_key(self) -> None:
        with self.line.turn():
            keypad.close(self.line)
            with suppress(NoReply):
                retry(self._read)  # opens text mode on this unit alone, heard or not
            with suppress(NoReply):
                keypad.press(self.line, frames.CANCEL_KEY)
            keypad.close(self.line)


def _shows_cut(message: Message) -> bool:
    return message.shutdown_pending
