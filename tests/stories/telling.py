"""Tells one story: the real driver in its world, the owner's deeds, and the three judges."""

import logging
from collections import Counter, deque
from contextlib import suppress
from functools import partial

from nutbridge.battery import record
from nutbridge.battery.history import History
from nutbridge.config.source import Source
from nutbridge.driver import kill_power
from nutbridge.driver.loop import Driver
from nutbridge.driver.polling import Monitor
from nutbridge.errors import NutbridgeError
from nutbridge.link.exchange import Line
from nutbridge.nut.request import Outcome, Request
from nutbridge.protocols.sentry import frames
from nutbridge.simulators.power import Power
from tests.stories import upsmon
from tests.stories.false_halts import FalseHalts
from tests.stories.missed_halts import MissedHalts
from tests.stories.orders import Orders
from tests.stories.script import SERIAL
from tests.stories.truth import TICK, Truth, Violation
from tests.stories.world import World

# These need the driver to be between two steps.
_DEEDS_OF_THE_HOST = ("restart", "crash", "suspend", "kill_power_directly")


class Telling:
    """The methods from `restart` to `cut_by_another_process` are events, which script.py names."""

    def __init__(self, story, watch=None):
        """`watch` is given a line for each event and each change of status."""
        self.story, self.world, self._watch = story, World(story), watch
        self.clock, self.began = self.world.clock, self.world.clock.now()
        self.options = dict(story.options)
        self.truth = Truth(story, self.world, self.options)
        self.world.before_a_spell_ends = self.truth.note  # a state may fall between two ticks
        self.orders = Orders(self.truth)
        self._false_halts = FalseHalts(self.truth, self.orders)
        self._missed_halts = MissedHalts(self.truth, self.orders)
        self._upsmon = upsmon.Upsmon()
        self.halts = Counter()  # by their cause
        self._monitor = self._driver = self._stored = self._open_order = self._words = None
        self._deeds = deque()
        self._is_awake, self._is_over = True, False

    def first_violation(self):
        """Tells the story. None if it ends well."""
        for event in self.story.events:
            self.clock.after(event.at, self._happen, event)
        self.clock.after(0, self._tick)
        try:
            self._start_driver()
            while self.clock.now() < self.began + self.story.seconds and not self._is_over:
                if self._deeds:
                    self._deeds.popleft()()
                elif (idle := self._driver.step()) > 0:
                    self.clock.sleep(min(idle, TICK))
        except Violation as violation:
            return violation
        except Exception as error:
            if self._watch:
                logging.exception("the driver raised")
            return Violation("the driver raised", repr(error))
        return None

    def say(self, text):
        """To whoever watches."""
        if self._watch:
            self._watch(f"{self.clock.now() - self.began:6.1f} s  {text}")

    def _happen(self, event):
        self.say(str(event).partition(" s  ")[2])
        action = partial(
            getattr(self, event.name, None) or getattr(self.world, event.name), *event.details
        )
        if event.name in _DEEDS_OF_THE_HOST:
            self._deeds.append(action)
        else:
            action()

    def _tick(self):
        if not (self._driver and self._is_awake) or self._driver.is_commanding:
            self.truth.lose_sight()
        variables = self._fresh_variables()
        if (other := self.world.other_socket) and other.transfers:
            raise Violation("took another UPS", other.describe())
        self.truth.tick()
        self._false_halts.tick()
        if self._is_awake:
            self._poll_as_upsmon(set(variables.get("ups.status", "").split()))
            self._missed_halts.tick(has_data=bool(variables))
        else:
            self._missed_halts.host_sleeps()
        self.orders.tick(variables)
        self.clock.after(TICK, self._tick)

    def _poll_as_upsmon(self, words):
        if cause := self._upsmon.poll(words, self.clock.now()):
            self._false_halts.check(cause)
            self._missed_halts.halted()
            self.halts[cause] += 1

    def _fresh_variables(self):
        if self._driver and self.clock.now() < self._monitor.snapshot.fresh_until:
            return self._monitor.snapshot.variables
        return {}

    def _published(self):
        words = self._fresh_variables().get("ups.status", "")
        if words != self._words:
            self._words = words
            self.say(f"  status {words or 'stale'}")
            if cause := upsmon.critical_words(set(words.split())):
                self._false_halts.check(cause)  # upsmon might poll at any moment

    def _load_config(self):
        port = "/dev/virtual" if self.story.link == SERIAL else "auto"
        options = {"port": port, "protocol": self.story.protocol} | self.options
        words = [key if value is True else f"{key}={value}" for key, value in options.items()]
        return Source("ups", tuple(words), use_ups_conf=False).load()

    def _new_monitor(self, journal=None):
        config = self._load_config()
        return Monitor(config, Line(self.world.new_link(config.settings), self.clock), journal)

    def _start_driver(self):
        journal = History(self._store, "one boot", self.world.wall_time)
        journal.open(self._stored and record.parse(record.dump(self._stored).encode()))
        self._monitor = self._new_monitor(journal)
        self._monitor.on_change = self._published
        self._monitor.take_over(self._open_order)
        driver = Driver(self._monitor, self._load_config)
        driver.first_poll()
        self._driver = driver
        self._published()

    def _store(self, latest):
        self._stored = latest

    def _end_driver(self):
        self._monitor.disconnect()
        self._driver, self._open_order = None, self._monitor.open_order
        self.orders.driver_ends()

    def restart(self, seconds):
        if self._monitor.journal.current:
            self._store(self._monitor.journal.record)
        self.crash(seconds)

    def crash(self, seconds):
        self._end_driver()
        self.clock.sleep(seconds)
        self._start_driver()

    def suspend(self, seconds):
        if not self.orders.under_way:
            self._is_awake = False
            self.clock.sleep(seconds)
            self._is_awake = True

    def reload(self, key, value):
        if self._driver and self._is_awake:
            self.options.pop(key, None)
            self.options |= {key: value} if value else {}
            self.truth.lose_sight()
            self._driver.submit(Request("INSTCMD", "driver.reload"))

    def command(self, name, argument):
        def reply(line):
            outcome = Outcome(int(line.split()[-1]))
            self.say(f"  {name}: {outcome.name}")
            self.orders.answer(outcome)

        is_busy = self.orders.under_way or self.orders.is_in_doubt
        if self._driver and self._is_awake and not is_busy:
            self.orders.given(name, argument)
            self._driver.submit(Request("INSTCMD", name, argument and str(argument), "id", reply))

    def kill_power(self):
        if self._driver:
            self._driver.submit(Request("SET", "driver.flag.allow_killpower", "1"))
            self.command("driver.killpower", None)

    def kill_power_directly(self):
        self._end_driver()
        self._is_awake, self._is_over, outcome = False, True, Outcome.FAILED
        self.orders.given("driver.killpower", None)
        with suppress(NutbridgeError):
            monitor = self._new_monitor()
            if self.story.link == SERIAL:
                kill_power.persist(monitor)
            else:
                monitor.line.link.claimant.ours = self._monitor.line.link.claimant.ours
                kill_power.cut_over_usb(monitor)
            outcome = Outcome.SUCCESS
        self.say(f"  -k: {outcome.name}")
        self.orders.answer(outcome)
        self.clock.sleep(2)

    def cut_at_panel(self):
        self.orders.foreign_cut(self.world.unit.switch_off_at_panel, at_panel=True)

    def cut_by_another_process(self, delay):
        unit = self.world.unit
        if self.story.protocol != "sentry":
            order = partial(Power.schedule_cut, unit.power, delay, 180)
        else:
            values = {
                frames.Code.OFF_DELAY: delay,
                frames.Code.RESTART_MINUTES: 1,
                frames.Code.OFF_AND_RESTART: 0,
            }
            sent = b"".join(frames.command(0, *each) for each in values.items())
            order = partial(unit.receive, bytes(4) + sent, self.clock.now())
        self.orders.foreign_cut(order)
