"""The one interface between the driver and a protocol."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, TypeVar

from nutbridge.clock import Clock
from nutbridge.errors import InvalidRequest, NoReply, OptionError, Refused, Unconfirmed
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.options import whole
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.order import Order, Stage
from nutbridge.protocols.reading import Reading, raised

Result = TypeVar("Result")
Action = Callable[[str | None], None]
_SECONDS_BETWEEN_LOOKS = 0.1


class Delay(NamedTuple):
    """A delay as the UPS will apply it, and the range that may be asked for."""

    seconds: int
    low: int
    high: int


class Plan(NamedTuple):
    """What a power cut would send."""

    wire: str
    delay: int
    returns: bool


class Device(ABC):
    """One UPS on a line. Each protocol subclasses it."""

    mapping_name: ClassVar[str]
    baud_rates: ClassVar[tuple[int, ...]]  # the usual one first
    addresses: ClassVar[range] = range(0)  # the usual one first
    trust_one_reading: ClassVar[bool] = False  # no single corrupt byte can pass its checksum
    speaks_unasked: ClassVar[bool] = False
    works_over_usb: ClassVar[bool] = False
    may_be_swapped: ClassVar[bool] = True  # for another unit, while contact is lost
    timed_actions: ClassVar[tuple[str, ...]] = ()  # those that take an argument, in seconds
    usual_delays: ClassVar[tuple[int, int]] = (30, 180)  # offdelay and ondelay, in seconds
    longest_delays: ClassVar[dict[str, int]] = {}  # in seconds, by option name

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        self.line, self.clock, self.settings = line, line.clock, settings
        self.baud = settings.baud or self.baud_rates[0]
        usual_address = self.addresses[0] if self.addresses else 0
        self.address = usual_address if settings.address is None else settings.address
        self.wanted = self.configured_delays(settings)  # the delays, which upsrw may change
        # A long command calls this each time the UPS answers, to keep the data fresh.
        self.on_answer: Callable[[], None] = lambda: None
        # It calls this with each status that it reads on the way.
        self.on_reading: Callable[[Reading], None] = lambda reading: None
        self.order = Order(self.clock)  # the latest power cut
        self.on_order: Callable[[], None] = lambda: None  # before the first byte of a new one
        self.is_final_cut = False  # the host has halted, so it goes out even if the UPS is silent
        self.pause_before_repeat = 1.0  # some units ignore a request that follows a reply at once
        self.must_hurry: Callable[[], bool] = lambda: False  # the process is about to be killed
        self.low_known_at = math.inf  # if "low" comes in a frame of its own: when that last came

    @property
    def figures_read_at(self) -> float:
        """If the charge or the runtime comes in a slower frame: when that last came."""
        return math.inf

    @classmethod
    def configured_delays(cls, settings: DeviceOptions) -> dict[str, int]:
        off, on = cls.usual_delays
        return {
            "offdelay": off if settings.offdelay is None else settings.offdelay,
            "ondelay": on if settings.ondelay is None else settings.ondelay,
        }

    @classmethod
    def check(cls, settings: DeviceOptions) -> None:
        """Raise OptionError for a setting that this protocol cannot honour."""
        if cls.addresses and settings.address not in (None, *cls.addresses):
            raise OptionError("address", f"give {cls.addresses[0]} to {cls.addresses[-1]}")
        for option, seconds in cls.configured_delays(settings).items():
            most = cls.longest_delays.get(option)
            if most is not None and seconds > most:
                raise OptionError(option, f"this UPS can wait {most} seconds at most; lower it")

    def reconfigure(self, settings: DeviceOptions) -> None:
        """Delays set through upsrw stay, unless the file changed them."""
        if self.configured_delays(settings) != self.configured_delays(self.settings):
            self.wanted = self.configured_delays(settings)
        self.settings = settings

    @abstractmethod
    def poll(self) -> Iterator[Reading]:
        """One round. The status comes first; later readings add the slower details.

        Yield the same object again to say that nothing has changed, which saves judging it anew.
        """

    @abstractmethod
    def probe(self, thorough: bool) -> Iterator[int | None]:
        """The address of each unit that answers. Must be harmless to units of every protocol."""

    def recognises(self) -> bool:
        """For a dialect: whether a unit that answers its parent's probe is of this kind."""
        return False

    def rules_out(self, dialect: str) -> bool:
        """Whether the answer to the probe says not to spend time on asking for this dialect."""
        return False

    def read_status(self, tries: int = 3) -> Reading:
        return retry(lambda: next(self.poll()), tries)

    def forget(self) -> None:  # noqa: B027
        """Contact was lost, and the next unit to answer may be another."""

    def actions(self) -> dict[str, Action]:
        """What this unit can do, by the names that its mapping uses."""
        return {}

    def delays(self) -> dict[str, Delay]:
        """By option name: offdelay, ondelay."""
        return {}

    def begin_order(self, action: str, delay: int) -> Order:
        self.order = Order(self.clock, action, delay)
        self.on_order()
        return self.order

    def _flags_of_order(self) -> frozenset[str]:
        """Two of the Facts, for each reading of a unit that can be cut."""
        return raised(cut_ordered=self.order.is_coming, cut_withdrawn=self.order.is_withdrawn)

    def pending_delay(self) -> int | None:
        """Of the cut that is counting down, if that is known."""
        return self.order.delay if self.order.stage is Stage.CONFIRMED else None

    def default_shutdown(self) -> str:
        """The NUT command for -k; InvalidRequest explains why there is none."""
        return "shutdown.return"

    def cancel_countdown(self) -> None:  # noqa: B027
        """Take back any pending power cut, as far as the UPS can be reached."""

    def shows_our_order(self) -> bool:
        """Whether the status proves that the whole of an order in doubt got through."""
        return False

    def cancel_our_cut(self) -> None:
        """Refused if the UPS keeps it, and Unconfirmed if it is silent."""
        self.order.end()

    def plan(self, action: str) -> Plan | None:
        """None if the action cuts no power."""
        return None

    def history(self) -> Iterator[list[bytes]]:
        """The UPS's event log in batches, between which the driver may poll."""
        raise InvalidRequest(f"{self.mapping_name} has no event history; only sentry keeps one")


