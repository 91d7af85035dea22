"""The second judge: when the simulator's truth calls for a halt, it comes within a stated time.

That time runs only while the line works and no command holds it.
"""

import math
from collections import Counter

from tests.stories import upsmon
from tests.stories.truth import TICK, Violation

# The stated times, beyond the truth's own delay.
_LOW_SECONDS, _LIMIT_SECONDS, _CUT_SECONDS = 2.5, 25, 4
_BEHIND_A_TEST_SECONDS = 20
_LOST_CONTACT_SECONDS = 10 + upsmon.DEADTIME + 5
_FRESH_SECONDS = 5

_FLICKER_SECONDS = 6  # an outage that is out of sight for no longer is surely the same one
_PAUSED = None


class MissedHalts:
    def __init__(self, truth, orders):
        self._truth, self._orders = truth, orders
        self._waited = Counter()  # by the reason
        self._seconds_in_sight = self._seconds_out_of_sight = 0.0  # of this discharge
        self._seconds_on_battery = 0.0  # at least, in the present outage
        self._lost_at, self._was_lost_on_battery = math.inf, False

    def halted(self):
        self._waited.clear()
        self._was_lost_on_battery = False

    def tick(self, has_data):
        truth = self._truth
        self._follow_outage()
        self._check_lost_contact()
        demands = dict(self._demands(has_data))
        for reason in self._waited.keys() - demands.keys():
            del self._waited[reason]
        for reason, seconds in demands.items():
            if seconds is not _PAUSED and not truth.is_blind:
                self._waited[reason] += TICK
                if self._waited[reason] > seconds + truth.delay:
                    raise Violation(f"missed {reason}", f"not within {seconds + truth.delay} s")

    def host_sleeps(self):
        self._seconds_on_battery = self._seconds_in_sight = 0
        self.halted()

    @property
    def _outage_is_evident(self):
        return self._seconds_in_sight > self._truth.delay + 1

    def _follow_outage(self):
        truth = self._truth
        if not truth.is_on_battery or truth.passes_for_a_test:
            self._seconds_in_sight = 0
        elif not truth.is_blind:
            self._seconds_in_sight += TICK
        if self._outage_is_evident:
            self._seconds_on_battery += TICK
            self._seconds_out_of_sight = 0
        else:
            self._seconds_out_of_sight += TICK
        if self._seconds_out_of_sight > _FLICKER_SECONDS:
            self._seconds_on_battery = 0

    def _check_lost_contact(self):
        truth, now = self._truth, self._truth.world.clock.now()
        if not truth.world.line_is_broken:
            self._lost_at = now
            self._was_lost_on_battery = self._outage_is_evident and not truth.is_blind
        elif (
            self._was_lost_on_battery and now - self._lost_at > _LOST_CONTACT_SECONDS + truth.delay
        ):
            raise Violation("missed halt on lost contact", f"not within {now - self._lost_at} s")

    def _demands(self, has_data):
        """Each reason that stands, with its stated time."""
        truth = self._truth
        power, unit, options = truth.power, truth.unit, truth.options
        if not has_data:
            yield "fresh data", _FRESH_SECONDS
        if not power.output_on:
            return
        if self._orders.cut_is_known and "ignoresab" not in options:
            yield "halt before a cut", _CUT_SECONDS + getattr(unit, "shutdown_lag", 0)
        if power.low and power.discharging and not power.testing and "ignorelb" not in options:
            seconds = _LOW_SECONDS + unit.low_lag
            yield "halt at low battery", _PAUSED if truth.passes_for_a_test else seconds
            yield "halt even behind a test", seconds + _BEHIND_A_TEST_SECONDS
        if self._seconds_on_battery >= options.get("halt_after", math.inf):
            yield "halt_after", _LOW_SECONDS if self._outage_is_evident else _PAUSED
        unit_shows_figures = self._seconds_in_sight > truth.delay + 1 + unit.figures_lag
        for limit in truth.limits():
            if limit.is_surely_crossed and self._seconds_on_battery:
                yield (
                    limit.name,
                    _LIMIT_SECONDS + 2 * truth.poll_interval if unit_shows_figures else _PAUSED,
                )
