"""The answers to QUERY battery, by which `nutbridge battery` follows a test."""

from nutbridge.battery.face import TEST, Battery
from nutbridge.battery.verdicts import seconds_until_low


def answers(battery: Battery, chargetime: float) -> dict[str, object]:
    """What does not hold is left out."""
    history = battery.history
    test, calibration = history.latest_test, history.knowledge.valid_calibration
    found = {
        "charged_in": battery.seconds_until_charged(chargetime),
        "dead_charger": battery.charger_is_dead or None,
        "testing": (history.current and history.current.kind == TEST) or None,
        "tested_at": history.tested_at,
        "result": history.test_result,
        "went_low": seconds_until_low(test) if test else None,
        "runtime": calibration.runtime.seconds if calibration else None,
        "why_replace": history.knowledge.why_replace,
    }
    return {key: value for key, value in found.items() if value is not None}
