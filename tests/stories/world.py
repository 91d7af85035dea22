"""All of a story but the driver and its owner: time, the mains, the unit and the line."""

import heapq
import math
import random
from collections import Counter, deque
from functools import partial
from itertools import count

from nutbridge.link.usb.bus import WRITE_SECONDS
from nutbridge.link.usb.port import UsbLink
from nutbridge.simulators import SIMULATORS
from nutbridge.simulators.faults import KINDS as REPLY_FAULTS
from nutbridge.simulators.power import Power
from nutbridge.simulators.wire import Wire
from tests.stories.script import REQUEST_FAULTS, SERIAL
from tests.virtual import VirtualClock, VirtualLink
from tests.virtual_usb import VirtualBus

_LATE_SECONDS, _RECOVERY_SECONDS = 1.3, 3
_DAMAGE = ("flip", "drop", "insert")


class Timeline(VirtualClock):
    """Things happen while the driver waits, in the middle of an exchange too."""

    def __init__(self, catch_up):
        super().__init__()
        self._catch_up, self._due, self._order = catch_up, [], count()

    def after(self, seconds, action, *arguments):
        entry = (self.time + seconds, next(self._order), partial(action, *arguments))
        heapq.heappush(self._due, entry)

    def sleep(self, seconds):
        end = self.time + max(seconds, 0)
        while self._due and self._due[0][0] <= end:
            self.time, _, action = heapq.heappop(self._due)
            self._catch_up(self.time)
            action()
        self.time = end


class _WriteFaults(deque):
    """Tells when one strikes."""

    def __init__(self, on_fault):
        super().__init__()
        self._on_fault = on_fault

    def popleft(self):
        if fault := super().popleft():
            self._on_fault(fault)
        return fault


