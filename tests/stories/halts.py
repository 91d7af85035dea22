"""Judges halts by what the simulator is truly doing, and never by the driver's rules.

Each reason for a halt is taken twice. Widely, it *allows* one: the driver cannot know more than
the unit has told it. Narrowly, it *demands* one, within a time that counts only while the line
works and no command holds it.
"""

import math
from collections import Counter

from tests.stories import upsmon
from tests.stories.script import BYPASS_IS_AN_OUTAGE, LARGE, OWN_CHARGE, OWN_RUNTIME, SERIAL

TICK = 0.25
# The stated times, beyond the unit's own lags and two poll intervals.
_LOW_SECONDS, _LIMIT_SECONDS, _CUT_SECONDS = 2.5, 25, 4
_LOW_IN_A_TEST_SECONDS = 20
_LOST_CONTACT_SECONDS = 10 + upsmon.DEADTIME + 5
_FRESH_SECONDS = 5

_AFTER_A_BREAK = 6  # seconds that a driver may need to recover
_SLOWEST_POLL = 2  # which a driver may choose once frames have been lost
_SURGE_SECONDS = 4  # a figure that is below its limit for no longer has not crossed it
_FLICKER_SECONDS, _RECOVERY_SECONDS = 6, 15  # of mains: no end to an outage, and surely one
_SENTRY_RUNTIME_LOW = 300
_ESTIMATE_POINTS, _ESTIMATE_FACTOR = 30, 4  # how far off an estimate may be


