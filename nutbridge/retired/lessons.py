"""Kept for callers of nutbridge.state.lessons: what a record teaches, in the released types."""

from collections.abc import Sequence

from nutbridge.battery.evidence import examine
from nutbridge.battery.learning import learn
from nutbridge.battery.record import Discharge
from nutbridge.battery.verdicts import QUICK_SECONDS, judge_ended_test
from nutbridge.retired.discharge import REST_VOLTS, Experience

__all__ = ["QUICK_SECONDS", "experience", "runtime_of", "test_result", "why_replace"]


def runtime_of(each: Discharge) -> tuple[float, float] | None:
    calibration = examine(each).calibration
    return calibration.runtime if calibration and each.charged else None


def test_result(each: Discharge) -> str:
    return judge_ended_test(each).text


def experience(discharges: Sequence[Discharge]) -> Experience:
    if not (calibration := learn(discharges).valid_calibration):
        return Experience()
    sag = max(REST_VOLTS - calibration.top, 0), calibration.runtime.load
    return Experience(sag=sag if calibration.shape else None, runtime=calibration.runtime)


def why_replace(discharges: Sequence[Discharge]) -> str | None:
    return learn(discharges).why_replace
