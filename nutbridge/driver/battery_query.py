"""The answers to QUERY battery, by which `nutbridge battery` follows a test."""

from nutbridge.battery.evidence import examine
from nutbridge.battery.face import TEST, Battery


def answers(battery: Battery, chargetime: float) -> dict[str, object]:
    """What does not hold is left out."""
    history = battery.history
    test, verdict, current = history.latest_test, history.test_verdict, history.current
    calibration = examine(test).calibration if test and test.charged else None
    is_testing = current.kind == TEST if current else not battery.is_settled
    found = {
        "charged_in": battery.seconds_until_charged(chargetime),
        "low_voltage": battery.voltage_is_low_on_mains or None,
        "testing": is_testing or None,
        "tested_at": history.tested_at,
        "result": verdict.text if verdict else None,
        "passed": verdict.has_passed if verdict else None,
        "calibrated_seconds": calibration.runtime.seconds if calibration else None,
        "why_replace": history.knowledge.why_replace,
    }
    return {key: value for key, value in found.items() if value is not None}
