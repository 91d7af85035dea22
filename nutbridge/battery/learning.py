"""What the record teaches of a battery, and when it is worn. Pure; volts are per cell."""

from collections.abc import Sequence
from typing import NamedTuple

from nutbridge.battery.calibration import DISAGREEING_VOLTS, Calibration, deviation
from nutbridge.battery.curve import Point
from nutbridge.battery.evidence import Evidence, examine, is_stuck_test_bit
from nutbridge.battery.first_guess import (
    LEFT_AFTER_ANY_DIP,
    STALE_SECONDS,
    recent_fall,
    surface_volts,
)
from nutbridge.battery.knowledge import Knowledge
from nutbridge.battery.model import END_VOLTS, LIGHT_LOAD, ON_CHARGER_VOLTS, Runtime, differ
from nutbridge.battery.record import BROWNOUT, TEST, Discharge
from nutbridge.battery.verdicts import (
    QUICK_SECONDS,
    failed_quickly,
    judge_test,
    seconds_until_low,
    went_low_quickly,
)

_WORN_SHARE = 0.5  # of the best runtime; from there on, lead-acid fails fast
_GUESS_MAY_BE_SHORT_BY = 2  # a factor, as on the modelled curves in their last tenth
_COMPARABLE_LOADS = 3  # a ratio; between loads further apart, Peukert's law is not to be trusted
_POLL_SECONDS = 1  # by which a test may be recorded short
_LEAST_TEST_SECONDS = 4  # at the load under which it failed; a Sentry's test is seen for more
_HEAVY_LOAD = 100  # percent


class _Wear(NamedTuple):
    """Why the battery counts as worn, and what would show that it no longer is."""

    reason: str
    curve: tuple[Point, ...]
    disproved_by: Runtime  # holding for longer
    disproved_by_test: Runtime | None = None  # or passing a test of this length


def learn(discharges: Sequence[Discharge]) -> Knowledge:
    """Of one battery, the oldest first."""
    known = Knowledge()
    wear: _Wear | None = None
    top: Point | None = None
    earlier: list[Evidence] = []
    for each in discharges:
        if is_stuck_test_bit(each):
            continue
        evidence = examine(each, known)
        if wear and _disproves(each, evidence, wear):
            wear = None
        wear = (
            _quick_failure(each, evidence)
            or _halved_runtime(each, evidence, known, earlier)
            or wear
        )
        if each.kind == BROWNOUT:
            continue  # the battery fed an unknown part of the load
        known = _updated_knowledge(known, each, evidence)
        earlier.append(evidence)
        if each.charged:
            top = evidence.top or top
    return known._replace(why_replace=wear.reason if wear else None, top=top)


def _updated_knowledge(known: Knowledge, each: Discharge, evidence: Evidence) -> Knowledge:
    if evidence.calibration and (each.charged or _is_better_than_nothing(evidence, known)):
        return Knowledge(evidence.calibration)
    bound = None if evidence.load_is_assumed else evidence.held
    old = known.valid_calibration
    if failed_quickly(each) or (old and _contradicts(each, evidence, old)):
        return Knowledge(known.calibration, is_outdated=True, lower_bound=bound)
    if old and _is_at_a_like_load(evidence, old):
        seconds = evidence.held.at(old.runtime.load)
        return Knowledge(old.stretched_to(seconds)) if seconds > old.runtime.seconds else known
    if not bound:
        return known
    longest_so_far = known.lower_bound.at(bound.load) if known.lower_bound else 0
    return known._replace(lower_bound=bound) if bound.seconds > longest_so_far else known


def _is_better_than_nothing(evidence: Evidence, known: Knowledge) -> bool:
    """For a calibration that may not have begun full: only if no earlier discharge is the cause."""
    seconds, load = evidence.lasted
    if known.calibration:
        return seconds > known.calibration.runtime.at(load)
    if evidence.calibration and evidence.curve and not evidence.calibration.shape:
        return seconds >= (known.least_runtime_at(load) or 0)  # a level voltage is never sure
    return not known.lower_bound or known.lower_bound.seconds <= QUICK_SECONDS


def _is_at_a_like_load(evidence: Evidence, calibration: Calibration) -> bool:
    return not differ(evidence.held.load, calibration.runtime.load)


