"""S00R0000, the cut with no delay, for units that ignore the timed ones.

On mains, such a unit may keep its output on after it, and give no backup until it gets C.
"""

from nutbridge.errors import Refused, Unconfirmed
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import comes_to_show, log_confirmation
from nutbridge.protocols.megatec.cutting import OFF_AT_ONCE, Cutting
from nutbridge.protocols.megatec.frames import Status
from nutbridge.protocols.options import DeviceOptions

_WAIT_SECONDS, _FINAL_WAIT_SECONDS = 4, 15  # for the output to go
_START_SECONDS = 10  # so that a probe sends no command
_CLEAR_LOAD = 5  # percent; a smaller one may fall to 0 by itself


class CuttingAtOnce(Cutting):
    """A device that can send S00R0000, and takes it back if the output stays on."""

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._may_lack_backup = False  # S00R0000 was sent, and we have yet to see how that went
        # The -k of the last halt may have sent it, and then lost contact.
        self._suspects_last_halt = "load.off" in getattr(settings, "sdcommands", ())
        self._started_at = self.clock.now()

    def _order_cut(self, action: str, command: bytes) -> None:
        if command != OFF_AT_ONCE:
            super()._order_cut(action, command)
            return
        status = self._status
        is_on_mains = status is not None and not status.mains_failed
        is_risky = is_on_mains and self.line.carrier.ignores_timed_cuts
        if is_risky and self.is_final_cut:
            self._order_timed_cut_instead(action)
        elif is_risky and status and _is_off(status):
            log.info("the output is off already")
        else:
            self._cut_at_once(action)

    def _order_timed_cut_instead(self, action: str) -> None:
        """After a halt, nobody is left to notice a cancellation that gets lost."""
        timed = self._soonest_timed_off()
        super()._order_cut(action, timed)
        if self.order.runs_unshown:
            self.order.end()
            raise Refused(
                f"the UPS shows no cut after {timed.decode()}, and on mains S00R0000 could leave "
                "it with no backup"
            )

    def _cut_at_once(self, action: str) -> None:
        self._cancel_earlier_cut()
        order = self.begin_order(action, 0)
        self._before_order = self._status
        self._may_lack_backup = True
        try:
            self._insist(OFF_AT_ONCE, self._went_off, undo=self._send_cancel_blind)
            seconds = _FINAL_WAIT_SECONDS if self.is_final_cut else _WAIT_SECONDS
            is_off = comes_to_show(lambda: not self._stays_on(self._look()), self.clock, seconds)
        except Unconfirmed:
            if self.is_final_cut and self.line.carrier.ignores_timed_cuts:
                self.clock.sleep(_WAIT_SECONDS)
                self._send_cancel_blind()  # since this host still has its power
            raise
        if not is_off:
            self.cancel_our_cut()
            self._may_lack_backup = False
            raise Refused("the UPS shows no sign of having obeyed S00R0000, so that is cancelled")
        self._may_lack_backup = False
        order.end()
        is_shown = self._status is not None and self._went_off(self._status)
        log_confirmation("power cut S00R0000", is_shown)

    def _went_off(self, status: Status) -> bool:
        """By the load too, since some units give no output voltage, or a fixed one."""
        if not (before := self._before_order):
            return False
        if status.has_output and self.line.carrier.ignores_timed_cuts:
            return False
        lost_its_load = (before.load or 0) >= _CLEAR_LOAD and status.load == 0
        return lost_its_load or self._has_lost_output(status)

    def _stays_on(self, status: Status) -> bool:
        """On a bridge that is known for this, only proof that it is off will do."""
        if self._went_off(status) or _is_off(status):
            return False
        return bool(status.has_output or status.load or self.line.carrier.ignores_timed_cuts)

    def _can_cancel_harmlessly(self, status: Status) -> bool:
        """C would also take back a cut that is counting down, or switch the output on."""
        wait = _START_SECONDS
        if status.shutdown_pending:
            wait += self.wanted["offdelay"]
        is_on = bool(status.has_output or status.load)
        return is_on and not status.mains_failed and self.clock.now() - self._started_at >= wait

    def _follow_up_cut_at_once(self, status: Status) -> None:
        """At each poll, for when contact was lost before anyone saw how it went."""
        if self._suspects_last_halt and self._can_cancel_harmlessly(status):
            self._suspects_last_halt = False
            if self.line.carrier.ignores_timed_cuts:
                self._may_lack_backup = True
        if not self._may_lack_backup or self.order.is_open:
            return
        try:
            if self._stays_on(status):
                log.info("sending C, in case an earlier S00R0000 has left the UPS with no backup")
                self.cancel_our_cut()
        except Unconfirmed:
            return  # the next poll tries again
        except Refused as error:
            log.warning("%s", error)
        self._may_lack_backup = False


def _is_off(status: Status) -> bool:
    return status.lacks_output and not status.load
