"""The voltage outranks the record, and only what happened is learned."""

import math
import random

import pytest

from nutbridge.battery import record
from tests.battery.curves import (
    DAY,
    Host,
    calibrated,
    collapse,
    fresh,
    halted,
    lead,
    outage,
    plateau,
    rest,
)
from tests.real import TOP

pytestmark = pytest.mark.long

LIMITS = "halt_below_charge=50", "halt_below_runtime=300"
BASIS = "experimental.battery.charge.basis"


def wavering(load):
    return lambda at: load * random.Random(at // 15).uniform(0.85, 1.25)


def is_short_enough(moments, seconds):
    last_third = [each for each in moments if each.seconds > seconds * 2 / 3]
    return all(each.runtime <= 1.25 * (seconds - each.seconds) + 90 for each in last_third)


@pytest.mark.parametrize("make", [fresh, calibrated])
@pytest.mark.parametrize(
    ("level", "dip", "load"), [(11.83, 0.15, 20), (12.3, 0.3, 20), (11.9, 0.2, 30), (12.0, 0, 20)]
)
def test_dip_and_low_plateau_halt_nobody(make, level, dip, load):
    moments = outage(make(*LIMITS, load=load), plateau(level, dip), 1500, wavering(load))
    assert halted(moments) is None
    assert moments[200].charge >= 70


@pytest.mark.parametrize("seconds", [900, 5000])
@pytest.mark.parametrize("top", [12.1, 12.46, 12.7])
@pytest.mark.parametrize("exponent", [0.4, 0.55])
def test_first_outage_errs_short_at_the_end_and_its_figures_agree(seconds, top, exponent):
    moments = outage(fresh(), lead(seconds, top, exponent, 0.1), seconds, poll=seconds / 450)
    assert is_short_enough(moments, seconds)
    for each in moments[300:]:
        assert 100 * each.runtime / (each.runtime + each.seconds) == pytest.approx(
            each.charge, abs=6
        )
    assert all(each.charge > 100 * (1 - each.seconds / seconds) - 20 for each in moments)


@pytest.mark.parametrize("make", [fresh, calibrated])
@pytest.mark.parametrize("poll", [0.5, 2])
def test_glitches_pass(make, poll):
    def glitching(at):
        return lead(1200)(at) - random.Random(at // 2).uniform(0.2, 0.7) * (at % 46 >= 44)

    clean, spoiled = (outage(make(), each, 1100, poll=poll) for each in (lead(1200), glitching))
    assert max(abs(a.charge - b.charge) for a, b in zip(clean, spoiled, strict=True)) <= 5
    assert spoiled[-1].charge == pytest.approx(clean[-1].charge, abs=1)


@pytest.mark.parametrize("volts", [plateau(11.83), lead(3000)])
def test_outage_that_ends_early_teaches_a_lower_bound(volts):
    host = fresh(*LIMITS[1:])
    outage(host, volts, 1800)
    variables = rest(host)
    assert float(variables["battery.runtime"]) == pytest.approx(1800, abs=5)
    assert (variables[BASIS], variables["experimental.battery.runtime.basis"]) == (
        "first guess",
        "lower bound",
    )
    assert rest(host, load=10)["battery.runtime"] == variables["battery.runtime"]
    assert halted(outage(host, volts, 2200)) is None


def test_lower_bound_is_not_shown_where_it_could_halt_a_host():
    host = fresh("halt_below_runtime=1200")
    outage(host, plateau(12.4), 900)
    assert "battery.runtime" not in rest(host)
    assert halted(outage(host, plateau(12.4), 1500)) is None


def test_guess_of_an_old_record_is_not_taken_over():
    stored = record.parse((TOP / "tests/data/battery-format-1-guessed.toml").read_bytes())
    assert stored.discharges[0].charge_after < 60
    variables = rest(fresh(stored=stored, wall=stored.discharges[0].start))
    assert variables[BASIS] == "first guess"
    assert float(variables["battery.runtime"]) == pytest.approx(1800, rel=0.02)


@pytest.mark.parametrize("make", [fresh, calibrated])
@pytest.mark.parametrize("period", [30, 240])
def test_load_that_cycles_gives_no_runtime_of_hours(make, period):
    def load(at):
        return 60 if at % period < period / 2 else 5

    moments = outage(make(), lambda at: lead(1800)(at) - 0.012 * (load(at) - 20), 1400, load)
    assert max(each.runtime or 0 for each in moments) < 4000
    assert 0 < moments[-1].runtime < 1.25 * 400 + 90


@pytest.mark.parametrize("limit", [*LIMITS, "halt_below_charge=25"])
@pytest.mark.parametrize("top", [12.5, 12.0])
def test_battery_that_lasts_a_tenth_is_worn_though_our_limit_halts_the_host(limit, top):
    host = calibrated(limit)
    assert halted(outage(host, lead(360, top), 360, until_halt=4)) < 330
    variables = rest(host.rebooted())
    assert "RB" in variables["ups.status"]
    assert float(variables.get("battery.runtime", 0)) < 400


@pytest.mark.parametrize("exponent", [0.45, 0.8])
@pytest.mark.parametrize("poll", [0.5, 2])
@pytest.mark.parametrize("dies_at", [56, 90])
def test_collapse_shows_at_once_and_is_remembered_with_no_warning(exponent, poll, dies_at):
    host = calibrated(exponent=exponent)
    moments = outage(host, collapse, dies_at, poll=poll)
    at_11_volts = next(each for each in moments if each.volts <= 11)
    assert (at_11_volts.charge <= 25, at_11_volts.runtime < 60) == (True, True)
    assert "RB" in rest(host.rebooted())["ups.status"]


@pytest.mark.parametrize("load", [10, 40])
def test_collapse_shows_on_an_unknown_battery_too(load):
    assert outage(fresh(load=load), collapse, 56, load)[-1].charge <= 25


def test_first_outage_that_goes_low_at_once_means_a_worn_battery():
    host = fresh()
    outage(host, lambda at: 12.4 - at / 20, 40, low_at=24)
    host = host.rebooted()
    assert "went low after 24 s" in rest(host)["experimental.battery.replace.reason"]
    outage(host, lambda at: 12.4 - at / 20, 6)
    assert "RB" in rest(host)["ups.status"]


def test_warning_that_the_battery_belies_is_no_wear_and_no_calibration():
    host = fresh("ignorelb", "override.battery.charge.low=30")
    assert halted(outage(host, lead(3600), 900, low_at=0)) is None
    variables = rest(host)
    assert (variables["ups.status"], variables[BASIS]) == ("OL", "first guess")


def test_going_low_at_once_after_an_outage_is_no_wear():
    host = fresh()
    outage(host, plateau(11.83), 1800)
    rest(host, seconds=1800)
    outage(host, lambda at: 11.6 - at / 20, 30, low_at=14)
    assert rest(host)["ups.status"] == "OL"


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("worn", [collapse, lambda at: 12.5 - max(at - 70, 0) / 10, lead(90, 11.9)])
def test_new_battery_that_nobody_announced_wins_and_clears_rb(limit, worn):
    host = calibrated()
    outage(host, worn, 90, low_at=84)
    host = host.rebooted(limit)
    assert "RB" in rest(host)["ups.status"]
    assert halted(outage(host, lead(3600, 12.55), 600)) is None
    variables = rest(host)
    assert (variables["ups.status"], variables[BASIS]) == ("OL", "first guess")


def test_worn_battery_is_still_caught_by_the_limits():
    host = calibrated()
    outage(host, collapse, 90, low_at=60)
    host = host.rebooted("halt_below_runtime=300")
    rest(host)
    assert halted(outage(host, collapse, 90)) < 60


def test_longer_run_on_the_same_curve_raises_no_rb_and_keeps_the_calibration():
    host = calibrated()
    for seconds in (3300, 3900):
        outage(host, lead(seconds), 2000)
        variables = rest(host)
        assert (variables["ups.status"], variables[BASIS]) == ("OL", "calibrated")


def emptied_and_rebooted(after, mains_came_back):
    host = fresh("halt_below_charge=50")
    outage(host, lead(1200), 1190, low_at=1150)
    if mains_came_back:
        host.on_mains(20, 15)
    return host.rebooted(after=after)


@pytest.mark.parametrize("mains_came_back", [True, False])
@pytest.mark.parametrize("after", [-30, -3e7])
def test_clock_that_went_back_is_no_evidence(after, mains_came_back):
    host = emptied_and_rebooted(after - 100, mains_came_back)
    assert host.on_mains(20)["battery.charge"] == "100"
    assert halted(outage(host, lead(1200), 60)) is None


def test_voltage_outranks_a_clock_that_stood_still():
    host = emptied_and_rebooted(30, mains_came_back=True)
    assert int(host.on_mains(20)["battery.charge"]) < 5
    assert halted(outage(host, lead(1200), 120)) is None


def test_battery_that_is_truly_still_empty_halts_the_host():
    host = emptied_and_rebooted(-3e7, mains_came_back=True)
    host.on_mains(20)
    assert halted(outage(host, lambda at: lead(1200)(1050 + at), 60)) < 20


@pytest.mark.parametrize("make", [fresh, calibrated])
def test_dead_charger_gives_a_low_charge_and_a_notice(make):
    host = make()
    for _ in range(48):
        variables = host.read(12.0, 20, after=3600)
    assert (int(variables["battery.charge"]) < 40, variables["ups.status"]) == (True, "OL")
    assert "check the charger" in variables["experimental.ups.notice"]
    outage(host, lambda at: 11.4 - at / 20, 30, low_at=10)
    variables = rest(host)
    assert (variables["battery.charge"], variables["ups.status"]) == ("100", "OL")
    assert "experimental.ups.notice" not in variables


@pytest.mark.parametrize(("volts", "seconds"), [(12.1, 30), (12.7, DAY)])
def test_silent_self_test_or_a_resting_charger_costs_no_charge(volts, seconds):
    host = fresh()
    for _ in range(30):
        variables = host.read(volts, 20, after=seconds / 30)
    assert (variables["battery.charge"], "experimental.ups.notice" in variables) == ("100", False)


@pytest.mark.parametrize("volts", [13.6, 12.4, 12.0])
def test_voltage_that_never_moves_leaves_the_time_alone_to_go_by(volts):
    host = fresh()
    outage(host, lambda at: volts, 620, low_at=600)
    host = host.rebooted()
    for _ in range(48):
        variables = host.read(volts, 20, after=3600)
    assert float(variables["battery.runtime"]) == pytest.approx(610, abs=15)
    for each in outage(host, lambda at: volts, 600):
        assert each.runtime == pytest.approx(610 - each.seconds, abs=15)
        assert each.charge == pytest.approx(100 - each.seconds / 6.1, abs=3)


@pytest.mark.parametrize(
    ("on_mains", "on_battery"), [(40, 0), (40, 20), (0, 0), (20, 40), (40, 60)]
)
def test_load_that_reads_otherwise_errs_short(on_mains, on_battery):
    host = calibrated(load=40, seconds=1500)
    rest(host, on_mains)
    moments = outage(host, lead(1500), 1400, on_battery)
    assert all(each.charge <= 100 * (1 - each.seconds / 1500) + 8 for each in moments[250:])
    assert "RB" not in rest(host, on_mains)["ups.status"]


@pytest.mark.parametrize("on_battery", [0, 15, 60])
def test_unit_whose_load_always_reads_otherwise_can_be_calibrated(on_battery):
    host = fresh(load=30)
    outage(host, lead(1500), 1450, on_battery, low_at=1430)
    host = host.rebooted()
    assert float(rest(host, 30)["battery.runtime"]) == pytest.approx(1500, rel=0.05)
    assert outage(host, lead(1500), 750, on_battery)[-1].charge == pytest.approx(50, abs=4)


@pytest.mark.parametrize("knee", [0.4, 0.7])
def test_lithium_that_warns_at_a_high_voltage_is_calibrated_to_its_warning(knee):
    def lithium(at):
        return 13.0 - 0.2 * at / 4000 - knee * (at / 4000) ** 6 + 0.2 * math.exp(-at / 60)

    host = fresh()
    outage(host, lithium, 4000, low_at=3980, poll=8)
    host = host.rebooted()
    assert float(rest(host)["battery.runtime"]) == pytest.approx(4000, rel=0.02)
    moments = outage(host, lambda at: lithium(at * 2), 2000, poll=4)
    assert moments[-25].charge < 15


@pytest.mark.parametrize("volts", [plateau(11.83), lambda at: 13.6])
def test_runtimecal_counts_down_where_the_voltage_says_nothing(volts):
    moments = outage(fresh("runtimecal=240,100,720,50", load=50), volts, 540, 50)
    assert (moments[-1].charge, moments[-1].runtime) == (25, 180)


@pytest.mark.parametrize("make", [fresh, calibrated])
@pytest.mark.parametrize("lag", [1, 4, 10, 45])
@pytest.mark.parametrize("slower", [1, 2])
def test_stale_voltage_and_a_slow_dip_halt_nobody(make, lag, slower):
    def volts(at):
        return 13.6 if at < lag else plateau(11.83)(max(at - 10, 0) / slower)

    host = make(*LIMITS)
    assert halted(outage(host, volts, 400, poll=1)) is None
    assert rest(host)["ups.status"] == "OL"


@pytest.mark.parametrize("seconds", [8, 15, 30])
@pytest.mark.parametrize("poll", [0.2, 1, 2])
def test_first_outage_that_kills_the_host_with_no_warning_leaves_rb(seconds, poll):
    host = fresh()
    outage(host, lambda at: collapse(at * 90 / seconds), seconds, poll=poll)
    variables = rest(host.rebooted())
    assert (variables["ups.status"], variables[BASIS]) == ("OL RB", "first guess")


@pytest.mark.parametrize("limit", [*LIMITS, "halt_below_runtime=600"])
@pytest.mark.parametrize("new", [lead(3600, 12.55), plateau(11.83), plateau(12.2)])
@pytest.mark.parametrize("is_known_worn", [True, False])
def test_short_calibration_does_not_halt_a_new_battery_for_ever(limit, new, is_known_worn):
    host = calibrated() if is_known_worn else fresh()
    outage(host, lead(450), 440, low_at=430)
    halts = []
    for _ in range(2):
        host = host.rebooted(limit, after=2 * DAY)
        rest(host)
        halts.append(halted(outage(host, new, 900, until_halt=30)))
    assert halts[-1] is None
    assert rest(host)["ups.status"] == "OL"


@pytest.mark.parametrize("limit", [*LIMITS, "halt_below_runtime=600"])
def test_short_calibration_still_halts_the_same_battery_in_time(limit):
    host = calibrated(limit, seconds=450)
    assert halted(outage(host, lead(450), 440)) < 280


@pytest.mark.parametrize("load", [0, 3, lambda at: 25 if at < 300 else 0])
def test_hours_under_no_load_prove_nothing(load):
    host = fresh(load=load(0) if callable(load) else load)
    outage(host, plateau(12.6), 20_000, load, poll=40)
    assert float(rest(host, 25).get("battery.runtime", 0)) < 2400
    outage(host, lead(2400), 2350, 25, low_at=2330, poll=5)
    assert rest(host, 25)["ups.status"] == "OL"


@pytest.mark.parametrize("reboots", [True, False])
def test_rest_of_a_half_used_battery_is_no_calibration(reboots):
    host = fresh()
    outage(host, plateau(11.83), 1800)
    host = host.rebooted() if reboots else host
    host.on_mains(20, 600)
    outage(host, lead(2200, 11.9), 2150, low_at=2130, poll=5)
    assert rest(host)[BASIS] == "first guess"


def test_dead_charger_is_known_at_once_after_a_reboot():
    host = calibrated().rebooted(after=2 * DAY)
    assert int(host.read(12.0, 20)["battery.charge"]) < 40
    outage(host, lambda at: 11.4 - at / 60, 50, low_at=35)
    variables = rest(host)
    assert (variables["ups.status"], int(variables["battery.runtime"]) > 3000) == ("OL", True)


def test_charge_that_was_seen_to_go_stays_gone_on_mains():
    host = fresh()
    outage(host, lambda at: lead(200)(at) if at < 190 else 12.9, 198, low_at=185)
    assert int(host.on_mains(20, 15)["battery.charge"]) < 40


@pytest.mark.parametrize("make", [fresh, calibrated])
def test_one_early_warning_does_not_become_the_runtime(make):
    host = make("halt_below_runtime=180")
    outage(host, lead(3600), 170, low_at=120)
    assert rest(host)["ups.status"] == "OL"
    assert halted(outage(host, lead(3600), 600)) is None


@pytest.mark.parametrize(("heavier", "sag"), [(40, 0.5), (30, 0.4), (20, 0.3)])
def test_step_in_the_load_is_no_wear(heavier, sag):
    host = calibrated()
    outage(
        host,
        lambda at: lead(3600)(at) - sag * (at > 200),
        260,
        lambda at: heavier if at > 200 else 20,
    )
    assert rest(host)["ups.status"] == "OL"


def test_battery_that_only_seemed_recharged_is_corrected_by_its_voltage():
    host = fresh()
    outage(host, lead(3600), 2300, poll=5)
    host = host.rebooted()
    assert host.on_mains(20)["battery.charge"] == "100"
    assert outage(host, lambda at: lead(3600)(2300 + at), 100)[-1].charge < 60


@pytest.mark.parametrize("volts", [12.0, 12.3])
def test_voltage_that_is_stuck_low_on_mains_too_is_learned_for_what_it_is(volts):
    host = Host()
    for low_at in (600, math.inf):
        for _ in range(24):
            variables = host.read(volts, 20, after=3600)
        moments = outage(host, lambda at: volts, 620 if low_at == 600 else 300, low_at=low_at)
    assert (variables["battery.charge"], moments[-1].runtime) == ("100", pytest.approx(320, abs=5))


@pytest.mark.parametrize("top", [12.0, 12.3])
@pytest.mark.parametrize("load", [20, 80])
def test_collapse_shows_on_a_battery_with_a_low_top_too(top, load):
    host = calibrated(load=load, top=top, seconds=900, exponent=0.8, dip=0.2)
    assert outage(host, collapse, 56, load)[-1].charge <= 25


def test_glitch_at_the_first_reading_is_no_wear():
    host = calibrated()
    outage(host, lambda at: 10.9 if at < 2 else lead(3600)(at), 20, poll=1)
    assert rest(host)["ups.status"] == "OL"


def test_days_without_mains_charge_nothing():
    host = calibrated()
    outage(host, lead(3600), 3500, low_at=3480, poll=8)
    assert int(host.rebooted(after=2 * DAY).read(12.9, 20)["battery.charge"]) < 15


def test_dead_battery_that_goes_low_again_keeps_its_rb():
    host = fresh()
    for low_at in (12, 4):
        outage(host, lambda at: 11.8, low_at + 35, low_at=low_at)
        host = host.rebooted()
        assert "RB" in rest(host, seconds=3600)["ups.status"]


@pytest.mark.parametrize("seconds", [60, 120])
def test_new_battery_that_dips_is_not_taken_for_the_worn_one(seconds):
    host = calibrated()
    outage(host, lead(seconds), seconds, low_at=seconds - 6)
    host = host.rebooted(*LIMITS)
    rest(host)
    assert halted(outage(host, plateau(11.83), 600)) is None


def test_rb_that_was_cleared_stays_so_when_the_record_is_full():
    host = calibrated()
    outage(host, lead(360), 355, low_at=340)
    for seconds in (600, *[6] * 30):
        rest(host)
        outage(host, lead(3600), seconds)
    variables = rest(host)
    assert (variables["ups.status"], variables[BASIS]) == ("OL", "first guess")


def test_worn_battery_shows_under_ignorelb_and_under_halt_after():
    host = fresh("ignorelb", "override.battery.charge.low=20")
    outage(host, lambda at: 12.4 - at / 19, 30, low_at=10)
    assert "RB" in rest(host.rebooted())["ups.status"]
    host = calibrated("halt_after=180")
    outage(host, lead(360), 360, until_halt=4)
    assert "RB" in rest(host.rebooted())["ups.status"]
