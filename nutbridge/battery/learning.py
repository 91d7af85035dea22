"""What the record teaches of a battery, and when it is worn. Pure; volts are per cell."""

from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.calibration import Calibration, deviation
from nutbridge.battery.curve import Point
from nutbridge.battery.evidence import LIGHT_LOAD, Evidence, examine
from nutbridge.battery.first_guess import surface_volts
from nutbridge.battery.model import END_VOLTS, ROUNDING_VOLTS, Runtime, Shape, differ
from nutbridge.battery.record import BROWNOUT, TEST, Discharge
from nutbridge.battery.verdicts import QUICK_SECONDS, failed_quickly, seconds_until_low

DISAGREEING_VOLTS = 2 * ROUNDING_VOLTS  # two readings may be one step apart by rounding alone
_WORN_SHARE = 0.5  # of the best runtime; from there on, lead-acid fails fast
_WORN_SECONDS = 300  # few sound batteries are calibrated at less
_GUESS_MAY_BE_SHORT_BY = 2  # a factor; the first guess errs short
_HALF = 0.5
_COMPARABLE_LOADS = 3  # a ratio; between loads further apart, Peukert's law is not to be trusted
_POLL_SECONDS = 2


class Knowledge(NamedTuple):
    calibration: Calibration | None = None  # the latest
    is_outdated: bool = False  # a later discharge disagreed with it, so only its shape holds
    lower_bound: Runtime | None = None  # the longest that it is known to hold
    why_replace: str | None = None

    @property
    def valid_calibration(self) -> Calibration | None:
        return None if self.is_outdated else self.calibration

    @property
    def is_of_a_worn_battery(self) -> bool:
        """Which may well have been replaced since, with no word to the driver."""
        is_short = self.calibration and self.calibration.runtime.seconds < _WORN_SECONDS
        return bool(self.why_replace or is_short)

    @property
    def shape(self) -> Shape | None:
        """A lead-acid curve's exponent changes with wear. Another chemistry's end does not."""
        shape = self.calibration.shape if self.calibration else None
        if shape and shape.end == END_VOLTS and (self.is_outdated or self.is_of_a_worn_battery):
            return None
        return shape

    def counted_load(self, load: float, idleload: float) -> float:
        """A UPS draws power itself, so a very light load counts as more."""
        lightest = self.calibration.runtime.load if self.calibration else idleload
        return max(load, min(idleload, lightest), 1)

    def load_on_battery(self, load_on_mains: float, idleload: float) -> float:
        load = (
            self.calibration.load_on_battery(load_on_mains) if self.calibration else load_on_mains
        )
        return self.counted_load(load, idleload)

    def runtime_from_full(self, load_on_mains: float, idleload: float) -> float | None:
        """By the calibration, or else the lower bound."""
        load, calibration = self.load_on_battery(load_on_mains, idleload), self.valid_calibration
        return calibration.runtime.at(load) if calibration else self.least_runtime_at(load)

    def least_runtime_at(self, load: float) -> float | None:
        """Only what happened counts, so a lighter load adds nothing."""
        bound = self.lower_bound
        return bound.at(max(load, bound.load)) if bound else None


class _Wear(NamedTuple):
    reason: str
    discharge: Discharge
    curve: tuple[Point, ...]
    disproved_by: Runtime  # holding for longer


def learn(discharges: Sequence[Discharge]) -> Knowledge:
    """Of one battery, the oldest first."""
    known = Knowledge()
    wear: _Wear | None = None
    proven: list[Runtime] = []
    for each in discharges:
        evidence = examine(each, known.calibration)
        if wear and _disproves(each, evidence, wear):
            wear = None
        wear = _wear_shown(each, evidence, known, proven) or wear
        if each.kind != BROWNOUT:
            known = _after(known, each, evidence)
            proven.append(evidence.calibration.runtime if evidence.calibration else evidence.held)
    return known._replace(why_replace=wear.reason if wear else None)