def retry(
    ask: Callable[[], Result], tries: int = 3, is_too_late: Callable[[], bool] = lambda: False
) -> Result:
    """A refusal is tried again too, since a busy unit refuses what it will answer next time."""
    for _ in range(tries - 1):
        try:
            return ask()
        except (NoReply, Refused):
            if is_too_late():
                raise
    return ask()


def read_back(ask: Callable[[], Result]) -> Result:
    try:
        return retry(ask)
    except (NoReply, Refused) as error:
        raise Unconfirmed(f"sent, but the UPS did not answer afterwards ({error})") from None


def comes_to_show(look: Callable[[], bool], clock: Clock, seconds: float = 1) -> bool:
    """Whether two readings in a row show something, given `seconds` to begin."""
    give_up, in_a_row = clock.now() + seconds, 0
    while in_a_row < 2:
        if read_back(look):
            in_a_row += 1
        elif clock.now() >= give_up:
            return False
        else:
            in_a_row = 0
            clock.sleep(_SECONDS_BETWEEN_LOOKS)
    return True


def log_confirmation(what: str, confirmed: bool) -> None:
    if confirmed:
        log.info("the UPS confirmed the %s", what)
    else:
        log.warning("the UPS did not confirm the %s", what)


def seconds_argument(argument: str | None, default: int, low: int, high: int) -> int:
    parse = whole(low, high)
    try:
        return parse(str(default) if argument is None else argument)
    except ValueError as error:
        raise InvalidRequest(f"{error} (seconds)") from None


def whole_minutes(seconds: int) -> int:
    """Rounded up."""
    return math.ceil(seconds / 60)
