"""A power cut that we have ordered. It outlives the exchange that sent it."""

from enum import Enum, auto

from nutbridge.clock import Clock

_LATE_SECONDS = 5  # a UPS's timer is no more exact than this
_STILL_WORTH_CANCELLING = 600  # after it was due; any later, and the output stays as it is


class Stage(Enum):
    SENT = auto()  # some or all of it has gone out, and the status has yet to say
    CONFIRMED = auto()  # the UPS shows it, or has taken it and never shows one
    WANTED = auto()  # in doubt, and to be completed when contact returns
    WITHDRAWN = auto()  # in doubt, and to be cancelled when contact returns
    OVER = auto()  # refused, cancelled or carried out; or none was given


class Order:
    def __init__(self, clock: Clock, action: str = "", delay: int = 0) -> None:
        """With no action, it stands for none."""
        self._clock, self.action, self.delay = clock, action, delay
        self.stage = Stage.SENT if action else Stage.OVER
        self._due = clock.now() + delay
        self._is_shown = self._was_announced = self._had_output = False

    @property
    def is_in_doubt(self) -> bool:
        return self.stage in (Stage.WANTED, Stage.WITHDRAWN)

    @property
    def is_hidden(self) -> bool:
        """It may be running, and the status would not tell."""
        return self.stage is not Stage.OVER and not self._is_shown

    @property
    def is_coming(self) -> bool:
        return self.stage is Stage.CONFIRMED and (self._was_announced or not self._is_shown)

    @property
    def is_void(self) -> bool:
        """No host should halt for it: it is being cancelled, or may yet be."""
        return self.stage in (Stage.SENT, Stage.WITHDRAWN)

    def confirm(self, is_shown: bool) -> None:
        self.stage, self._is_shown = Stage.CONFIRMED, is_shown
        self._due = self._clock.now() + self.delay  # a repeat may have restarted the UPS's timer

    def follow(self, is_announced: bool, has_output: bool) -> None:
        """At each status."""
        overdue = self._clock.now() - self._due
        if self.stage is Stage.CONFIRMED:
            was_cancelled = self._is_shown and not (is_announced or self._was_announced)
            was_cut = self._had_output and not has_output
            is_over = was_cancelled or was_cut or overdue > _LATE_SECONDS
        elif self.stage is Stage.WANTED:
            is_over = overdue > 0  # it may have been carried out, and must not be again
        else:
            is_over = overdue > _STILL_WORTH_CANCELLING
        if is_over:
            self.stage = Stage.OVER
        self._was_announced = is_announced
        self._had_output |= has_output
