"""Where the load's power comes from, for every protocol. One bit never decides a halt."""

from nutbridge.battery.face import BROWNOUT, OUTAGE, TEST
from nutbridge.protocols.reading import Facts


def decide(claimed: set[str], facts: Facts, report_cal: bool) -> set[str]:
    """The words that hold, of those that the flags claim. The first situation that fits decides."""
    words = claimed - {"CAL"}  # upsmon would overlook an outage behind it
    on_mains = words - {"OB", "LB", "DISCHRG"}
    if facts.manual_bypass or (facts.static_bypass and facts.bypass_healthy):
        return on_mains
    if facts.isolated and facts.bypass_healthy:
        return on_mains
    if is_harmless_test(facts):
        return claimed if report_cal else on_mains | {"DISCHRG"}
    if "OB" in words or (facts.helping and ("LB" in words or facts.low_unknown)):
        return (words - {"BYPASS"}) | {"OB"}
    return words


def is_harmless_test(facts: Facts) -> bool:
    return facts.testing and facts.input_healthy


def kind_of_discharge(claimed: set[str], facts: Facts, pinned: set[str]) -> str | None:
    if is_harmless_test(facts):
        return TEST
    words = decide(claimed, facts, report_cal=False) | pinned
    if "OB" in words:
        return OUTAGE
    if "DISCHRG" in words:
        return BROWNOUT
    return None
