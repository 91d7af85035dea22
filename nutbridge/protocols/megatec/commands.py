"""The commands that the Q family shares, as far as the link can carry them."""

from functools import partial
from typing import ClassVar

from nutbridge.errors import Refused
from nutbridge.protocols.device import (
    Action,
    log_confirmation,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.megatec.at_once import CuttingAtOnce
from nutbridge.protocols.megatec.cutting import CUTS
from nutbridge.protocols.megatec.frames import TOGGLE_BEEPER

__all__ = ["CUTS", "Commanded"]  # the first was released under this path

_USUAL_TEST_SECONDS, _LONGEST_TEST_SECONDS = 60, 99 * 60


class Commanded(CuttingAtOnce):
    """A device with the Q family's instant commands: tests, the beeper and the power cuts."""

    timed_actions = ("shutdown_return", "shutdown_stayoff", "timed_test")
    # By action: sent as they stand, but for the minutes of a timed test and the beeper's toggle.
    plain_commands: ClassVar[dict[str, bytes]] = {
        "quick_test": b"T",
        "deep_test": b"TL",
        "timed_test": b"T01",
        "stop_test": b"CT",
        "toggle_beeper": TOGGLE_BEEPER,
        "enable_beeper": TOGGLE_BEEPER,
        "disable_beeper": TOGGLE_BEEPER,
    }

    def actions(self) -> dict[str, Action]:
        actions: dict[str, Action] = {
            action: partial(self._run_plain, action)
            for action, command in self.plain_commands.items()
            if self._carries(command)
        }
        if self._carries_cuts:
            actions |= {action: partial(self._cut_power, action) for action in CUTS}
            actions["cancel_shutdown"] = lambda _: self.cancel_our_cut()
        return actions

    def _run_plain(self, action: str, argument: str | None) -> None:
        command = self.plain_commands[action]
        match action:
            case "quick_test" | "deep_test":
                self._start_test(command)
            case "timed_test":
                seconds = seconds_argument(argument, _USUAL_TEST_SECONDS, 1, _LONGEST_TEST_SECONDS)
                self._start_test(b"T%02d" % whole_minutes(seconds))
            case "stop_test":
                self._stop_test(command)
            case "load_on":
                self._cancel_and_verify(command)
            case "toggle_beeper":
                self._set_beeper(None)
            case _:
                self._set_beeper(action == "enable_beeper")

    def _start_test(self, command: bytes) -> None:
        sign = self._unless_shown_already(lambda status: status.testing)
        is_shown = self._insist(command, sign)
        status = self._status
        if not is_shown and status and not status.testing:
            if status.mains_failed or status.battery_low:
                raise Refused("the UPS started no test; it needs mains and a charged battery")
            log_confirmation("battery test", False)

    def _stop_test(self, command: bytes) -> None:
        sign = self._unless_shown_already(lambda status: not status.testing)
        is_shown = self._insist(command, sign, refused_repeat_means_done=True)
        if sign and not is_shown and not self._comes_to_show(sign):
            raise Refused("the UPS still shows a battery test")

    def _set_beeper(self, on: bool | None) -> None:
        """None toggles it."""
        is_on = retry(self._look).beeper_on
        wanted = not is_on if on is None else on
        command = self.plain_commands["enable_beeper" if wanted else "disable_beeper"]
        if is_on == wanted and command == TOGGLE_BEEPER:
            return
        # An odd number, so that a unit whose bit never follows ends up toggled too.
        if not self._insist(command, lambda status: status.beeper_on == wanted, times=3):
            log_confirmation("change of its beeper", False)
