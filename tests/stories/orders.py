"""The third judge: what was reported must be what the simulated UPS does."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from nutbridge.nut.request import Outcome
from tests.stories.truth import TICK, Violation

_OF_THE_HALT = ("shutdown.default", "driver.killpower")
_CUTS = ("shutdown.return", "shutdown.stayoff", "load.off", "load.off.delay", *_OF_THE_HALT)
_HIDING = {"stuck_shutdown_bit", "hide_shutdown_bit", "hide_coded_cut"}
_UNWILLING = {"refuse_commands", "kva", "firmware", "ignore_timed_cuts"}
_BRIDGES_WITHOUT_CUT = ("krauler", "snr", "old-ablerex")
_LONGEST_COMMAND, _SLOW_BIT_SECONDS = 70, 10
_LATE_FRAME_SECONDS = 1.5
_SETTLING_SECONDS = 6  # with a working line, for a cut that was reported as failed to be gone
_UNHEARD_SECONDS = 8  # a -k whose line is bad for this long can only say that the cut went out
_CUT_INDEX_DELAY, _PANEL_DELAY = 30, 600


class _Order(NamedTuple):
    name: str
    given_at: float
    delay: float
    returns: bool
    taken_before: int


class _Check(NamedTuple):
    run: Callable[[], None]
    seconds: float
    awaits_contact: bool


class Orders:
    def __init__(self, truth):
        self._truth, self._story, self._options = truth, truth.story, truth.options
        self._world, self._power, self._unit = truth.world, truth.power, truth.unit
        self.under_way = None
        self.answered = 0
        self.is_in_doubt = False  # of a -k, after which no host is left to give another command
        self._variables = {}
        self._latest_cut = self._check = None
        self._armed_at = self._foreign_at = self._discharged_at = -math.inf
        self._answered_at, self._unheard, self._must_succeed = -math.inf, 0, False
        # Of the cut that is counting down:
        self._is_rightful = self._driver_knows = self._is_at_panel = False
        self._is_being_cancelled = False
        self._schedule_cut, self._power.schedule_cut = self._power.schedule_cut, self._arm

    @property
    def cut_is_coming(self):
        """And not one that the driver is to take back."""
        power = self._power
        if self._is_at_panel and (power.bypass == "manual" or self._unit.parallel):
            return False  # the load has other ways to its power
        is_armed = power.cut_at is not None and (self._is_rightful or self.under_way)
        return bool(is_armed or self._is_being_cancelled)

    @property
    def cut_is_known(self):
        """A cut is coming, and this driver ordered it or has seen it announced."""
        return self._driver_knows and self._power.cut_at is not None and self.cut_is_coming

    def driver_ends(self):
        """The next one is told of our cut. It takes the bit of another's for a stuck one."""
        if self.under_way:  # it was still in the queue
            self.under_way = None
            self._wait_for_settling()
        if self._foreign_at > self._armed_at:
            self._driver_knows = False

    def foreign_cut(self, order_it, at_panel=False):
        power = self._power
        if self.under_way or self._check or power.cut_at or not power.output_on:
            return
        power.schedule_cut = self._schedule_cut
        order_it()
        power.schedule_cut = self._arm
        self._is_rightful, self._is_at_panel = True, at_panel
        is_hidden = not at_panel and _HIDING & self._story.traits.keys()
        follows_ours = power.time - self._answered_at < _SLOW_BIT_SECONDS
        self._driver_knows = not (self._truth.is_blind or is_hidden or follows_ours)
        if at_panel:
            self._expect(
                partial(self._shows_delay, _PANEL_DELAY, _PANEL_DELAY), awaits_contact=True
            )
        self._foreign_at = power.time

    def given(self, name, argument):
        options, protocol = self._options, self._story.protocol
        if argument or "load.off" in (name, options.get("sdcommands")):
            delay = argument or 0
        elif "cut_index" in options:
            delay = _CUT_INDEX_DELAY
        else:
            delay = options.get("offdelay", 60 if protocol == "hunnox" else 30)
        taken = len(self._unit.taken)
        self.under_way = _Order(name, self._power.time, delay, self._returns(name), taken)
        self._unheard, self._must_succeed = 0, self._is_willing(name, argument)
        if name in _CUTS:
            self._latest_cut = self.under_way
        if name in (*_CUTS, "shutdown.stop"):
            # Until the driver has seen the old cut go, it cannot say that it has.
            self._is_being_cancelled, self._check = self.cut_is_coming, None

    def _is_willing(self, name, argument):
        """Whether the unit can carry out a plain cut, or its cancellation."""
        traits, plain = self._story.traits, (*_OF_THE_HALT, "shutdown.return", "shutdown.stop")
        is_able = self._story.link not in _BRIDGES_WITHOUT_CUT and not _UNWILLING & traits.keys()
        is_free = not (
            self._truth.is_blind or self._is_at_panel or "shutdown_method" in self._options
        )
        has_stuck_refusal = {"stuck_shutdown_bit", "refuse_idle_cancel"} <= traits.keys()
        if name == "shutdown.stop" and has_stuck_refusal:
            return False
        return name in plain and not argument and is_able and is_free and self._power.output_on

    def _returns(self, name):
        if name not in _OF_THE_HALT:
            return name == "shutdown.return"
        if self._options.get("sdcommands") == "load.off":
            return False
        if "sdcommands" not in self._options:
            return "stayoff" not in self._options
        traits = self._story.traits
        trips_breaker = "kva" in traits and "parallel" not in traits
        return not (trips_breaker or "firmware" in traits or "shutdown_method" in self._options)

    def _arm(self, delay, restart_after, **more):
        order = self._latest_cut
        if order is None:
            raise Violation("unasked cut", f"in {delay} s")
        if delay < order.delay - 0.01 and not self._vendor_cuts_at_once(order):
            raise Violation("early cut", f"{order.name} cuts in {delay} s, not {order.delay} s")
        is_typed = self._story.protocol == "sentry" and delay == _PANEL_DELAY
        if delay >= max(order.delay, _CUT_INDEX_DELAY) + 60 and not is_typed:
            raise Violation("late cut", f"{order.name} cuts in {delay} s, not {order.delay} s")
        if self._is_at_panel and self._power.cut_at and self._power.time - self._foreign_at > 3:
            raise Violation("overruled the panel", order.name)
        self._schedule_cut(delay, restart_after, **more)
        self._armed_at, self._is_at_panel = self._power.time, False
        if self.under_way is order:
            self._is_rightful = self._driver_knows = False

    def _vendor_cuts_at_once(self, order):
        if "cut_at_once_if_low" in self._story.traits and self._power.low:
            return True
        return self._story.protocol == "voltronic-qs" and not (self._power.mains or order.returns)

    def answer(self, outcome):
        order, self.under_way = self.under_way, None
        self.answered += 1
        self._answered_at, succeeded = self._power.time, outcome == Outcome.SUCCESS
        if self._must_succeed and not (succeeded or self._unheard or self._world.line_is_bad):
            raise Violation("needless failure", f"{order.name}, on a good line to a willing unit")
        if order.name == "driver.killpower" and (not succeeded or self._unheard > _UNHEARD_SECONDS):
            self._is_rightful = True  # the last cut of a halt is never taken back
            self.is_in_doubt = True
            self._wait_for_settling()
        elif order.name in _CUTS and succeeded:
            self._is_rightful = self._driver_knows = True
            self._expect(partial(self._was_cut, order))
        elif order.name in _CUTS:
            self._expect(partial(self._was_taken_back, order), awaits_contact=True)
        elif order.name == "shutdown.stop" and succeeded:
            self._expect(self._was_cancelled)
        elif order.name == "shutdown.stop":
            self._wait_for_settling()
        elif succeeded:
            self._world.clock.after(_LATE_FRAME_SECONDS, self._was_taken, order)

    def _wait_for_settling(self):
        self._expect(lambda: None, awaits_contact=True)

    def _expect(self, run, awaits_contact=False):
        seconds = _SETTLING_SECONDS if awaits_contact else _LATE_FRAME_SECONDS
        self._check = _Check(run, seconds, awaits_contact)

    def tick(self, variables):
        self._variables = variables
        world, power = self._world, self._power
        if power.discharging:
            self._discharged_at = power.time
        if world.line_is_bad:
            self._unheard += TICK
            is_new = power.time - self._foreign_at < _SLOW_BIT_SECONDS + self._truth.delay
            if is_new and self._story.protocol != "sentry":
                self._driver_knows = False  # after lost contact, it may be another unit's stuck bit
        if not (power.has_backup or self.under_way or self._check):
            raise Violation("left without backup", self._latest_cut.name)
        if self.under_way and power.time - self.under_way.given_at > _LONGEST_COMMAND:
            raise Violation("unanswered command", self.under_way.name)
        if (check := self._check) and not (check.awaits_contact and self._truth.is_blind):
            self._check = check._replace(seconds=check.seconds - TICK)
            if self._check.seconds <= 0:
                self._check, self._is_being_cancelled = None, False
                check.run()

    def _was_cut(self, order):
        power = self._power
        if not power.output_on and self._foreign_at > self._armed_at:
            return  # another's cut came first, and the driver saw the output go
        if not power.output_on and power.charge == 0 and self._armed_at < order.given_at:
            return  # the battery gave out, which looks the same
        returns_at_once = "ignore_timed_cuts" in self._story.traits  # with the mains
        is_uncut = power.cut_at is None and power.output_on and not returns_at_once
        if self._armed_at < order.given_at or is_uncut:
            raise Violation("untrue success", f"{order.name} armed no cut")
        # If it was cut in an outage:
        may_return_anyway = returns_at_once or self._story.protocol == "voltronic-qs-hex"
        if order.returns and power.restart_after is None:
            raise Violation("lost return", f"{order.name} stays off")
        if not order.returns and power.restart_after is not None and not may_return_anyway:
            raise Violation("unasked return", f"{order.name} does not stay off")
        if power.cut_at is not None and power.output_on:
            self._shows_delay(power.cut_at - power.time, power.cut_at - order.given_at)

    def _shows_delay(self, least, most):
        shown = self._variables.get("ups.delay.shutdown")
        if shown and self._power.cut_at and not least - 1 <= float(shown) <= most + 1:
            raise Violation("untrue delay", f"{shown} s shown, for a cut in {least:.0f} s")

    def _was_taken_back(self, order):
        if self._power.cut_at is not None and not self._is_rightful:
            raise Violation("untrue failure", f"{order.name} left a cut armed")

    def _was_cancelled(self):
        if self._power.cut_at is not None:
            raise Violation("untrue success", "shutdown.stop left the cut armed")

    def _was_taken(self, order):
        happened_anyway = "test" in order.name and self._discharged_at >= order.given_at
        if len(self._unit.taken) == order.taken_before and not happened_anyway:
            raise Violation("untrue success", f"{order.name} never reached the UPS")