def _after(known: Knowledge, each: Discharge, evidence: Evidence) -> Knowledge:
    held, new, old = evidence.held, evidence.calibration, known.valid_calibration
    # One that may not have begun full errs short, so it yields to a longer one.
    if new and (each.charged or not old or new.runtime.seconds > old.runtime.at(held.load)):
        return Knowledge(new)
    if failed_quickly(each) or (old and each.charged and _is_plainly_worse(evidence, old)):
        return Knowledge(known.calibration, is_outdated=True, lower_bound=held)
    if old and not differ(held.load, old.runtime.load):
        if _is_plainly_better(evidence, old.curve):
            return Knowledge(old, is_outdated=True, lower_bound=held)
        if held.at(old.runtime.load) > old.runtime.seconds:
            return Knowledge(_stretched(old, held.at(old.runtime.load)))
    if not known.lower_bound or held.seconds > known.lower_bound.at(held.load):
        return known._replace(lower_bound=held)
    return known


def _stretched(old: Calibration, seconds: float) -> Calibration:
    factor = seconds / old.runtime.seconds
    curve = tuple(point._replace(seconds=point.seconds * factor) for point in old.curve)
    return old._replace(runtime=old.runtime._replace(seconds=seconds), curve=curve)


def _deviation_at_end(evidence: Evidence, curve: tuple[Point, ...]) -> float:
    if not (evidence.curve and curve):
        return 0
    return deviation(curve, evidence.held.at(curve[0].load), evidence.curve[-1])


def _is_plainly_better(evidence: Evidence, curve: tuple[Point, ...]) -> bool:
    margin = DISAGREEING_VOLTS + surface_volts(evidence.held.seconds)
    return _deviation_at_end(evidence, curve) > margin


def _is_plainly_worse(evidence: Evidence, calibration: Calibration) -> bool:
    """A voltage that is low but steady is sag, so it has to be falling too."""
    is_falling = bool(evidence.guess and evidence.guess.has_enough_fall)
    return is_falling and _deviation_at_end(evidence, calibration.curve) < -DISAGREEING_VOLTS


def _wear_shown(
    each: Discharge, evidence: Evidence, known: Knowledge, proven: list[Runtime]
) -> _Wear | None:
    load = evidence.held.load
    if failed_quickly(each):
        low_after = seconds_until_low(each) or 0
        reason = "a charged battery went low in a quick test"
        if each.kind != TEST:
            reason = f"a charged battery went low after {low_after:.0f} s on battery"
        enough = min(2 * low_after + _POLL_SECONDS, QUICK_SECONDS)
        return _Wear(reason, each, evidence.curve, Runtime(enough, load))
    at_most = _longest_runtime(evidence, known.calibration)
    if not each.charged or each.kind == BROWNOUT or at_most is None:
        return None
    best = _best_at(proven, load)
    if at_most > best * _WORN_SHARE:
        return None
    now = f"{at_most:.0f}" if evidence.calibration else f"under {at_most:.0f}"
    reason = f"the runtime at {load:.0f}% load fell from {best:.0f} to {now} s"
    return _Wear(reason, each, evidence.curve, Runtime(best * _WORN_SHARE, load))


def _longest_runtime(evidence: Evidence, earlier: Calibration | None) -> float | None:
    """That the battery can have had from full, if the discharge went far enough to tell."""
    held, guess = evidence.held, evidence.guess
    if evidence.calibration:
        return evidence.calibration.runtime.seconds
    if not (guess and guess.has_enough_fall):
        return None
    if guess.left > _HALF and not (earlier and _is_plainly_worse(evidence, earlier)):
        return None  # it may have been a slow dip
    rest = Runtime(guess.seconds_left, guess.load).at(held.load)
    return held.seconds + _GUESS_MAY_BE_SHORT_BY * rest


def _best_at(proven: list[Runtime], load: float) -> float:
    load = max(load, LIGHT_LOAD)
    runtimes = [Runtime(seconds, max(its_load, LIGHT_LOAD)) for seconds, its_load in proven]
    alike = [e for e in runtimes if 1 / _COMPARABLE_LOADS < e.load / load < _COMPARABLE_LOADS]
    return max((each.at(load) for each in alike), default=0)


def _disproves(each: Discharge, evidence: Evidence, wear: _Wear) -> bool:
    """As a new battery does, of which nobody told the driver."""
    if each.kind == BROWNOUT or failed_quickly(each):
        return False
    passed = each.kind == TEST and each.ended and seconds_until_low(each) is None
    if passed and wear.discharge.kind == TEST and failed_quickly(wear.discharge):
        return True
    seconds, load = wear.disproved_by
    lasted = evidence.calibration.runtime if evidence.calibration else evidence.held
    return lasted.at(load) > seconds or _is_plainly_better(evidence, wear.curve)