def _contradicts(each: Discharge, evidence: Evidence, calibration: Calibration) -> bool:
    if each.charged and _is_plainly_worse(evidence, calibration):
        return True
    is_alike = _is_at_a_like_load(evidence, calibration)
    return is_alike and _is_plainly_better(evidence, calibration.curve)


def _deviation_at_end(evidence: Evidence, curve: tuple[Point, ...]) -> float:
    if not (evidence.curve and curve) or evidence.curve[-1].volts >= ON_CHARGER_VOLTS:
        return 0  # the last is a reading that is left over from the mains
    return deviation(curve, evidence.held.at(curve[0].load), evidence.curve[-1])


def _is_plainly_better(evidence: Evidence, curve: tuple[Point, ...]) -> bool:
    """Both curves settle, so they differ by no more than the quickest settling."""
    seconds = evidence.held.seconds
    margin = DISAGREEING_VOLTS + surface_volts(seconds + STALE_SECONDS, _HEAVY_LOAD)
    return seconds > STALE_SECONDS and _deviation_at_end(evidence, curve) > margin


def _is_plainly_worse(evidence: Evidence, calibration: Calibration) -> bool:
    """A voltage that is low but steady is sag, so it has to be falling too."""
    is_lower = _deviation_at_end(evidence, calibration.curve) < -DISAGREEING_VOLTS
    return is_lower and evidence.is_running_down


def _quick_failure(each: Discharge, evidence: Evidence) -> _Wear | None:
    if not failed_quickly(each):
        return None
    low_after, load = seconds_until_low(each) or 0, evidence.held.load
    where = "of a test" if each.kind == TEST else "on battery"
    reason = f"a charged battery went low after {low_after:.0f} s {where}"
    as_long = Runtime(max(low_after - _POLL_SECONDS, _LEAST_TEST_SECONDS), load)
    return _Wear(reason, evidence.curve, Runtime(QUICK_SECONDS, load), as_long)


def _halved_runtime(
    each: Discharge, evidence: Evidence, known: Knowledge, earlier: list[Evidence]
) -> _Wear | None:
    at_most = _longest_runtime(evidence, known.calibration)
    load = evidence.held.load
    if not each.charged or each.kind == BROWNOUT or at_most is None:
        return None
    alike = [one.lasted for one in earlier if one.load_is_assumed == evidence.load_is_assumed]
    best = max((_comparable_seconds(one, load) for one in alike), default=0)
    if at_most > best * _WORN_SHARE:
        return None
    now = f"{at_most:.0f}" if evidence.calibration else f"under {at_most:.0f}"
    reason = f"the runtime at {load:.0f}% load fell from {best:.0f} to {now} s"
    return _Wear(reason, evidence.curve, Runtime(best * _WORN_SHARE, load))


def _longest_runtime(evidence: Evidence, earlier: Calibration | None) -> float | None:
    """The most that the battery can hold from full, if the discharge went far enough to tell."""
    held, guess = evidence.held, evidence.guess
    if evidence.calibration:
        return evidence.calibration.runtime.seconds
    if not (guess and evidence.is_running_down):
        return None
    if guess.left > LEFT_AFTER_ANY_DIP and not (earlier and _is_plainly_worse(evidence, earlier)):
        return None
    if guess.has_enough_fall:
        rest = Runtime(guess.seconds_left, guess.load).at(held.load)
    else:  # in a straight line, which no battery outlasts
        volts_to_go = evidence.curve[-1].volts - END_VOLTS
        rest = held.seconds / 2 * volts_to_go / recent_fall(evidence.curve)
    return held.seconds + _GUESS_MAY_BE_SHORT_BY * rest


def _comparable_seconds(runtime: Runtime, load: float) -> float:
    """Under a light load, a still lighter one is taken to add nothing."""
    if not 1 / _COMPARABLE_LOADS < runtime.load / load < _COMPARABLE_LOADS:
        return 0
    return runtime.at(max(load, min(runtime.load, LIGHT_LOAD)))


def _disproves(each: Discharge, evidence: Evidence, wear: _Wear) -> bool:
    """A battery may have been replaced with no word to the driver."""
    if each.kind == BROWNOUT or went_low_quickly(each):
        return False
    enough = wear.disproved_by
    if wear.disproved_by_test and each.kind == TEST and judge_test(each).has_passed:
        enough = wear.disproved_by_test
    outlasts = evidence.lasted.at(enough.load) > enough.seconds
    return outlasts or _is_plainly_better(evidence, wear.curve)
