"""The first judge: no status may halt a host unless the simulator's truth allows it.

It gives the benefit of the doubt, since a driver cannot know more than its unit has told it.
"""

import math
from collections import Counter

from tests.stories.truth import TICK, Violation

_SURGE_SECONDS = 7  # on battery; a figure that is below its limit for no longer has not crossed it
_SURELY_OVER_SECONDS = 15  # of mains, after an outage
_BOOT_SECONDS = 5


class FalseHalts:
    def __init__(self, truth, orders):
        self._truth, self._orders = truth, orders
        # In the present outage, at most:
        self._seconds_on_battery, self._seconds_below = 0.0, Counter()
        self._limit_was_crossed = False

    def tick(self):
        truth = self._truth
        truth.note(cut=self._orders.cut_is_coming)
        if not truth.lately("on_battery", _SURELY_OVER_SECONDS):
            self._seconds_on_battery, self._limit_was_crossed = 0, False
            self._seconds_below.clear()
        elif truth.lately("on_battery"):
            self._seconds_on_battery += TICK
            self._seconds_below.update({e.name: TICK for e in truth.limits() if e.may_be_crossed})
        if max(self._seconds_below.values(), default=0) > _SURGE_SECONDS:
            self._limit_was_crossed = True
        if self._seconds_on_battery >= truth.options.get("halt_after", math.inf):
            self._limit_was_crossed = True

    def check(self, cause):
        """`cause` is one of upsmon's."""
        truth = self._truth
        truth.note(cut=self._orders.cut_is_coming)
        no_host_has_power = truth.lately("off", _BOOT_SECONDS)
        if not (no_host_has_power or self._allows(cause)):
            raise Violation(f"false halt by {cause}", "nothing called for it")

    def _allows(self, cause):
        truth, unit = self._truth, self._truth.unit
        on_battery = truth.lately("on_battery")
        if cause == "FSD":
            return truth.lately("cut", getattr(unit, "shutdown_lag", 0))
        if cause == "DEADTIME":
            test_showed_as_ob = truth.lately("testing") and "report_cal" in truth.options
            return truth.lately("blind") and (
                on_battery or test_showed_as_ob or self._missed_a_test()
            )
        if cause == "OB LB" and truth.lately("low", max(unit.low_lag, unit.figures_lag)):
            return on_battery or self._missed_a_test()
        return cause == "OB LB" and on_battery and self._limit_was_crossed

    def _missed_a_test(self):
        """A worn battery's test lasts a second. If the mains bit trails it, only that is seen."""
        truth = self._truth
        may_be_missed = (
            truth.lately("blind")
            or truth.poll_interval > 0.5
            or truth.delay > 2 + truth.unit.mains_lag
        )
        return truth.unit.mains_lag and truth.lately("testing") and may_be_missed
