"""A Hipulse unit: which of its frames to ask for, and when. It takes no commands."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from nutbridge.errors import NO_POWER_CUT, InvalidRequest, NoReply, Refused
from nutbridge.link.exchange import Line
from nutbridge.logs import LastingFault
from nutbridge.protocols.device import Device, retry
from nutbridge.protocols.hipulse import Options, conditions, frames, meaning
from nutbridge.protocols.hipulse.conversation import Conversation
from nutbridge.protocols.hipulse.frames import Info, Request
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading, Value

_SWEPT_ADDRESSES = range(1, 17)
_IDENTITY_SECONDS = 60
_FIRST_SURVEY_WAIT, _LONGEST_SURVEY_WAIT = 2.0, 3600.0
_JUST_READ = 0.35
_FIGURES = (Request.ANALOG, Request.OUTPUT, Request.SYSTEM)
_OLDEST_FIGURE = 10  # a frame that has gone silent must not hold up the owner's limits
_HALTING = {"alarm6_01", "alarm6_E1", "load_off"}
_PARSERS: dict[Request, Callable[[Info], Any]] = {
    Request.SWITCHES: frames.parse_switches,
    Request.ALARMS: frames.parse_alarms,
    Request.MAKER: frames.parse_maker,
    Request.ANALOG: frames.parse_standard_analog,
    Request.INPUT: frames.parse_counted_analog,
    Request.OUTPUT: frames.parse_counted_analog,
    Request.SYSTEM: frames.parse_counted_analog,
}
_CHANGE_BITS = {Request.SWITCHES: frames.SWITCHES_CHANGED, Request.ALARMS: frames.ALARMS_CHANGED}


class _Answer(NamedTuple):
    contents: Any
    time: float


class Hipulse(Device):
    settings: Options
    mapping_name = "hipulse"
    baud_rates = (9600, 4800, 2400)
    addresses = range(1, 255)
    trust_one_reading = True

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._talk = Conversation(line, self.address, self.settings.version, self.settings.gap)
        self._rotation = deque(meaning.ANALOG_FIELDS)
        self._faults = {request: LastingFault() for request in _PARSERS}
        self._parallel_addresses: list[int] = []
        self.low_known_at = -math.inf
        self.forget()

    def forget(self) -> None:
        self._answers: dict[Request, _Answer] = {}
        self._field_counts: dict[Request, int] = {}
        self._identity_due = -math.inf
        self._survey_due, self._survey_wait = -math.inf, _FIRST_SURVEY_WAIT
        self._at_stake: frozenset[str] = frozenset()
        self._change_bits = 0
        self._latest: Reading | None = None  # None once a frame has brought something new
        self._pulled: set[Request] = set()

    @property
    def figures_read_at(self) -> float:
        """The runtime has a frame of its own, and the estimate rests on two others."""
        times = (self._answers[each].time for each in _FIGURES if each in self._answers)
        return min(times, default=math.inf)

    def reconfigure(self, settings: DeviceOptions) -> None:
        super().reconfigure(settings)
        self._talk.gap, self._latest = self.settings.gap, None

    def default_shutdown(self) -> str:
        raise InvalidRequest(
            f"{NO_POWER_CUT}: the Hipulse protocol has no control commands; set POWEROFF_WAIT "
            "in nut.conf, so that a halted host restarts if mains returns"
        )

    def probe(self, thorough: bool) -> Iterator[int]:
        if self.settings.address is not None:
            yield from filter(self._talk.answers_at, [self.address])
            return
        try:
            yield self._talk.announced_address()
        except NoReply:
            # Several units answering at once make noise; only that is worth a slow sweep.
            thorough = thorough and self._talk.heard_more_than_an_echo()
            if not thorough:
                yield from filter(self._talk.answers_at, [self.address])
        if thorough:
            yield from self._talk.parallel_addresses()
            yield from filter(self._talk.answers_at, _SWEPT_ADDRESSES)

    def poll(self) -> Iterator[Reading]:
        first_round = Request.SWITCHES not in self._answers
        if first_round:
            self._talk.learn_version()
        self._read(Request.SWITCHES, tries=2)
        if first_round:
            self._try(Request.ALARMS)
            if self._reading().flags & {"discharging", "load_off"}:
                self._identify()  # in a parallel system, the load may be safe all the same
                self._survey()
        yield from self._publish_settled()
        if not first_round and self._age(Request.ALARMS) > _JUST_READ:
            self._try(Request.ALARMS)
            if self._latest is None or self._pulled:
                yield from self._publish_settled()
        if self.clock.now() >= self._identity_due:
            self._identify()
        if self.clock.now() >= self._survey_due and "discharging" not in self._reading().flags:
            self._survey()
        turns = 4 if first_round else min(4, math.ceil(self.settings.pollinterval))
        for _ in range(turns):
            self._try(self._rotation[0])
            self._rotation.rotate(-1)
            yield from self._publish_settled()

    def _publish_settled(self) -> Iterator[Reading]:
        """The reading, with any status frame that DATAFLAG marks as changed read first.

        A new 44H beside an old 43H would make an alarm of a plain outage. An outage itself is
        published without waiting.
        """
        for request in _CHANGE_BITS:
            if request in self._pulled:
                if "on_battery" in self._reading().flags:
                    yield self._checked_reading()
                if request == Request.SWITCHES:
                    self._read(request, tries=2)
                else:
                    self._try(request)
        yield self._checked_reading()

    def _checked_reading(self) -> Reading:
        """One module's trouble must not halt hosts for want of knowing about the others."""
        values, flags = self._reading()
        # Asking takes a second, which OB waits for only if the last survey was cut short.
        feared = _HALTING if self._talk.survey_is_whole else _HALTING | {"on_battery"}
        at_stake = flags & feared if conditions.differs_from_its_system(values) else frozenset()
        if at_stake - self._at_stake and not self._is_parallel():
            self._survey(tries=2)
        self._at_stake = at_stake
        return self._reading()

    def _read(self, request: Request, tries: int) -> None:
        self._pulled.discard(request)
        flag, contents = retry(lambda: self._talk.ask(request, _PARSERS[request]), tries)
        if request != Request.MAKER:
            own = _CHANGE_BITS.get(request, 0)  # means nothing in its own frame
            risen = flag & ~self._change_bits & ~own  # a stuck bit must not starve the rest
            self._change_bits = flag & ~own | self._change_bits & own
            self._pulled |= {each for each, bit in _CHANGE_BITS.items() if risen & bit}
        if request in meaning.ANALOG_FIELDS:
            # Only their counts tell E1H to E3H apart, so a new count may be a late reply.
            known = self._field_counts.get(request, len(meaning.ANALOG_FIELDS[request]))
            if len(contents) != known:
                self.line.settle()
                _, contents = self._talk.ask(request, _PARSERS[request])
                self._field_counts[request] = len(contents)
        if request not in _CHANGE_BITS or contents != self._contents(request):
            self._latest = None
        self._answers[request] = _Answer(contents, self.clock.now())
        if request == Request.ALARMS:
            self.low_known_at = self.clock.now()

    def _try(self, request: Request) -> None:
        """A frame that fails takes only its own variables with it."""
        known, fault = self._answers.get(request), self._faults[request]
        try:
            self._read(
                request, tries=2 if known or request in (Request.ALARMS, Request.MAKER) else 1
            )
        except (NoReply, Refused) as error:
            if isinstance(error, Refused) or self._is_too_old(request):
                self._answers.pop(request, None)
                self._latest = None
                effect = "LB and alarms" if request == Request.ALARMS else "its variables"
                fault.report(f"no {request:02X}H frame, so {effect} are missing: {error}")
        else:
            fault.clear(f"the {request:02X}H frame is back")

    def _is_too_old(self, request: Request) -> bool:
        if request in _FIGURES:
            return self._age(request) > min(self.settings.staleafter, _OLDEST_FIGURE)
        return request != Request.MAKER and self._age(request) > self.settings.staleafter

    def _identify(self) -> None:
        self._try(Request.MAKER)
        known = Request.MAKER in self._answers
        self._identity_due = self.clock.now() + (_IDENTITY_SECONDS if known else 10)

    def _survey(self, tries: int = 1) -> None:
        """Who else is in the parallel system. A lost reply proves nothing, so it is asked again."""
        for _ in range(0 if self.settings.shared else tries):  # there, every unit would answer
            found = set(self._talk.parallel_addresses())
            whole = self._talk.survey_is_whole
            self._parallel_addresses = sorted(
                found.union(() if whole else self._parallel_addresses)
            )
            self._latest = None
            if whole:
                break
        settled = self.settings.shared or self._talk.survey_is_whole
        self._survey_due = math.inf if settled else self.clock.now() + self._survey_wait
        self._survey_wait = min(2 * self._survey_wait, _LONGEST_SURVEY_WAIT)

    def _is_parallel(self) -> bool:
        maker = self._contents(Request.MAKER)
        rating = maker and frames.parse_name(maker.name)
        named = bool(rating and rating.multi_module)
        return self.settings.parallel or named or len(self._parallel_addresses) > 1

    def _age(self, request: Request) -> float:
        answer = self._answers.get(request)
        return self.clock.now() - answer.time if answer else math.inf

    def _contents(self, request: Request) -> Any:
        answer = self._answers.get(request)
        return answer.contents if answer else None

    def _reading(self) -> Reading:
        self._latest = self._latest or self._build_reading()
        return self._latest

    def _build_reading(self) -> Reading:
        values: dict[str, Value] = {}
        for request in self._rotation:  # oldest first: 41H and E1H both give the input voltages
            fields = zip(
                meaning.ANALOG_FIELDS[request], self._contents(request) or (), strict=False
            )
            values |= {name: value for name, value in fields if value is not None}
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
