"""A power cut that we have ordered. It outlives the exchange that sent it.

| From                   | When                                            | To          |
|------------------------|-------------------------------------------------|-------------|
| SENT, TO_COMPLETE      | the UPS has taken it                            | CONFIRMED   |
| SENT                   | contact is lost, and the host has halted        | TO_COMPLETE |
| SENT                   | it fails in any way while hosts run             | TO_CANCEL   |
| TO_COMPLETE            | the owner asks to cancel it                     | TO_CANCEL   |
| CONFIRMED, never shown | contact is lost while it is being cancelled     | TO_CANCEL   |
| TO_CANCEL              | the UPS will not give it up                     | CONFIRMED   |
| any                    | it is cancelled or carried out, or is long past | OVER        |
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple, Self

from nutbridge.clock import Clock
from nutbridge.errors import Refused

_LATE_SECONDS = 5  # a UPS's timer is no more exact than this
_STILL_WORTH_CANCELLING = 600  # seconds after it was due; any later, the output stays as it is
_SLOW_BIT_SECONDS = 8  # for which a UPS may yet announce a cut that was cancelled before it showed


class Stage(Enum):
    SENT = "sent"  # some or all of it has gone out, and the status has yet to say
    CONFIRMED = "confirmed"  # the UPS shows it, or has taken it and never shows one
    TO_COMPLETE = "to complete"
    TO_CANCEL = "to cancel"
    OVER = "over"


class Handover(NamedTuple):
    """An open order, as the next driver needs it."""

    action: str
    delay: int
    due: float
    stage: Stage
    ups_showed_it: bool


class Order:
    """One power cut, from its first byte until it is cancelled or carried out."""

    def __init__(self, clock: Clock, action: str = "", delay: int = 0) -> None:
        """With no action, it stands for no order."""
        self._clock, self.action, self.delay = clock, action, delay
        self.stage = Stage.SENT if action else Stage.OVER
        self.is_lent = False  # to a drill, which must be able to cancel it however late it runs
        self._due = clock.now() + delay
        self._cancelled_unshown_at = -math.inf
        self._ups_showed_it = False
        self._is_in_latest_status = False
        self._output_was_on = False

    @classmethod
    def taken_over(cls, clock: Clock, handover: Handover) -> Self:
        order = cls(clock, handover.action, handover.delay)
        order.stage, order._due = handover.stage, handover.due
        order._ups_showed_it = order._is_in_latest_status = handover.ups_showed_it
        return order

    def handover(self, is_final: bool) -> Handover | None:
        if not self.is_open:
            return None
        stage = self.stage
        if stage is Stage.SENT:
            stage = Stage.TO_COMPLETE if is_final else Stage.TO_CANCEL
        return Handover(self.action, self.delay, self._due, stage, self._ups_showed_it)

    @property
    def is_open(self) -> bool:
        return self.stage is not Stage.OVER

    @property
    def is_in_doubt(self) -> bool:
        return self.stage in (Stage.TO_COMPLETE, Stage.TO_CANCEL)

    @property
    def runs_unshown(self) -> bool:
        return self.stage is Stage.CONFIRMED and not self._ups_showed_it

    @property
    def runs_shown(self) -> bool:
        return self.stage is Stage.CONFIRMED and self._ups_showed_it

    @property
    def is_coming(self) -> bool:
        return self.runs_unshown or (self.stage is Stage.CONFIRMED and self._is_in_latest_status)

    @property
    def is_withdrawn(self) -> bool:
        """No host should halt for what the UPS announces: it is cancelled, or may yet be."""
        is_just_cancelled = self._clock.now() - self._cancelled_unshown_at < _SLOW_BIT_SECONDS
        return is_just_cancelled or self.stage in (Stage.SENT, Stage.TO_CANCEL)

    @property
    def seconds_left(self) -> float:
        return self._due - self._clock.now()

    def confirm(self, is_shown: bool) -> None:
        self.stage, self._ups_showed_it = Stage.CONFIRMED, is_shown
        self._due = self._clock.now() + self.delay  # a repeat may have restarted the UPS's timer

    def complete_later(self, within: float = 0) -> None:
        """It stays wanted until it is due, or for `within` seconds if that is longer."""
        self.stage = Stage.TO_COMPLETE
        self._due = max(self._due, self._clock.now() + within)

    def cancel_later(self) -> None:
        self.stage = Stage.TO_CANCEL

    def end(self) -> None:
        self.stage = Stage.OVER

    @contextmanager
    def being_cancelled(self) -> Iterator[None]:
        """The block raises Refused if the UPS keeps its cut."""
        is_unshown = self.is_open and not self._ups_showed_it
        if is_unshown:
            self.cancel_later()  # if contact is lost now, no status would tell how it went
        try:
            yield
        except Refused:
            if self.is_open:
                self.stage = Stage.CONFIRMED
            raise
        if is_unshown:
            self._cancelled_unshown_at = self._clock.now()
        self.end()

    def follow(self, is_announced: bool, has_output: bool) -> None:
        """Take in a status: whether it announces a cut, and whether the output is on."""
        if self._has_ended(is_announced, has_output):
            self.end()
        self._is_in_latest_status = is_announced
        if has_output:
            self._output_was_on = True

    def _has_ended(self, is_announced: bool, has_output: bool) -> bool:
        overdue = -self.seconds_left
        if self.stage is Stage.CONFIRMED:
            is_missing_twice = not is_announced and not self._is_in_latest_status
            is_gone = self._ups_showed_it and is_missing_twice
            was_carried_out = self._output_was_on and not has_output
            patience = _STILL_WORTH_CANCELLING if self.is_lent else _LATE_SECONDS
            return is_gone or was_carried_out or overdue > patience
        if self.stage is Stage.TO_COMPLETE:
            return overdue > 0  # it may have been carried out, and must not be again
        return overdue > _STILL_WORTH_CANCELLING
