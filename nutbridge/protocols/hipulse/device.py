"""A Hipulse unit: which of its frames to ask for, and when. It takes no commands."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from nutbridge.errors import NO_POWER_CUT, InvalidRequest, NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.logs import LastingFault
from nutbridge.protocols.device import Device, retry
from nutbridge.protocols.hipulse import Options, conditions, frames, items, meaning
from nutbridge.protocols.hipulse.conversation import Conversation
from nutbridge.protocols.hipulse.frames import Info, Request
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading, Value

_SWEPT_ADDRESSES = range(1, 17)
_IDENTITY_SECONDS, _IDENTITY_RETRY_SECONDS = 60, 10
_FIRST_SURVEY_WAIT, _LONGEST_SURVEY_WAIT = 2.0, 3600.0  # seconds after a survey that was cut short
_JUST_READ_SECONDS = 0.35
_FIGURES = (Request.ANALOG, Request.OUTPUT, Request.SYSTEM)
_OLDEST_FIGURE_SECONDS = 10  # a frame that has gone silent must not hold up the owner's limits
_HALTING_FLAGS = {
    conditions.alarm_flag(items.BATTERY_VOLTAGE, items.BATTERY_AT_CUT_OFF),
    conditions.alarm_flag(items.BATTERY_VOLTAGE, items.BATTERY_PREWARNING),
    "load_off",
}
_PARSERS: dict[Request, Callable[[Info], Any]] = {
    Request.SWITCHES: frames.parse_switches,
    Request.ALARMS: frames.parse_alarms,
    Request.MAKER: frames.parse_maker,
    Request.ANALOG: frames.parse_standard_analog,
    Request.INPUT: frames.parse_counted_analog,
    Request.OUTPUT: frames.parse_counted_analog,
    Request.SYSTEM: frames.parse_counted_analog,
}
# The two status frames, and the bit of DATAFLAG that marks each as changed.
_CHANGE_BITS = {Request.SWITCHES: frames.SWITCHES_CHANGED, Request.ALARMS: frames.ALARMS_CHANGED}


class _Answer(NamedTuple):
    contents: Any
    time: float


class Hipulse(Device):
    settings: Options
    mapping_name = "hipulse"
    baud_rates = (9600, 4800, 2400)
    addresses = frames.ADDRESSES
    trust_one_reading = True

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._talk = Conversation(line, self.address, self.settings.version, self.settings.gap)
        self._rotation = deque(meaning.ANALOG_FIELDS)  # the next to be read comes first
        self._faults = {request: LastingFault() for request in _PARSERS}
        self._parallel_addresses: list[int] = []
        self.low_known_at = -math.inf
        self.forget()

    def forget(self) -> None:
        self._answers: dict[Request, _Answer] = {}
        self._field_counts: dict[Request, int] = {}
        self._identity_due = -math.inf
        self._survey_due, self._survey_wait = -math.inf, _FIRST_SURVEY_WAIT
        self._at_stake: frozenset[str] = frozenset()  # flags that a survey might clear
        self._raised_bits: set[int] = set()  # of DATAFLAG
        self._latest: Reading | None = None  # None once a frame has brought something new
        self._marked_changed: set[Request] = set()  # by DATAFLAG, and not read since

    @property
    def figures_read_at(self) -> float:
        """The runtime has a frame of its own, and the estimate rests on two others."""
        times = (self._answers[each].time for each in _FIGURES if each in self._answers)
        return min(times, default=math.inf)

    def reconfigure(self, settings: DeviceOptions) -> None:
        super().reconfigure(settings)
        self._talk.gap = self.settings.gap
        self._latest = None

    def default_shutdown(self) -> str:
        raise InvalidRequest(
            f"{NO_POWER_CUT}: the Hipulse protocol has no control commands; set POWEROFF_WAIT "
            "in nut.conf, so that a halted host restarts if mains returns"
        )

    def probe(self, thorough: bool) -> Iterator[int]:
        if self.settings.address is not None:
            yield from self._answering([self.address])
            return
        should_sweep = thorough
        try:
            yield self._talk.announced_address()
        except NoReply:
            # Several units answering at once make noise; only that is worth a slow sweep.
            should_sweep = thorough and self._talk.heard_more_than_an_echo()
            if not should_sweep:
                yield from self._answering([self.address])
        if should_sweep:
            yield from self._talk.parallel_addresses()
            yield from self._answering(_SWEPT_ADDRESSES)

    def _answering(self, addresses: Iterable[int]) -> Iterator[int]:
        return (address for address in addresses if self._talk.answers_at(address))

    def poll(self) -> Iterator[Reading]:
        is_first_round = Request.SWITCHES not in self._answers
        if is_first_round:
            yield from self._poll_first_status()
        else:
            yield from self._poll_status()
        if self.clock.now() >= self._identity_due:
            self._identify()
        if self.clock.now() >= self._survey_due and "discharging" not in self._reading().flags:
            self._survey()
        yield from self._poll_analog(is_first_round)

    def _poll_first_status(self) -> Iterator[Reading]:
        self._talk.learn_version()
        self._read(Request.SWITCHES, tries=2)
        self._try(Request.ALARMS)
        if self._reading().flags & {"discharging", "load_off"}:
            self._identify()  # in a parallel system, the load may be safe all the same
            self._survey()
        yield from self._settled_readings()

    def _poll_status(self) -> Iterator[Reading]:
        self._read(Request.SWITCHES, tries=2)
        yield from self._settled_readings()
        if self._age(Request.ALARMS) > _JUST_READ_SECONDS:
            self._try(Request.ALARMS)
            has_news = self._latest is None
            if has_news or self._marked_changed:
                yield from self._settled_readings()

    def _poll_analog(self, is_first_round: bool) -> Iterator[Reading]:
        """The first round reads every frame. Later ones read one for each second between polls."""
        turns = len(self._rotation)
        if not is_first_round:
            turns = min(turns, math.ceil(self.settings.pollinterval))
        for _ in range(turns):
            self._try(self._rotation[0])
            self._rotation.rotate(-1)
            yield from self._settled_readings()

    def _settled_readings(self) -> Iterator[Reading]:
        """The reading, with any status frame that DATAFLAG marks as changed read first.

        A new 44H beside an old 43H would make an alarm of a plain outage. An outage itself is
        published without waiting.
        """
        for request in _CHANGE_BITS:
            if request in self._marked_changed:
                if "on_battery" in self._reading().flags:
                    yield self._checked_reading()
                if request == Request.SWITCHES:
                    self._read(request, tries=2)
                else:
                    self._try(request)
        yield self._checked_reading()

    def _checked_reading(self) -> Reading:
        """One module's trouble must not halt hosts for want of knowing about the others."""
        at_stake = self._flags_at_stake()
        newly_at_stake = at_stake - self._at_stake
        if newly_at_stake and not self._is_parallel():
            self._survey(tries=2)
        self._at_stake = at_stake
        return self._reading()

    def _flags_at_stake(self) -> frozenset[str]:
        """Those that could halt hosts, and may be wrong if the module is one of several."""
        values, flags = self._reading()
        if not conditions.differs_from_its_system(values):
            return frozenset()
        if self._talk.survey_is_whole:
            return flags & _HALTING_FLAGS
        # Asking takes a second, which OB waits for only if the last survey was cut short.
        return flags & (_HALTING_FLAGS | {"on_battery"})

    def _read(self, request: Request, tries: int) -> None:
        self._marked_changed.discard(request)
        dataflag, contents = retry(lambda: self._talk.ask(request, _PARSERS[request]), tries)
        if request != Request.MAKER:  # the one reply that has no DATAFLAG
            self._follow_dataflag(request, dataflag)
        if request in meaning.ANALOG_FIELDS:
            contents = self._ask_again_if_count_is_new(request, contents)
        is_same_status = request in _CHANGE_BITS and contents == self._contents(request)
        if not is_same_status:
            self._latest = None
        self._answers[request] = _Answer(contents, self.clock.now())
        if request == Request.ALARMS:
            self.low_known_at = self.clock.now()

    def _follow_dataflag(self, answered: Request, dataflag: int) -> None:
        for request, bit in _CHANGE_BITS.items():
            if request == answered:  # a frame's own bit means nothing in it
                continue
            if not dataflag & bit:
                self._raised_bits.discard(bit)
            elif bit not in self._raised_bits:  # a stuck bit must not starve the other frames
                self._raised_bits.add(bit)
                self._marked_changed.add(request)

    def _ask_again_if_count_is_new(
        self, request: Request, fields: list[float | None]
    ) -> list[float | None]:
        """Only their counts tell E1H to E3H apart, so a new count may be a late reply."""
        known_count = self._field_counts.get(request, len(meaning.ANALOG_FIELDS[request]))
        if len(fields) != known_count:
            self.line.settle()
            _, fields = self._talk.ask(request, _PARSERS[request])
            self._field_counts[request] = len(fields)
        return fields

    def _try(self, request: Request) -> None:
        """A frame that fails takes only its own variables with it."""
        fault = self._faults[request]
        is_expected = request in self._answers or request in (Request.ALARMS, Request.MAKER)
        try:
            self._read(request, tries=2 if is_expected else 1)
        except (NoReply, Refused) as error:
            if isinstance(error, Refused) or self._is_too_old(request):
                self._answers.pop(request, None)
                self._latest = None
                effect = "LB and alarms" if request == Request.ALARMS else "its variables"
                fault.report(f"no {request:02X}H frame, so {effect} are missing: {error}")
        else:
            fault.clear(f"the {request:02X}H frame is back")

    def _is_too_old(self, request: Request) -> bool:
        if request == Request.MAKER:
            return False
        oldest = self.settings.staleafter
        if request in _FIGURES:
            oldest = min(oldest, _OLDEST_FIGURE_SECONDS)
        return self._age(request) > oldest

    def _identify(self) -> None:
        self._try(Request.MAKER)
        wait = _IDENTITY_SECONDS if Request.MAKER in self._answers else _IDENTITY_RETRY_SECONDS
        self._identity_due = self.clock.now() + wait

    def _survey(self, tries: int = 1) -> None:
        """Who else is in the parallel system. A lost reply proves nothing, so it is asked again."""
        if not self.settings.shared:  # on a shared line, every unit would answer at once
            self._find_parallel_addresses(tries)
        if self.settings.shared or self._talk.survey_is_whole:
            self._survey_due = math.inf
        else:
            self._survey_due = self.clock.now() + self._survey_wait
        self._survey_wait = min(2 * self._survey_wait, _LONGEST_SURVEY_WAIT)

    def _find_parallel_addresses(self, tries: int) -> None:
        for _ in range(tries):
            found = set(self._talk.parallel_addresses())
            if not self._talk.survey_is_whole:
                found.update(self._parallel_addresses)
            self._parallel_addresses = sorted(found)
            self._latest = None
            if self._talk.survey_is_whole:
                return

    def _is_parallel(self) -> bool:
        if self.settings.parallel or len(self._parallel_addresses) > 1:
            return True
        maker = self._contents(Request.MAKER)
        rating = frames.parse_name(maker.name) if maker else None
        return rating is not None and rating.multi_module

    def _age(self, request: Request) -> float:
        answer = self._answers.get(request)
        return self.clock.now() - answer.time if answer else math.inf

    def _contents(self, request: Request) -> Any:
        answer = self._answers.get(request)
        return answer.contents if answer else None

    def _reading(self) -> Reading:
        if self._latest is None:
            self._latest = self._build_reading()
        return self._latest

    def _build_reading(self) -> Reading:
        values = self._analog_values()
        states = meaning.name_switches(self._contents(Request.SWITCHES))
        alarms = self._contents(Request.ALARMS) or {}
        values |= states | meaning.breaker_and_sync(alarms)
        if maker := self._contents(Request.MAKER):
            values |= meaning.identity(maker)
        if len(self._parallel_addresses) > 1:
            values["parallel_addresses"] = ",".join(map(str, self._parallel_addresses))
        values["version"] = f"{self._talk.version:02X}"
        meaning.add_derived(values)
        return Reading(values, conditions.flags(values, alarms, self._is_parallel()))

    def _analog_values(self) -> dict[str, Value]:
        values: dict[str, Value] = {}
        for request in self._rotation:  # oldest first: 41H and E1H both give the input voltages
            names, fields = meaning.ANALOG_FIELDS[request], self._contents(request) or ()
            for name, value in zip(names, fields, strict=False):
                if value is not None:
                    values[name] = value
        return values
