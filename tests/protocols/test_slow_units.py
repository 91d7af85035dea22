"""Q-family units that ignore a request which follows their reply too soon."""

import pytest

from tests.virtual import Rig, scripted

STATUS = b"(230.0 230.0 230.0 034 50.0 13.6 35.0 00001001\r"
WITH_OWN_CHARGE = [
    ("voltronic", {}),
    ("hunnox", {}),
    ("q6", {}),
    ("voltronic-qs", {"model": "H"}),
]


def slow(protocol, *options, interval=0.5, **traits):
    rig = Rig(protocol, *options, start=False, **traits)
    rig.wire.least_interval = interval
    return rig


def next_round(rig):
    """What is sent in it, ten seconds on."""
    rig.clock.sleep(10)
    began = rig.clock.now()
    rig.monitor.poll_fully()
    return b"".join(rig.sent_since(began)).decode().split()


@pytest.mark.parametrize("seconds_on_mains", [0, 60])
@pytest.mark.parametrize("interval", [0.3, 0.5, 0.9])
@pytest.mark.parametrize(("protocol", "traits"), WITH_OWN_CHARGE)
def test_limit_acts_on_the_units_own_charge(protocol, traits, interval, seconds_on_mains):
    rig = slow(protocol, "halt_below_charge=60", interval=interval, **traits)
    rig.power.charge, rig.power.charger = 45, False
    rig.run(seconds_on_mains)
    rig.power.mains = False
    rig.run_until(lambda: rig.status == "OB LB", 40)
    assert float(rig.variables["battery.charge"]) == pytest.approx(rig.power.charge, abs=3)
    assert not rig.power.low


@pytest.mark.parametrize("interval", [0.5, 0.9])
@pytest.mark.parametrize("protocol", ["voltronic", "megatec", "bestups"])
def test_every_detail_comes_in_time_and_the_data_stay_fresh(protocol, interval):
    quick, rig = Rig(protocol), slow(protocol, interval=interval)
    quick.run(10)
    rig.run_until(lambda: rig.fresh)
    while rig.clock.now() < quick.clock.now() + 120:
        rig.run(0.5)
        assert rig.fresh
    assert rig.variables.keys() == quick.variables.keys()


def test_first_round_ends_long_before_upsdrvctl_gives_up():
    rig = slow("voltronic", interval=0.9)
    assert rig.run_until(lambda: rig.driver.has_finished_a_round) < 15


def test_unit_that_is_silent_to_a_query_is_tested_once_and_not_taken_for_slow():
    rig = scripted("megatec", {"Q1": STATUS}, "novendor")
    assert next_round(rig) == ["Q1", "Q1", "F"]
    assert next_round(rig) == ["Q1", "F"]


def test_unit_that_passed_for_slow_by_a_lost_reply_is_tested_again():
    rig = scripted("megatec", {"Q1": STATUS}, "novendor")
    rig.unit.replies[b"Q1\r"] = [STATUS, b"", STATUS]
    assert next_round(rig) == ["Q1", "Q1", "F", "Q1", "Q1"]
    assert next_round(rig) == ["Q1", "F"]
