"""The real driver and simulators joined on a virtual clock, so that minutes take milliseconds."""

from collections import deque
from contextlib import nullcontext
from copy import copy
from itertools import groupby

from nutbridge.config.source import Source
from nutbridge.driver.loop import Driver
from nutbridge.driver.polling import Monitor
from nutbridge.errors import LinkError
from nutbridge.link.exchange import Line
from nutbridge.nut.request import Outcome, Request
from nutbridge.nut.words import split_words
from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.unit import Unit
from nutbridge.simulators.wire import Wire

ALL_PROTOCOLS = list(SIMULATORS)
PROTOCOLS = ALL_PROTOCOLS[:4]  # the rest are variations, which the slower tests leave out


class VirtualClock:
    def __init__(self):
        self.time = 1000.0

    def now(self):
        return self.time

    def sleep(self, seconds):
        self.time += max(seconds, 0)


class VirtualLink:
    def __init__(self, wire, clock):
        self.wire, self.clock = wire, clock
        self.is_open = False
        self.plugged = True
        self.sent = deque(maxlen=10_000)  # (time, bytes)

    def _check(self):
        if not self.plugged:
            raise LinkError("the adapter is unplugged")

    def open(self, baud):
        self._check()
        self.wire.advance(self.clock.now())
        self.is_open, self.wire.host_baud = True, baud

    def close(self):
        self.is_open = False

    def set_baud(self, baud):
        self.wire.host_baud = baud

    def write(self, data):
        self._check()
        self.sent.append((self.clock.now(), data))
        self.wire.send(data, self.clock.now())

    def read(self, timeout):
        self._check()
        deadline = self.clock.now() + timeout
        while not (data := self.wire.advance(self.clock.now())) and self.clock.now() < deadline:
            self.clock.sleep(max(min(self.wire.next_event(), deadline) - self.clock.now(), 1e-4))
        return data

    def turn(self):
        return nullcontext()

    def fileno(self):
        return None

    def was_replaced(self):
        return False


class Scripted(Unit):
    """Answers each request with literal bytes; a list gives one reply after another."""

    usual_baud = 2400

    def __init__(self, replies):
        super().__init__()
        self.replies = replies

    def receive(self, data, now):
        reply = self.replies.get(data, b"")
        if isinstance(reply, list):
            return reply.pop(0) if len(reply) > 1 else reply[0]
        return reply

    def swap(self):
        raise NotImplementedError


def line_to(wire):
    clock = VirtualClock()
    return Line(VirtualLink(wire, clock), clock)


class Rig:
    def __init__(
        self, protocol, *options, unit=None, baud=None, seed=0, start=True, journal=None, **traits
    ):
        self.unit = unit or SIMULATORS[protocol](**traits)
        self.power = self.unit.power
        self.wire = Wire([self.unit], baud, seed)
        self.faults = self.wire.faults
        self.options = ["port=/dev/virtual", f"protocol={protocol}", *options]
        self.line = self.make_line()
        self.link, self.clock = self.line.link, self.line.clock
        self.monitor = Monitor(self._load(), self.line, journal)
        self.driver = Driver(self.monitor, self._load)
        self.statuses = []  # (time, words) at each change
        self.monitor.on_change = self._note_status
        if start:
            self.monitor.poll_fully()

    def make_line(self):
        return line_to(self.wire)

    def _load(self):
        return Source("ups", tuple(self.options), use_ups_conf=False).load()

    def _note_status(self):
        if not self.statuses or self.statuses[-1][1] != self.words:
            self.statuses.append((self.clock.now(), self.words))

    @property
    def variables(self):
        return self.monitor.snapshot.variables

    @property
    def status(self):
        return self.variables.get("ups.status")

    @property
    def words(self):
        return set((self.status or "").split())

    @property
    def fresh(self):
        return self.clock.now() < self.monitor.snapshot.fresh_until

    @property
    def commands(self):
        return {name for name in self.monitor.snapshot.commands if not name.startswith("driver.")}

    def ever(self, *words):
        return any(set(words) <= seen for _, seen in self.statuses)

    def change_at(self, moment, **changes):
        """Change the power at an exact time, even in the middle of an exchange."""
        advance = self.power.advance

        def advance_and_change(now):
            if now >= moment:
                advance(moment)
                vars(self.power).update(changes)
                del self.power.advance
            advance(now)

        self.power.advance = advance_and_change

    def break_line(self, how, broken):
        if how == "unplugged":
            self.link.plugged = not broken
        else:
            setattr(self.faults, how, broken)

    def run(self, seconds):
        end = self.clock.now() + seconds
        while self.clock.now() < end:
            idle = self.driver.step()
            self.clock.sleep(min(idle, end - self.clock.now()))
        self.power.advance(self.clock.now())

    def skip(self, seconds):
        """For the UPS's long timers: the driver polls only at the end."""
        self.clock.sleep(seconds)
        self.run(2)

    def run_until(self, condition, limit=60):
        """Returns the seconds that it took."""
        started, idle = self.clock.now(), 0
        while not condition():
            assert self.clock.now() - started < limit, f"still {self.status} after {limit} s"
            self.clock.sleep(idle)
            idle = self.driver.step()
        return self.clock.now() - started

    def submit(self, verb, name, argument=None):
        replies = []
        self.driver.submit(Request(verb, name, argument, "id", replies.append))
        return replies

    def request(self, verb, name, argument=None):
        replies = self.submit(verb, name, argument)
        self.run_until(lambda: replies and not replies[-1].startswith("ANSWER"), 300)
        return [split_words(reply.encode()) for reply in replies]

    def command(self, name, argument=None):
        return Outcome(int(self.request("INSTCMD", name, argument)[0][2]))

    def set(self, name, value):
        return Outcome(int(self.request("SET", name, value)[0][2]))

    def kill_power(self):
        self.set("driver.flag.allow_killpower", "1")
        return self.command("driver.killpower")

    def sent_since(self, time):
        return [data for when, data in self.link.sent if when >= time]


def scripted(protocol, replies, *options, **arguments):
    table = {f"{request}\r".encode(): copy(reply) for request, reply in replies.items()}
    return Rig(protocol, *options, unit=Scripted(table), **arguments)


def once_each(sent):
    """Without the repeats of a command that no status confirmed."""
    return [each for each, _ in groupby(sent)]


def subset(variables, expected):
    """For `assert subset(variables, expected) == expected`; None stands for absent."""
    return {name: variables.get(name) for name in expected}
