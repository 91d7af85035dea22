"""Getting a command to a Q-family unit. Its reply is a hint, and its status is the evidence."""

from abc import abstractmethod
from collections.abc import Callable

from nutbridge.errors import Refused
from nutbridge.link.exchange import Line
from nutbridge.protocols.device import Device, read_back
from nutbridge.protocols.megatec import Options
from nutbridge.protocols.megatec.conversation import Conversation, ResendAsked
from nutbridge.protocols.megatec.frames import TOGGLE_BEEPER, Status
from nutbridge.protocols.megatec.sendings import Answer, Sendings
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
        refused_repeat_means_done: bool = False,
    ) -> bool:
        """True once the status shows `sign`; False if the UPS took it `times` and shows nothing.

        Silence may mean that it was lost. A refusal may be an earlier request's, or the answer to a
        repeat of what the UPS has done already, so `undo` follows it for a clean start.

        A repeat is a sending that follows one that was not refused. When a repeat is refused, we
        undo the first sending, but a status that lags may still show its sign. So the sign counts
        as stale after the next sending, unless that is refused too. An unreadable answer adds one
        to `times`.

            After a sending                                            Next
            the status shows the sign, and it is not stale             True
            `times` sendings in a row were not refused                 False
            a repeat was refused, for the second time                  False
            a repeat was refused, and `refused_repeat_means_done`      False
            the third refusal                                          raise Refused
            any other refusal                                          `undo`, and send again
            anything else                                              send again
        """
        sendings = Sendings()
        enough_refused_repeats = 1 if refused_repeat_means_done else 2
        while True:
            follows_refused_repeat = sendings.last_was_a_refused_repeat
            answer, is_shown = self._send_and_look(command, sign)
            sign_may_be_stale = follows_refused_repeat and not answer.refusal
            if is_shown and not sign_may_be_stale:
                return True
            sendings.add(answer)
            if sendings.were_taken_in_a_row(times):
                return False
            if sendings.refused_repeats == enough_refused_repeats:
                return False
            if answer.refusal:
                if sendings.refusals == _MOST_REFUSALS:
                    raise Refused(answer.refusal)
                undo()
            self._pause_after(sendings)

    def _send_and_look(self, command: bytes, sign: Sign | None) -> tuple[Answer, bool]:
        """The answer, and whether the status then shows `sign`."""
        refusal = None
        try:
            self._talk.tell(command)
        except (Refused, ResendAsked) as error:
            refusal = str(error)
        # An unreadable answer may have been a refusal, but one more toggle would undo the last.
        needs_extra_sending = self._talk.answer_was_unreadable and command != TOGGLE_BEEPER
        is_shown = self._shows(sign)
        refusal = refusal or self._talk.late_refusal  # that look may have heard one
        return Answer(refusal, needs_extra_sending), is_shown

    def _pause_after(self, sendings: Sendings) -> None:
        """A slow unit may need more than the rest before a command, so it gets the longest pause.

        So does a unit that shows nothing after a repeat, since it may be slow without our knowing.
        """
        if self.must_hurry():
            return
        if self._talk.slowness.is_slow or sendings.has_repeated_a_taken_one:
            self.clock.sleep(_LONGEST_PAUSE)
        else:
            self.clock.sleep(self.pause_before_repeat)
