"""Which words need a second reading, and what losing contact forgets."""

import pytest

from nutbridge.state.status import StatusRules
from tests.virtual import Rig


@pytest.mark.parametrize(
    ("readings", "published", "wants_another"),
    [
        ("OB+LB", "OB", True),
        ("OB+LB OB+LB", "OB+LB", False),
        ("LB OB+LB", "OB", True),
        ("LB LB", "LB", False),
        ("OB+LB forget OB+LB", "OB", True),
        ("-", "-", True),
        ("- -", "-", False),
        ("- - FSD", "-", True),
        ("- - FSD FSD", "FSD", False),
        ("FSD FSD FSD", "-", False),
        ("FSD - FSD FSD", "-", False),
        ("- - forget FSD FSD", "-", False),
        ("- - FSD FSD forget FSD FSD", "FSD", False),
        ("- - FSD FSD forget forget forget FSD FSD", "FSD", False),
    ],
)
def test_sequence(readings, published, wants_another):
    rules = StatusRules(trust_one_reading=False)
    for reading in readings.split():
        words = (
            rules.forget() if reading == "forget" else rules.admit(set(reading.split("+")) - {"-"})
        )
    assert (words, rules.wants_second_reading) == (set(published.split("+")) - {"-"}, wants_another)


@pytest.mark.parametrize(
    ("charge", "runtime", "low"), [(101, 0, True), (0, 601, True), (100, 600, False)]
)
def test_ignorelb_takes_either_threshold_strictly(charge, runtime, low):
    limits = (
        f"override.battery.charge.low={min(charge, 100)}",
        f"override.battery.runtime.low={runtime}",
    )
    rig = Rig("sentry", "ignorelb", *limits, *["override.battery.charge=99"] * (charge > 100))
    assert ("LB" in rig.words) == low
