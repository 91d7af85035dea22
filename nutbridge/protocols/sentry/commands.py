"""Which commands a Sentry offers, and those that cut no power."""

from collections.abc import Callable

from nutbridge.errors import Refused
from nutbridge.protocols.device import Action, retry
from nutbridge.protocols.sentry import conditions, frames
from nutbridge.protocols.sentry.cutting import KEYSTROKE_DELAY, Cutting
from nutbridge.protocols.sentry.frames import Code, Message
from nutbridge.protocols.sentry.sending import ATTEMPTS, Sign

__all__ = ["KEYSTROKE_DELAY", "Commanded"]


class Commanded(Cutting):
    """The part of Sentry that lists its commands, and runs the bypass and the battery test."""

    timed_actions = ("shutdown_return", "shutdown_stayoff")

    def actions(self) -> dict[str, Action]:
        actions: dict[str, Action] = {
            "shutdown_stayoff": self._stay_off,
            "cancel_shutdown": lambda _: self._cancel_any_cut(),
        }
        if self._returns:
            actions["shutdown_return"] = self._cut_and_return
        if self._can_restart:
            actions["load_on"] = lambda _: self._cancel_any_cut()
        if self._takes_commands:
            actions["start_bypass"] = lambda _: self._command(
                Code.BYPASS, conditions.obstacle_to_bypass, conditions.shows_bypass
            )
            actions["stop_bypass"] = lambda _: self._command(
                Code.RESET,
                self._obstacle_to_reset,
                lambda message: not conditions.shows_remote_bypass(message),
            )
            actions["test_battery"] = lambda _: self._command(
                Code.BATTERY_TEST, conditions.obstacle_to_test, conditions.shows_discharge
            )
        return actions

    def _command(
        self, code: Code, obstacle_in: Callable[[Message], str | None], sign: Sign
    ) -> None:
        if obstacle := obstacle_in(retry(self._look)):
            raise Refused(f"not sent: {obstacle}")
        for _ in range(ATTEMPTS):
            self._send(frames.command(self.address, code))
            if self._comes_to_show(sign):
                return
        raise Refused(f"the UPS shows no sign of having taken code {code:d}")

    def _obstacle_to_reset(self, message: Message) -> str | None:
        if self._may_be_cut_remotely or conditions.shows_cut_at_panel(message):
            return (
                "bypass.stop would also cancel the pending power cut; "
                "run shutdown.stop if that is what you want"
            )
        return None
