"""Judges commands: what was reported must be what the simulated UPS does."""

from typing import NamedTuple

from nutbridge.nut.request import Outcome
from tests.stories.halts import TICK, Violation
from tests.stories.script import SERIAL

_FINAL = ("shutdown.default", "driver.killpower")
_CUTS = ("shutdown.return", "shutdown.stayoff", "load.off", "load.off.delay", *_FINAL)
_LATE_FRAME_SECONDS = 1.5
_SETTLING_SECONDS = 5  # with a working line, for a cut that was reported as failed to be gone
_UNHEARD_SECONDS = 8  # a -k that hears nothing for this long can only say that the cut went out
_CUT_INDEX_DELAY = 30
_PANEL_DELAY = 600


class _Order(NamedTuple):
    name: str
    given_at: float
    delay: float
    returns: bool
    taken_before: int


class Orders:
    def __init__(self, story, world, options):
        self._story, self._world, self._options = story, world, options
        self._power, self._unit = world.power, world.unit
        self.under_way = None
        self.answered = 0
        self._latest_cut = None
        self._check, self._check_in, self._needs_contact = None, 0, False
        self._rightful_cut_at = None
        self._driver_knows = self._at_panel = False
        self._unheard = 0
        self._schedule_cut, self._power.schedule_cut = self._power.schedule_cut, self._arm

    @property
    def cut_is_coming(self):
        power = self._power
        if self._at_panel and (power.bypass == "manual" or self._unit.parallel):
            return False  # the load has other ways to its power
        if self.under_way and self.under_way.name in _CUTS:
            return True
        # While a cancellation is in doubt, so is the cut.
        return power.cut_at is not None or (self._check and self._check[0] == self._was_cancelled)

    @property
    def cut_is_known(self):
        """A cut is coming, and this driver ordered it or has seen it announced."""
        is_rightful = self._power.cut_at == self._rightful_cut_at
        return self._driver_knows and is_rightful and self._power.cut_at and self.cut_is_coming

    def driver_ends(self):
        """A new driver takes a set bit for a stuck one, and knows of no order to settle."""
        self._driver_knows = False
        if self._needs_contact:
            self._check, self._rightful_cut_at = None, self._power.cut_at

    def foreign_cut(self, order, is_seen, at_panel=False):
        if self.under_way or self._check or self._power.cut_at or not self._power.output_on:
            return
        self._power.schedule_cut = self._schedule_cut
        order()
        self._power.schedule_cut = self._arm
        self._rightful_cut_at, self._at_panel = self._power.cut_at, at_panel
        traits = self._story.traits.keys()
        is_hidden = traits & {"stuck_shutdown_bit", "hide_shutdown_bit", "hide_coded_cut"}
        self._driver_knows = is_seen and (at_panel or not is_hidden)
        if self._story.protocol != "sentry":
            self._world.clock.after(8, self._doubt_unless_calm, self._world.spoiled_at)
        if at_panel and self._driver_knows:
            self._expect(self._shows_delay, _PANEL_DELAY, _PANEL_DELAY, needs_contact=True)

    def _doubt_unless_calm(self, spoiled_at):
        """After lost contact, a set bit may be another unit's, and stuck."""
        self._driver_knows &= self._world.spoiled_at == spoiled_at

    def given(self, name, argument):
        options = self._options
        delay = argument or options.get("offdelay", 60 if self._story.protocol == "hunnox" else 30)
        if name == "load.off":
            delay = argument or 0
        elif "cut_index" in options and not argument:
            delay = _CUT_INDEX_DELAY
        self.under_way = _Order(
            name, self._power.time, delay, self._returns(name), len(self._unit.taken)
        )
        self._unheard = 0
        if name in _CUTS:
            self._latest_cut = self.under_way
        if name in (*_CUTS, "shutdown.stop"):
            self._check = None

    def _returns(self, name):
        if name not in _FINAL:
            return name == "shutdown.return"
        if "sdcommands" not in self._options:
            return "stayoff" not in self._options
        traits, by_keys = self._story.traits, "shutdown_method" in self._options
        trips_breaker = "kva" in traits and "parallel" not in traits
        return not (by_keys or trips_breaker or "firmware" in traits)

    def _arm(self, delay, restart_after, **more):
        order, self._at_panel = self._latest_cut, False
        if order is None:
            raise Violation("unasked cut", f"in {delay} s")
        is_documented = self._story.protocol == "voltronic-qs" and not (
            self._power.mains or order.returns
        )
        if delay < order.delay - 0.01 and not is_documented:
            raise Violation("early cut", f"{order.name} cuts in {delay} s, not {order.delay} s")
        self._schedule_cut(delay, restart_after, **more)
        self._armed_at = self._power.time

    def answer(self, outcome):
        order, self.under_way = self.under_way, None
        self.answered += 1
        succeeded = outcome == Outcome.SUCCESS
        if order.name == "driver.killpower" and (not succeeded or self._unheard > _UNHEARD_SECONDS):
            self._driver_knows = False  # the last cut of a halt is never taken back
            self._latest_is_unsure = True
        elif order.name in _CUTS and succeeded:
            self._expect(self._was_cut, order)
        elif order.name in _CUTS:
            self._expect(self._was_taken_back, order, needs_contact=True)
        elif order.name == "shutdown.stop" and succeeded:
            self._expect(self._was_cancelled)
        elif order.name == "shutdown.stop":
            self._driver_knows = False
            self._expect(self._was_cancelled, False, needs_contact=True)
        elif succeeded:
            self._world.clock.after(_LATE_FRAME_SECONDS, self._was_taken, order)

    def _expect(self, check, *arguments, needs_contact=False):
        self._check, self._needs_contact = (check, *arguments), needs_contact
        self._check_in = _SETTLING_SECONDS if needs_contact else _LATE_FRAME_SECONDS

    def tick(self, variables, is_blind):
        self._variables = variables
        if self._world.line_is_broken:
            self._unheard += TICK
        if self.under_way and self._power.time - self.under_way.given_at > 70:
            raise Violation("unanswered command", self.under_way.name)
        if self._check and not (self._needs_contact and is_blind):
            self._check_in -= TICK
            if self._check_in <= 0:
                (check, *arguments), self._check = self._check, None
                check(*arguments)

    def _was_cut(self, order):
        power = self._power
        if getattr(self, "_armed_at", -1) < order.given_at or (
            power.cut_at is None and power.output_on
        ):
            raise Violation("untrue success", f"{order.name} armed no cut")
        returns_anyway = self._story.protocol == "voltronic-qs-hex"  # after a cut in an outage
        if order.returns and power.restart_after is None:
            raise Violation("lost return", f"{order.name} stays off")
        if not order.returns and power.restart_after is not None and not returns_anyway:
            raise Violation("unasked return", f"{order.name} does not stay off")
        self._rightful_cut_at, self._driver_knows = power.cut_at, bool(self._variables)
        if power.cut_at is not None:
            self._shows_delay(power.cut_at - power.time, power.cut_at - order.given_at)

    def _shows_delay(self, least, most):
        shown = self._variables.get("ups.delay.shutdown")
        if shown and self._power.cut_at and not least - 1 <= float(shown) <= most + 1:
            raise Violation("untrue delay", f"{shown} s shown, for a cut in {least:.0f} s")

    def _was_taken_back(self, order):
        if self._power.cut_at not in (None, self._rightful_cut_at):
            raise Violation("untrue failure", f"{order.name} left a cut armed")

    def _was_cancelled(self, surely=True):
        if surely and self._power.cut_at is not None:
            raise Violation("untrue success", "shutdown.stop left the cut armed")

    def _was_taken(self, order):
        if len(self._unit.taken) == order.taken_before:
            raise Violation("untrue success", f"{order.name} never reached the UPS")
