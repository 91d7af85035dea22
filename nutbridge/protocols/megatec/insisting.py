"""Getting a command to a Q-family unit. Its reply is a hint, and its status is the evidence."""

from abc import abstractmethod
from collections.abc import Callable

from nutbridge.errors import Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.device import Device, read_back
from nutbridge.protocols.megatec import Options
from nutbridge.protocols.megatec.conversation import Conversation, ResendAsked
from nutbridge.protocols.megatec.frames import TOGGLE_BEEPER, Status
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading

Sign = Callable[[Status], bool]  # whether a status shows that a command has been obeyed

_MOST_REFUSALS = 3
_LONGEST_PAUSE = 2.0  # seconds


class Insisting(Device):
    """A device that repeats a command until its status shows the effect."""

    settings: Options

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._talk = Conversation(line)
        self._status: Status | None = None

    @abstractmethod
    def _read_status(self) -> Status: ...

    @abstractmethod
    def _reading(self, status: Status) -> Reading: ...

    def _look(self) -> Status:
        status = self._read_status()
        self.on_reading(self._reading(status))
        return status

    def _shows(self, sign: Sign | None) -> bool:
        """In two readings running. With no sign, it only makes sure that the UPS still answers."""
        status = read_back(self._look)
        return sign is not None and sign(status) and sign(read_back(self._look))

    def _unless_shown_already(self, sign: Sign) -> Sign | None:
        """What the status showed before a command proves nothing about it."""
        return None if self._status and sign(self._status) else sign

    def _insist(
        self,
        command: bytes,
        sign: Sign | None,
        times: int = 2,
        undo: Callable[[], None] = lambda: None,
        may_refuse_repeat: bool = False,
    ) -> bool:
        """True once the status shows `sign`; False if the UPS took it `times` and shows nothing.

        Silence may mean that it was lost. A refusal may be an earlier request's, or the answer to a
        repeat of what the UPS has done already, so `undo` follows it for a clean start.

        While the status shows nothing, each sending ends in one of these ways:

            The reply    When                                    Next
            no refusal   for the `times`-th time running         False
            no refusal   otherwise                               send it again
            a refusal    of a repeat, with `may_refuse_repeat`   False
            a refusal    for the third time in all               raise Refused
            a refusal    otherwise                               `undo`, and start anew

        Once the UPS has refused a repeat, `may_refuse_repeat` holds from then on. The sign of what
        was undone may yet come, so the next sending is repeated whatever the status shows.

        An unreadable answer may have been a refusal, so it adds one sending to `times`, unless that
        would toggle the beeper back.
        """
        taken = refused = 0
        enough, sign_may_be_stale = times, False
        pause = self.pause_before_repeat
        while True:
            refusal = self._send(command)
            if self._talk.answer_was_unreadable and command != TOGGLE_BEEPER:
                enough = times + 1
            is_shown = self._shows(sign)
            refusal = refusal or self._talk.late_refusal  # it comes ahead of that status
            if is_shown and (refusal or not sign_may_be_stale):
                return True
            sign_may_be_stale = False
            if refusal is None:
                taken += 1
                if taken == enough:
                    return False
            elif taken and may_refuse_repeat:
                return False
            else:
                refused += 1
                if refused == _MOST_REFUSALS:
                    raise Refused(refusal)
                if taken:  # it has refused a repeat; if it does so again, that is its way
                    may_refuse_repeat = sign_may_be_stale = True
                taken = 0
                undo()
            if not self.must_hurry():
                self.clock.sleep(pause)
            if taken:
                pause = _LONGEST_PAUSE

    def _send(self, command: bytes) -> str | None:
        """The refusal, if any."""
        try:
            self._talk.tell(command)
        except (Refused, ResendAsked) as error:
            return str(error)
        return None
