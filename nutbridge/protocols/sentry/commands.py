"""The two ways of commanding a Sentry: by code, and by keystrokes."""

import math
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
    log_confirmation,
    read_back,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.sentry import Options, conditions, frames, keypad
from nutbridge.protocols.sentry.frames import Code, Message

KEYSTROKE_DELAY = 600
_LARGEST_VALUE = 9999  # keeps a command's high byte from being a digit, which a neighbour may take
_COMMAND_PAUSE = 0.1
_TYPING_ATTEMPTS = 3


class Commanded(Device):
    settings: Options
    longest_delays: ClassVar[dict[str, int]] = {
        "offdelay": _LARGEST_VALUE,
        "ondelay": _LARGEST_VALUE * 60,
    }

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._message: Message | None = None
        self._cut_is_hidden = False  # the UPS did not show the cut that we ordered by code
        self._restart_is_set = False  # in the UPS, until command 5
        # Until when a cut that we ordered is pending; the UPS may not show one ordered by code.
        self._coded_until = self._typed_until = -math.inf

    @abstractmethod
    def _read(self) -> Message: ...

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
            "cancel_shutdown": lambda _: self._cancel(),
        }
        if self._returns:
            actions["shutdown_return"] = lambda _: self._cut_and_return()
        if self._can_restart:
            actions["load_on"] = lambda _: self._cancel()
        if self._takes_commands:
            actions["start_bypass"] = lambda _: self._command_unless(
                conditions.obstacle_to_bypass, Code.BYPASS
            )
            actions["stop_bypass"] = lambda _: self._stop_bypass()
            actions["test_battery"] = lambda _: self._command_unless(
                conditions.obstacle_to_test, Code.BATTERY_TEST
            )
        return actions

    def delays(self) -> dict[str, Delay]:
        off = Delay(max(1, self.wanted["offdelay"]), 1, _LARGEST_VALUE)
        if not self._shuts_down_by_code or self.clock.now() < self._typed_until:
            off = Delay(KEYSTROKE_DELAY, KEYSTROKE_DELAY, KEYSTROKE_DELAY)
        if not self._returns:
            return {"offdelay": off}
        on = 60 * max(1, whole_minutes(self.wanted["ondelay"]))
        return {"offdelay": off, "ondelay": Delay(on, 60, self.longest_delays["ondelay"])}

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

    def _return_commands(self) -> list[bytes]:
        seconds = self._off_delay()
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
            wire = ", ".join(command.hex(" ") for command in self._return_commands())
            return Plan(f"hex {wire}, each twice", self._off_delay(), returns=True)
        if action != "shutdown_stayoff":
            return None
        if not self._shuts_down_by_code:
            return Plan(f"the keys {keys}", KEYSTROKE_DELAY, returns=False)
        wire = frames.command(self.address, Code.OFF_DELAY, self._off_delay()).hex(" ")
        return Plan(f"hex {wire}; unless confirmed, the keys {keys}", self._off_delay(), False)

    def cancel_countdown(self) -> None:
        if self._cut_is_pending(self._message) or self._restart_is_set:
            with suppress(Unconfirmed, Refused):
                self._cancel()

    def _cut_is_pending(self, message: Message | None) -> bool:
        ordered = max(self._coded_until, self._typed_until)
        return bool(message and message.shutdown_pending) or self.clock.now() < ordered

    def _send(self, *commands: bytes, twice: bool = False) -> None:
        """Nothing acknowledges a frame, so `twice` guards against losing one."""
        with self.line.turn():
            for command in commands:
                for _ in range(1 + twice):
                    self.line.send(command)
                    # After a damaged frame, the UPS would take the next one's start for its end.
                    for _ in range(4 * twice):
                        self.line.send(frames.filler(command))
                    self.clock.sleep(self.line.wire_time(2 * len(command)) + _COMMAND_PAUSE)
                    self.line.settle()  # no reply is documented

    def _command_unless(self, obstacle_in: Callable[[Message], str | None], code: Code) -> None:
        if obstacle := obstacle_in(retry(self._read)):
            raise Refused(f"not sent: {obstacle}")
        self._command_and_read(code)

    def _command_and_read(self, code: Code) -> None:
        self._send(frames.command(self.address, code))
        read_back(self._read)

    def _shows_pending(self, expected: bool) -> bool:
        """Whether the shutdown bit takes the expected value, given a second to do so."""
        for _ in range(3):
            matches = read_back(self._read).shutdown_pending == expected
            self.on_answer()
            if matches:
                return True
            self.clock.sleep(0.3)
        return False

    def _order_by_code(self, commands: list[bytes], seconds: int, restart: bool = False) -> bool:
        """True if the UPS shows the cut."""
        self.cancel_countdown()  # or an earlier order's restart, or its lack, would still apply
        self._send(*commands, twice=restart)
        self._restart_is_set = restart
        self._coded_until, self._cut_is_hidden = self.clock.now() + seconds, True
        self._cut_is_hidden = not self._shows_pending(True)
        return not self._cut_is_hidden

    def _cut_and_return(self) -> None:
        shown = self._order_by_code(self._return_commands(), self._off_delay(), restart=True)
        log_confirmation("power cut", shown)

    def _stay_off(self, argument: str | None) -> None:
        seconds = self._off_delay(argument)
        if not self._shuts_down_by_code:
            self._check_keystroke_delay(seconds)
            self.cancel_countdown()
            self._type_shutdown()
            return
        with suppress(Unconfirmed):
            if self._order_by_code(
                [frames.command(self.address, Code.OFF_DELAY, seconds)], seconds
            ):
                log_confirmation("power cut", True)
                return
        try:
            self._check_keystroke_delay(seconds)
            log.warning("the UPS did not confirm command 1, so the keystrokes follow")
            self._type_shutdown()
        except (NoReply, Refused) as error:
            raise Unconfirmed(f"command 1 went out unconfirmed, and {error}") from None

    @staticmethod
    def _check_keystroke_delay(seconds: int) -> None:
        if seconds > KEYSTROKE_DELAY:
            raise Refused(f"the keystrokes cut power after {KEYSTROKE_DELAY} s, sooner than asked")

    def _type_shutdown(self) -> None:
        for _ in range(_TYPING_ATTEMPTS):
            try:
                keypad.type_shutdown(self.line, self.address, self.on_answer, self.must_hurry)
            except NoReply as error:
                log.warning("typing the shutdown stopped: %s", error)
            # Even a broken attempt may have lost only its last answer.
            try:
                shown = self._shows_pending(True)
            except Unconfirmed:
                self._take_back_keystrokes()
                raise NoReply("the UPS stopped answering during the keystrokes") from None
            if shown:
                self._typed_until = self.clock.now() + KEYSTROKE_DELAY
                log_confirmation(f"power cut in {KEYSTROKE_DELAY} s", True)
                return
        self._take_back_keystrokes()
        raise Refused("the UPS did not confirm the shutdown keystrokes")

    def _take_back_keystrokes(self) -> None:
        """They may have worked unseen. While a coded cut is out, the caller decides on both."""
        self._typed_until = self.clock.now() + KEYSTROKE_DELAY
        if self.clock.now() >= self._coded_until:
            self.cancel_countdown()

    def _cancel(self) -> None:
        now = self.clock.now()
        typed, coded = now < self._typed_until, now < self._coded_until
        by_key = typed or not self._shuts_down_by_code
        if self._takes_commands and (coded or not by_key):
            unverifiable = self._restart_is_set or (self._cut_is_hidden and not typed)
            self._send(frames.command(self.address, Code.RESET), twice=unverifiable)
            self._restart_is_set = False
        # A cut that survives command 5 was typed, perhaps before this driver started.
        if by_key or not self._shows_pending(False):
            with self.line.turn():
                keypad.close(self.line)
                with suppress(NoReply):
                    retry(self._read)  # opens text mode on this unit alone, heard or not
                with suppress(NoReply):
                    keypad.press(self.line, frames.CANCEL_KEY)
                keypad.close(self.line)
            if not self._shows_pending(False):
                raise Refused("the UPS still shows a pending power cut")
        self._coded_until = self._typed_until = -math.inf
        self._cut_is_hidden = False
        log_confirmation("cancellation", True)

    def _stop_bypass(self) -> None:
        if self._cut_is_pending(retry(self._read)):
            raise Refused(
                "bypass.stop would also cancel the pending power cut; "
                "run shutdown.stop if that is what you want"
            )
        self._command_and_read(Code.RESET)