class World:
    """The methods from `outage` to `spoil_reply` are events, which script.py names."""

    def __init__(self, story):
        self.power = Power(**story.power)
        self.unit = SIMULATORS[story.protocol](self.power, **story.traits)
        self.wire = Wire([self.unit], seed=story.seed)
        self.wire.least_interval = story.least_interval
        self.clock = Timeline(self.wire.run_units)
        self.wire.run_units(self.clock.now())
        self.wall_offset = 1.8e9
        self.before_a_spell_ends = lambda: None
        self.spoiled_at = -math.inf  # when a frame was last lost, damaged, late or refused
        self._random, self._holds = random.Random(story.seed), Counter()
        self._link = self._socket = self.other_socket = None
        if story.link != SERIAL:
            self._bus = VirtualBus(self.clock)
            self._socket = self._bus.plug_in(story.link, self.wire)
            self._socket.bridge.write_faults = _WriteFaults(self._note_spoiled_write)
        self._storm_rate, self._usual_load = 0, self.power.load
        self._request_plan, self._reply_plan = deque(), deque()
        self._spoiled_requests, self._replies_since_damage = set(), math.inf
        self._send_whole, self.wire.send = self.wire.send, self._send
        self._reply_by_plan, self.wire.faults.apply = self.wire.faults.apply, self._reply

    def new_link(self, settings):
        """For a driver that is starting."""
        if self._socket:
            return UsbLink(settings, self.clock, self._bus)
        self._link = VirtualLink(self.wire, self.clock)
        self._link.plugged = not self._holds["unplugged"]
        return self._link

    def wall_time(self):
        """The host's calendar, which may jump."""
        return self.clock.now() + self.wall_offset

    @property
    def line_is_broken(self):
        return any(self._holds[how] for how in ("silent", "rubbish", "unplugged"))

    @property
    def line_is_bad(self):
        """Or was, so lately that a driver may still be waiting for a reply."""
        return self.line_is_broken or self.clock.now() < self.spoiled_at + _RECOVERY_SECONDS

    def _hold(self, name, seconds, switch):
        """Of two spells that overlap, the later end counts."""

        def release():
            self.before_a_spell_ends()
            self._holds[name] -= 1
            if not self._holds[name]:
                switch(False)

        self._holds[name] += 1
        switch(True)
        self.clock.after(seconds, release)

    def _hold_value(self, target, name, seconds, during, after):
        self._hold(name, seconds, lambda on: setattr(target, name, during if on else after))

    def outage(self, seconds):
        self._hold_value(self.power, "mains", seconds, False, True)

    def generator(self, seconds):
        self._hold_value(self.power, "generator", seconds, True, False)
        self.outage(seconds)

    def flapping(self, off, on, times):
        for number in range(times):
            self.clock.after(number * (off + on), self.outage, off)

    def self_test(self, seconds):
        """As a unit schedules one: after a quiet spell on mains."""
        if all(self.power.earlier(ago).feed == "mains" for ago in range(5)):
            self.power.start_test(seconds)

    def load(self, percent):
        self._usual_load = self.power.load = percent

    def surge(self, percent, seconds):
        self._hold(
            "surge",
            seconds,
            lambda on: setattr(self.power, "load", percent if on else self._usual_load),
        )

    def cell_fails(self, health):
        self.power.health = health

    def battery_collapses(self):
        self.power.collapsing = True

    def rectifier_fault(self, seconds):
        self._hold_value(self.power, "rectifier", seconds, False, True)

    def brownout(self, seconds):
        self._hold_value(self.power, "brownout", seconds, True, False)

    def bypass(self, kind, seconds):
        self._hold_value(self.power, "bypass", seconds, kind, "off")

    def jump_wall_clock(self, seconds):
        self.wall_offset += seconds

    def break_line(self, how, seconds):
        self.spoiled_at = self.clock.now()
        if how == "unplugged":
            self._hold(how, seconds, self._unplug)
        else:
            self._hold_value(self.wire.faults, how, seconds, True, False)

    def _unplug(self, unplugged):
        if self._link:
            self._link.plugged = not unplugged
        elif unplugged:
            self._socket.plugged = False
        else:
            self._socket.replug()

    def upset_bridge(self, fault):
        self.spoiled_at = self.clock.now()
        self._socket.bridge.spoil(fault)

    def spoil_write(self, fault, after_whole_ones):
        self._socket.bridge.write_faults += [*[None] * after_whole_ones, fault]

    def _note_spoiled_write(self, fault):
        self.spoiled_at = self.clock.now() + (0 if fault == "stalled" else WRITE_SECONDS)

    def stall_on_index(self, index):
        self._socket.bridge.stalls_on.add(index)

    def plug_in_another(self, kind):
        """One that comes while the driver has no hold on ours could be ours in another socket."""
        if self._socket.plugged and self._socket.claimed_at:
            self.other_socket = self._bus.plug_in(kind, Wire([SIMULATORS["megatec"]()]))

    def slow_replies(self, delay, seconds):
        self._hold_value(self.unit, "turnaround", seconds, delay, type(self.unit).turnaround)

    def storm(self, rate, seconds):
        self._hold_value(self, "_storm_rate", seconds, rate, 0)

    def spoil_request(self, kind, after_whole_ones):
        self._request_plan += [*[None] * after_whole_ones, kind]

    def stray_refusal(self, after_whole_ones):
        self.spoil_request("refuse", after_whole_ones)

    def spoil_reply(self, kind, after_whole_ones):
        self._reply_plan += [*[None] * after_whole_ones, kind]

    def _next_fault(self, plan, kinds):
        if plan:
            return plan.popleft()
        return self._random.choice(kinds) if self._random.random() < self._storm_rate else None

    def _send(self, data, now):
        """A request that nothing acknowledges is beyond help if its repeat is lost too."""
        kind = self._next_fault(self._request_plan, REQUEST_FAULTS)
        if data in self._spoiled_requests:
            kind = None
            self._spoiled_requests.remove(data)
        if getattr(self.unit, "refuse_commands", False) and self.spoiled_at > -math.inf:
            kind = None  # two lost refusals would pass for consent, even with another between them
        if kind or self.line_is_broken:
            self.spoiled_at = now
            self._spoiled_requests.add(data)
        if kind == "garble":  # into nonsense: no driver could tell S.5R0003 from S.4R0003
            at = self._random.randrange(len(data))
            data = data[:at] + bytes((data[at] ^ 0x80,)) + data[at + 1 :]
        elif kind == "cut short":
            data = data[:-1]
        elif kind == "late":
            now += _LATE_SECONDS
        elif kind == "refuse":
            self.unit.stray_refusals = 1
        if kind != "lose":
            self._send_whole(data, now)

    def _reply(self, reply):
        """Two replies that are damaged alike would pass for the truth, with no checksum."""
        kind = self._next_fault(self._reply_plan, REPLY_FAULTS)
        self._replies_since_damage += 1
        if kind in _DAMAGE and self._replies_since_damage < 3:
            kind = "lose"
        if kind in _DAMAGE:
            self._replies_since_damage = 0
        if kind:
            self.spoiled_at = self.clock.now()
        self.wire.faults.planned.append(kind)
        pieces = self._reply_by_plan(reply)
        self.wire.faults.planned.clear()
        return pieces
