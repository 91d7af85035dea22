"""What the simulator is truly doing, and how much of that a driver can have heard."""

import math
from typing import NamedTuple

from tests.stories.script import BYPASS_IS_AN_OUTAGE, OWN_CHARGE, OWN_RUNTIME, SERIAL

TICK = 0.25
_AFTER_A_BREAK = 6  # seconds that a driver may need to find its unit again
_SLOWEST_POLL = 2  # which a driver may choose once frames have been lost
_ROUND_SECONDS, _SLOW_LINK_SECONDS = 1, 2
_ESTIMATE_POINTS, _ESTIMATE_FACTOR = 30, 4  # how far off an estimate may be
_QUICK_TEST_SECONDS = 14  # ten by the documents, and the lag of the flags
_BETWEEN_TESTS_SECONDS = 10  # any sooner, and a test goes on from the one before
_FLOAT_CHARGE = 80  # percent
_SENTRY_RUNTIME_LOW = 300  # set at its panel


class Violation(BaseException):
    """Not an Exception, so that nothing in the driver can swallow it."""

    def __init__(self, kind, detail):
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class Limit(NamedTuple):
    """An owner's limit on a figure, which a unit rounds and an estimate only guesses."""

    name: str
    may_be_crossed: bool
    is_surely_crossed: bool


class Truth:
    def __init__(self, story, world, options):
        self.story, self.world, self.options = story, world, options
        self.power, self.unit = world.power, world.unit
        self._seconds_in_contact = self._seconds_of_test = 0.0
        self._blind_until = world.clock.now() + _AFTER_A_BREAK
        self._last_held = {}  # by the seconds in contact
        self._has_shown_float = False

    def lose_sight(self):
        """The driver is not running, or is busy with a command."""
        self._blind_until = max(self._blind_until, self.world.clock.now() + _AFTER_A_BREAK)

    @property
    def is_blind(self):
        return self.world.line_is_bad or self.world.clock.now() < self._blind_until

    @property
    def poll_interval(self):
        interval = self.options.get("pollinterval", 0.5)
        has_lost_frames = self.world.spoiled_at > -math.inf or self.story.least_interval
        return max(interval, _SLOWEST_POLL) if has_lost_frames else interval

    @property
    def delay(self):
        """Seconds that a change may take to reach a driver whose line works."""
        seconds = 2 * self.poll_interval + self.unit.mains_lag
        if self.story.link != SERIAL or self.unit.turnaround > 0.1:
            seconds += _SLOW_LINK_SECONDS
        if self.story.least_interval:
            seconds += 2 * _SLOW_LINK_SECONDS
        return seconds

    def tick(self):
        if self.power.testing:
            self._seconds_of_test += TICK
        elif not self.lately("testing", _BETWEEN_TESTS_SECONDS):
            self._seconds_of_test = 0
        if self.world.line_is_broken:
            self.lose_sight()
        if not self.is_blind:
            self._seconds_in_contact += TICK
            self._has_shown_float |= self._shows_float
        self.note()

    def note(self, **more):
        """Which conditions hold now, for `lately`."""
        conditions = more | {
            "on_battery": self.may_be_on_battery,
            "low": self.power.low,
            "testing": self.power.testing,
            "blind": self.is_blind,
            "off": self.power.feed == "none" or self._is_on_a_dead_bypass,
        }
        self._last_held |= {
            name: self._seconds_in_contact for name in conditions if conditions[name]
        }

    def lately(self, condition, lag=0):
        """Whether it may still be the latest that the driver has heard."""
        since = self._seconds_in_contact - self._last_held.get(condition, -math.inf)
        return since <= self.delay + _ROUND_SECONDS + lag

    @property
    def _shows_float(self):
        is_stuck_in_a_test = "forced_switches" in self.story.traits
        return self.power.charging and self.power.charge > _FLOAT_CHARGE and not is_stuck_in_a_test

    @property
    def _charge_can_be_known(self):
        """A Hipulse has no nominal voltage, so only its float voltage tells the count of cells."""
        return self.story.protocol != "hipulse" or self._has_shown_float

    @property
    def _is_on_a_dead_bypass(self):
        return self.power.feed == "manual" and not self.power.bypass_volts

    @property
    def _bypass_is_an_outage(self):
        return self.options.get("mapping") == BYPASS_IS_AN_OUTAGE

    @property
    def is_on_battery(self):
        power = self.power
        if self._bypass_is_an_outage and power.feed == "bypass":
            return power.bypass == "static" and not power.testing
        return power.feed == "battery" and not power.testing

    @property
    def may_be_on_battery(self):
        power = self.power
        if not power.mains or (self._bypass_is_an_outage and power.bypass != "off"):
            return True
        is_a_plain_test = power.testing and power.rectifier and not power.brownout
        return power.discharging and (not is_a_plain_test or self._test_outlasts_a_stuck_bit)

    @property
    def _test_outlasts_a_stuck_bit(self):
        """Behind a bit that was set all along, a long test looks like a fault of the rectifier."""
        is_stuck = self.story.traits.keys() & {"stuck_test_bit", "forced_switches"}
        return bool(is_stuck) and self._seconds_of_test >= _QUICK_TEST_SECONDS

    @property
    def passes_for_a_test(self):
        """The input has its voltage, and the unit shows a test or has just done so."""
        traits = self.story.traits
        # A Hipulse's alarms tell of any real outage, but not of a bypass that is only called one.
        is_stuck = "stuck_test_bit" in traits or (
            "forced_switches" in traits and self._bypass_is_an_outage
        )
        return self.power.input_volts > 0 and (is_stuck or self.lately("testing", 8))

    def limits(self):
        options, protocol = self.options, self.story.protocol
        charge, runtime = self.power.charge, self.power.seconds_left
        doubt = 1 if protocol in OWN_CHARGE else _ESTIMATE_POINTS
        for name in ("halt_below_charge", "override.battery.charge.low"):
            if limit := options.get(name):
                is_sure = charge < limit - doubt and self._charge_can_be_known
                yield Limit(name, charge < limit + doubt, is_sure)
        if "ignorelb" in options and protocol == "sentry":
            yield Limit("battery.runtime.low", runtime < _SENTRY_RUNTIME_LOW + 60, False)
        if (limit := options.get("halt_below_runtime")) and protocol in OWN_RUNTIME:
            # Units give whole minutes, and on some a 0 is no figure.
            yield Limit("halt_below_runtime", runtime < limit + 60, 60 <= runtime < limit)
        elif limit:  # in a first outage, an estimate of the runtime may never come
            yield Limit("halt_below_runtime", runtime < limit * _ESTIMATE_FACTOR, False)
