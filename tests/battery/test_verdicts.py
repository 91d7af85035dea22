"""What the driver makes of a battery test, on units that do not show it plainly."""

import pytest

from tests.virtual import Rig


def result(rig):
    return rig.variables["ups.test.result"]


def charged(protocol="megatec", **traits):
    rig = Rig(protocol, **traits)
    rig.run(15)
    return rig


def run_test(rig, seconds=10):
    rig.power.charge = 100
    rig.skip(86400)
    rig.power.start_test(seconds)
    rig.run(seconds + 15)


@pytest.mark.parametrize("traits", [{}, {"low_lag": 2}, {"mains_lag": 3}])
@pytest.mark.parametrize("health", [10, 14])
def test_unit_that_ends_its_test_at_low_battery_never_passes_by_that(traits, health):
    rig = charged(**traits)
    rig.power.health, rig.power.test_outlasts_low = health, 0
    run_test(rig)
    assert not result(rig).startswith("Done and passed")
    assert rig.variables["experimental.battery.charge.basis"] == "first guess"
    assert ("RB" in rig.words) == result(rig).startswith("Done and failed")


@pytest.mark.parametrize("traits", [{}, {"low_lag": 3}])
def test_deep_test_calibrates_though_its_warning_is_seen_only_afterwards(traits):
    rig = charged(**traits)
    rig.power.test_outlasts_low, rig.power.runtime = 0, 200
    run_test(rig, 200)
    assert "until it went low" in result(rig)
    assert int(rig.variables["battery.charge"]) < 45
    rig.skip(86400)
    assert int(rig.variables["battery.runtime"]) == pytest.approx(200, rel=0.15)


def test_rb_stands_until_a_test_outlasts_the_one_that_failed():
    rig = charged()
    rig.power.runtime = 25
    run_test(rig, 60)
    rig.power.runtime = 600
    for seconds, is_worn in ((1, True), (10, True), (22, False)):
        run_test(rig, seconds)
        assert ("RB" in rig.words) == is_worn
        assert result(rig).startswith("Aborted") == (seconds == 1)


def test_test_whose_end_nobody_saw_has_no_verdict():
    rig = charged()
    rig.power.start_test(10)
    rig.run(6)
    for is_silent in (True, False):
        rig.break_line("silent", is_silent)
        rig.run(15)
    assert result(rig).startswith("Unknown")


def test_test_bit_that_sticks_teaches_nothing_and_charges_nothing():
    rig = charged()
    rig.unit.stuck_test_bit = True
    for _ in range(20):
        rig.skip(360)
    rig.power.mains = False
    rig.run_until(lambda: "LB" in rig.words, 600)
    rig.power.mains = True
    rig.run(120)
    assert (int(rig.variables["battery.charge"]) < 35, "RB" in rig.words) == (True, False)


def test_slow_pollinterval_does_not_hide_a_failure():
    rig = Rig("megatec", "pollinterval=5")
    rig.run(15)
    rig.power.health, rig.power.test_outlasts_low = 14, 0
    rig.command("test.battery.start.quick")
    rig.run(25)
    assert result(rig).startswith("Done and failed")


def test_short_battery_is_not_full_after_its_calibration_and_a_light_test_clears_no_rb():
    rig = charged()
    rig.power.runtime = 60
    run_test(rig, 60)
    assert int(rig.variables["battery.charge"]) < 30
    rig.power.runtime, rig.power.health = 600, 10
    run_test(rig)
    rig.power.load = 12
    run_test(rig)
    assert (result(rig).startswith("Done and passed"), "RB" in rig.words) == (True, True)