class Violation(BaseException):
    """Not an Exception, so that nothing in the driver can swallow it."""

    def __init__(self, kind, detail):
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class Halts:
    def __init__(self, story, world, options, orders):
        self._story, self._world, self._options, self._orders = story, world, options, orders
        self._power, self._unit = world.power, world.unit
        self._upsmon, self._poll_due = upsmon.Upsmon(), 0
        self.count = Counter()  # of halts, by their cause
        self.contact = 0.0  # a clock that runs only while the driver can hear the unit
        self._lost_at, self._blind_until = -math.inf, world.clock.now() + _AFTER_A_BREAK
        self._last = {}  # by the contact clock, when each condition last held
        self._waited = Counter()  # for each demand
        self._has_been_seen_on_battery = False
        self._seen_draining = self._unseen = 0.0
        # Seconds, in the present outage:
        self._least_on_battery = self._most_on_battery = 0.0
        self._seconds_below = Counter()
        self._limit_was_crossed = False

    def lose_sight(self):
        """The driver is not running, or is busy with a command."""
        self._blind_until = max(self._blind_until, self._world.clock.now() + _AFTER_A_BREAK)

    @property
    def is_blind(self):
        return self._world.line_is_bad or self._world.clock.now() < self._blind_until

    @property
    def _slack(self):
        """Seconds that a change may take to reach a driver with a working line."""
        interval = self._options.get("pollinterval", 0.5)
        if self._world.spoiled_at > -math.inf:
            interval = max(interval, _SLOWEST_POLL)
        is_slow = self._story.link != SERIAL or self._unit.turnaround > 0.1
        return 2 * interval + self._unit.mains_lag + (2 if is_slow else 0)

    def tick(self, words, host_is_awake):
        """`words` is what upsd would give: None while the data is stale."""
        now = self._world.clock.now()
        if self._world.line_is_broken:
            self.lose_sight()
        else:
            self._lost_at = now
        if not self.is_blind:
            self.contact += TICK
        self._note_conditions()
        self._follow_limits()
        if not host_is_awake:
            self._lost_at = now
            return
        if now >= self._poll_due:
            self._poll_due = now + upsmon.POLL_SECONDS
            if cause := self._upsmon.poll(words, now):
                self._halt(cause)
        self._press_demands(words)

    def published(self, words):
        """upsmon might poll at any moment, so each status must be safe to act on."""
        if cause := upsmon.critical_words(words):
            self._check_allowed(cause)

    def _halt(self, cause):
        self._check_allowed(cause)
        self.count[cause] += 1
        self._waited.clear()
        self._has_been_seen_on_battery = False

    # The truth.

    @property
    def _is_testing(self):
        return self._power.testing and self._power.mains and self._power.rectifier

    @property
    def _on_battery(self):
        power = self._power
        if self._options.get("mapping") == BYPASS_IS_AN_OUTAGE and power.feed == "bypass":
            return power.bypass == "static" and not power.testing
        return power.feed == "battery" and not power.testing

    @property
    def _may_be_on_battery(self):
        power = self._power
        if self._options.get("mapping") == BYPASS_IS_AN_OUTAGE and power.bypass != "off":
            return True
        return not power.mains or (power.discharging and not self._is_testing)

    @property
    def _passes_for_a_test(self):
        """The unit shows a test, and its input has its voltage."""
        unit, power = self._unit, self._power
        if self._story.protocol in LARGE:
            return False
        shows_test = unit.stuck_test_bit or power.earlier(unit.test_lag).testing
        return shows_test and power.input_volts > 0

    def _limits(self):
        """For each of the owner's limits on a figure: is it widely, and narrowly, crossed?"""
        options, protocol = self._options, self._story.protocol
        charge, runtime = self._power.charge, self._power.seconds_left
        for key in ("halt_below_charge", "override.battery.charge.low"):
            if (limit := options.get(key)) and protocol in OWN_CHARGE:
                yield key, charge < limit + 1, charge < limit - 1
            elif limit:
                yield key, charge < limit + _ESTIMATE_POINTS, False
        if "ignorelb" in options and protocol == "sentry":
            yield "its panel's limit", runtime < _SENTRY_RUNTIME_LOW + 60, False
        if (limit := options.get("halt_below_runtime")) and protocol in OWN_RUNTIME:
            # Units give whole minutes, and a 0 is no figure on some.
            yield "halt_below_runtime", runtime < limit + 60, 60 <= runtime < limit
        elif limit:
            yield "halt_below_runtime", runtime < limit * _ESTIMATE_FACTOR, False

    # What allows a halt.

    def _lately(self, condition, seconds=0):
        return self.contact - self._last.get(condition, -math.inf) <= self._slack + 1 + seconds

    def _note_conditions(self):
        power = self._power
        conditions = {
            "on battery": self._may_be_on_battery,
            "low": power.low,
            "cut": self._orders.cut_is_coming,
            "testing": power.testing,
            "blind": self.is_blind,
            "off": not power.output_on,
        }
        self._last |= {name: self.contact for name, holds in conditions.items() if holds}

    def _follow_limits(self):
        """A limit that was crossed stays so until the outage is surely over."""
        if not self._lately("on battery", _RECOVERY_SECONDS):
            self._most_on_battery, self._limit_was_crossed = 0, False
            self._seconds_below.clear()
            return
        if self._lately("on battery"):
            self._most_on_battery += TICK
        self._seconds_below.update({key: TICK for key, widely, _ in self._limits() if widely})
        if max(self._seconds_below.values(), default=0) > _SURGE_SECONDS:
            self._limit_was_crossed = True
        if self._most_on_battery >= self._options.get("halt_after", math.inf):
            self._limit_was_crossed = True

    def _check_allowed(self, cause):
        self._note_conditions()
        if self._lately("off", _FRESH_SECONDS):
            return  # no host has power
        unit = self._unit
        on_battery = self._lately("on battery", unit.figures_lag)
        if cause == "FSD":
            lag = getattr(unit, "shutdown_lag", 0)
            allowed = self._orders.cut_is_coming or self._lately("cut", lag)
        elif cause == "DEADTIME":
            allowed = self._lately("blind") and (on_battery or self._test_was_shown_as_outage())
        else:
            low = self._power.low or self._lately("low", max(unit.low_lag, unit.figures_lag))
            allowed = (on_battery and (low or self._limit_was_crossed)) or (
                low and self._test_went_unseen()
            )
        if not allowed:
            raise Violation(f"false halt by {cause}", "nothing called for it")

    def _test_was_shown_as_outage(self):
        return self._lately("testing") and (
            "report_cal" in self._options or self._test_went_unseen()
        )

    def _test_went_unseen(self):
        """If the driver missed a test, a mains bit that outlasts it is all that it sees."""
        may_be_missed = self._lately("blind") or self._slack - self._unit.mains_lag > 1
        return self._unit.mains_lag and self._lately("testing") and may_be_missed

    # What demands a halt.

    def _press_demands(self, words):
        demands = dict(self._demands(words))
        for reason in self._waited.keys() - demands.keys():
            del self._waited[reason]
        for reason, seconds in demands.items():
            if seconds is not None and not self.is_blind:
                self._waited[reason] += TICK
                if self._waited[reason] > seconds + self._slack:
                    raise Violation(f"missed {reason}", f"not within {seconds + self._slack} s")
        lost_for = self._world.clock.now() - self._lost_at
        if self._has_been_seen_on_battery and lost_for > _LOST_CONTACT_SECONDS + self._slack:
            raise Violation("missed halt on lost contact", f"not within {lost_for:.0f} s")

    def _demands(self, words):
        """Each with its stated time; with None, it stands but its time does not run."""
        power, unit = self._power, self._unit
        is_evident = self._follow_outage()
        if not words:
            yield "fresh data", _FRESH_SECONDS
        if not power.output_on:
            return
        if self._orders.cut_is_known and "ignoresab" not in self._options:
            yield "halt before a cut", _CUT_SECONDS + getattr(unit, "shutdown_lag", 0)
        if (
            power.low
            and power.discharging
            and not power.testing
            and "ignorelb" not in self._options
        ):
            seconds = _LOW_IN_A_TEST_SECONDS if self._may_pass_for_a_test() else 0
            yield "halt at low battery", _LOW_SECONDS + unit.low_lag + seconds
        if self._least_on_battery >= self._options.get("halt_after", math.inf):
            yield "halt_after", _LOW_SECONDS if is_evident else None
        for key, _, crossed in self._limits():
            if crossed and self._least_on_battery:
                is_told = is_evident and self._seen_draining > self._slack + unit.figures_lag + 2
                yield key, _LIMIT_SECONDS if is_told else None

    def _may_pass_for_a_test(self):
        return self._passes_for_a_test or self._lately("testing", 5)

    def _follow_outage(self):
        """True if a driver must know by now that the load is on battery."""
        on_battery = self._on_battery and not self._passes_for_a_test
        if self._power.input_volts > 0 and self._lately("testing", 5):
            on_battery = False
        if not on_battery:
            self._seen_draining = 0
        elif not self.is_blind:
            self._seen_draining += TICK
        is_evident = self._seen_draining > self._slack + 1
        if is_evident:
            self._least_on_battery += TICK
            self._unseen = 0
        else:
            self._unseen += TICK
        if self._unseen > _FLICKER_SECONDS:
            self._least_on_battery = 0
        if not self._world.line_is_broken:
            self._has_been_seen_on_battery = is_evident and not self.is_blind
        return is_evident
