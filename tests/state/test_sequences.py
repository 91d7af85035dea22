"""Halts that depend on two or three events in a row."""

import subprocess
import sys

import pytest

from nutbridge.battery import record
from nutbridge.battery.estimator import Estimator
from nutbridge.battery.history import History
from nutbridge.errors import LinkError
from nutbridge.extras import Extra
from nutbridge.link.trace import Recorder
from nutbridge.protocols.reading import Reading
from nutbridge.state.interpreter import Interpreter
from tests.real import TOP
from tests.virtual import ALL_PROTOCOLS, PROTOCOLS, Rig, scripted

OWN_RUNTIME = ("voltronic", "bestups", "sentry", "hipulse")
QGS = b"(%s 50.0 230.0 50.0 004.5 035 361.8 361.6 054.0 ---.- 031.0 10%s000000001\r"
ON_MAINS, IN_OUTAGE = QGS % (b"230.0", b"0"), QGS % (b"000.0", b"1")


def q1(bits, volts=b"229.0", hertz=b"50.0", battery=b"2.25"):
    return b"(%s 229.0 230.0 034 %s %s 35.0 %s\r" % (volts, hertz, battery, bits)


def show(rig, reply, seconds=0, query=b"Q1\r"):
    rig.unit.replies[query] = reply
    rig.run(seconds)


def outage(rig, seconds, then_mains=0):
    rig.power.mains = False
    rig.run(seconds)
    if then_mains:
        rig.power.mains = True
        rig.run(then_mains)


def restarted(rig, protocol, *options, down_for=1):
    """A new driver on the same unit, with the record as it was last saved."""
    saved = list(rig.saved)
    journal = History(saved.append, "a")
    journal.open(record.parse(record.dump(saved[-1]).encode()))
    again = Rig(protocol, *options, unit=rig.unit, journal=journal, start=False)
    again.saved, again.clock.time = saved, rig.clock.now() + down_for
    again.run(0.1)
    return again


def recording(protocol, *options, **traits):
    saved = []
    rig = Rig(protocol, *options, journal=History(saved.append, "a"), **traits)
    rig.saved = saved
    rig.run(3)
    return rig


def test_runtime_of_0_on_mains_is_absent_and_halts_nobody():
    replies = {"QGS": ON_MAINS, "QBV": b"(054.7 04 01 100 000\r"}
    rig = scripted("voltronic", replies, "halt_below_runtime=180")
    rig.run(20)
    assert (rig.variables["battery.charge"], "battery.runtime" in rig.variables) == ("100", False)
    rig.unit.replies[b"QBV\r"] = b"(050.4 04 01 099 015\r"
    show(rig, IN_OUTAGE, 60, b"QGS\r")
    assert (rig.status, rig.ever("LB"), rig.variables["battery.runtime"]) == ("OB", False, "900")


@pytest.mark.parametrize(("charge", "halts"), [(b"099", False), (b"030", False), (b"029", True)])
def test_runtime_of_0_in_an_outage_counts_beside_a_low_charge_only(charge, halts):
    replies = {"QGS": IN_OUTAGE, "QBV": b"(050.4 04 01 %s 000\r" % charge}
    rig = scripted("voltronic", replies, "halt_below_runtime=180")
    rig.run(20)
    assert (rig.ever("LB"), "battery.runtime" in rig.variables) == (halts, halts)


@pytest.mark.long
@pytest.mark.parametrize("protocol", OWN_RUNTIME)
@pytest.mark.parametrize("limit", ["halt_below_runtime=180", "ignorelb"])
def test_unit_whose_runtime_stays_0_for_a_while_in_an_outage(protocol, limit):
    options = limit, "override.battery.runtime.low=180"
    rig = Rig(protocol, *options, zero_runtime_on_mains=True, figures_lag=8)
    rig.run(20)
    outage(rig, 60)
    assert (rig.ever("LB"), int(rig.variables["battery.runtime"]) > 400) == (False, True)


@pytest.mark.parametrize("protocol", OWN_RUNTIME)
@pytest.mark.parametrize("interval", [0.5, 12])
def test_surge_of_the_load_halts_nobody_and_a_lasting_one_does(protocol, interval):
    rig = Rig(protocol, "halt_below_runtime=1000", f"pollinterval={interval}")
    rig.power.runtime = 3000
    outage(rig, 30)
    rig.power.load = 150
    rig.run_until(lambda: int(rig.variables["battery.runtime"]) < 1000)
    rig.power.load = 35
    rig.run(40)
    assert not rig.ever("LB")
    rig.power.load = 150
    assert 10 < rig.run_until(lambda: "LB" in rig.words) < 17 + 2 * interval


def test_limit_holds_for_ten_seconds_and_begins_anew_in_the_next_outage():
    rig = Rig("sentry", "halt_below_charge=90")
    for _ in range(2):
        rig.power.mains, rig.power.charge = False, 80
        assert 10 < rig.run_until(lambda: "LB" in rig.words) < 11.2
        rig.power.mains = True
        rig.run(12)


@pytest.mark.parametrize("limit", ["halt_below_charge=50", "ignorelb"])
def test_figure_from_before_the_outage_does_not_start_the_ten_seconds(limit):
    config = Rig("voltronic", limit, "override.battery.charge.low=50").monitor.config
    interpreter = Interpreter(config.settings, config.mapping, trust_one_reading=True)

    def status(now, read_at):
        reading = Reading({"charge": 40}, frozenset({"mains_failed"}))
        return interpreter.variables(reading, now, read_at)["ups.status"]

    times = [(100, 99), (110, 110), (120, 119.9), (121, 120)]
    assert [status(*each) for each in times] == ["OB", "OB", "OB", "OB LB"]


def test_figure_that_comes_with_the_first_reading_of_an_outage_starts_the_ten_seconds():
    config = Rig("voltronic", "halt_below_charge=50").monitor.config
    interpreter = Interpreter(config.settings, config.mapping, trust_one_reading=True)
    reading = Reading({"charge": 40}, frozenset({"mains_failed"}))
    assert [interpreter.variables(reading, now)["ups.status"] for now in (100, 110)] == [
        "OB",
        "OB LB",
    ]


def test_runtime_of_0_is_judged_by_the_charge_beside_it_or_else_by_the_last_one():
    config = Rig("voltronic").monitor.config
    interpreter = Interpreter(config.settings, config.mapping, trust_one_reading=True)

    def keeps_runtime(**values):
        reading = Reading(values, frozenset({"mains_failed"}))
        return "battery.runtime" in interpreter.variables(reading, 100)

    assert not keeps_runtime(charge=90, runtime_minutes=0)
    assert not keeps_runtime(runtime_minutes=0)
    assert keeps_runtime(charge=10, runtime_minutes=0)


@pytest.mark.parametrize("protocol", ["sentry", "hipulse"])
def test_two_surges_around_a_return_of_the_mains_are_not_one_lasting_low(protocol):
    rig = Rig(protocol, "halt_below_runtime=1000")
    rig.power.runtime = 3000
    outage(rig, 20)
    for _ in range(2):
        rig.power.load = 150
        outage(rig, 3.5, then_mains=8)
    rig.power.load = 35
    outage(rig, 20)
    assert not rig.ever("LB")


@pytest.mark.parametrize("protocol", OWN_RUNTIME)
def test_limit_on_a_figure_is_reached_on_a_mains_that_flaps_fast(protocol):
    rig = Rig(protocol, "halt_below_runtime=900")
    for _ in range(16):
        outage(rig, 1.5, then_mains=1)
    assert rig.ever("OB", "LB")


@pytest.mark.parametrize(("charge", "least", "most"), [(25, 10, 11.2), (15, 0, 1)])
def test_ignorelb_waits_too_unless_the_ups_agrees(charge, least, most):
    rig = Rig("sentry", "ignorelb", "override.battery.charge.low=30")
    rig.power.runtime = 6000
    for change in ({"mains": False}, {"brownout": True}):
        vars(rig.power).update(change, charge=charge)
        assert least < rig.run_until(lambda: rig.words >= {"OB", "LB"}) < most
        vars(rig.power).update(mains=True, brownout=False)
        rig.run(12)
        assert rig.words >= {"OL", "LB"}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_restart_in_an_outage_with_no_load(protocol):
    rig = recording(protocol)
    rig.power.load = 0
    outage(rig, 70)
    again = restarted(rig, protocol)
    again.run(30)
    assert ("OB" in again.words, again.ever("LB"), again.fresh) == (True, False, True)
    assert int(again.variables["battery.charge"]) > 80


@pytest.mark.parametrize(
    ("broken", "name"),
    [
        ((Estimator, "follow"), "the estimates"),
        *(((History, each), "the battery's record") for each in ("identify", "follow", "save")),
        ((Recorder, "record"), "traces"),
    ],
)
def test_extra_that_raises_is_dropped_and_the_halt_still_comes(monkeypatch, logged, broken, name):
    monkeypatch.setattr(Extra, "is_caught", True)
    monkeypatch.setattr(*broken, lambda *_: 1 / 0)
    rig = Rig("megatec", "halt_after=20", start=False)
    if name == "traces":
        rig.line._recorder = Recorder(None, 0)
    rig.run(3)
    rig.power.mains = False
    assert 20 < rig.run_until(lambda: rig.words >= {"OB", "LB"}) < 22
    assert [name in each for each in logged() if "ZeroDivisionError" in each] == [True]
    assert ("battery.charge" in rig.variables) == (name != "the estimates")


@pytest.mark.parametrize("refusals", [1, 8])
def test_refused_figure_is_asked_for_again_soon_and_when_an_outage_begins(refusals):
    replies = {"QGS": ON_MAINS, "QBV": [*[b"(NAK\r"] * refusals, b"(050.4 04 01 040 015\r"]}
    rig = scripted("voltronic", replies, "halt_below_charge=50")
    rig.run(10 if refusals == 1 else 140)
    asked = [time - 1000 for time, data in rig.link.sent if data == b"QBV\r"]
    assert (asked[1] < 10, "battery.runtime" in rig.variables) == (True, refusals == 1)
    show(rig, IN_OUTAGE, query=b"QGS\r")
    assert rig.run_until(lambda: "LB" in rig.words) < 22


def test_one_refusal_removes_no_figure():
    rig = Rig("voltronic")
    for _ in range(40):
        rig.unit.stray_refusals = 1
        rig.run(1.3)
        assert "battery.runtime" in rig.variables


@pytest.mark.parametrize("alarms", [{56: 0xF0}, {57: 0xF1}, {}])
def test_outages_are_timed_apart_whatever_the_batterys_state(alarms):
    rig = Rig("hipulse", "halt_after=30", forced_alarms=alarms)
    outage(rig, 5, then_mains=120)
    rig.power.mains = False
    assert 30 < rig.run_until(lambda: "LB" in rig.words) < 32


@pytest.mark.long
@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
@pytest.mark.parametrize(("back_for", "halts"), [(1, True), (8, True), (12, False)])
def test_short_return_of_the_mains_pauses_the_time(protocol, back_for, halts):
    rig = Rig(protocol, "halt_after=18")
    for _ in range(3):
        outage(rig, 4, then_mains=back_for)
    assert not rig.ever("LB")
    for _ in range(3):
        outage(rig, 4, then_mains=back_for)
    assert rig.ever("OB", "LB") == halts


@pytest.mark.parametrize("on_mains", [False, True])
def test_restart_keeps_the_time_of_a_flapping_mains(on_mains):
    rig = recording("sentry", "halt_after=30")
    for _ in range(5):
        outage(rig, 4, then_mains=1)
    rig.power.mains = on_mains
    rig.run(1)
    again = restarted(rig, "sentry", "halt_after=30")
    again.power.mains = False
    assert 7 < again.run_until(lambda: "LB" in again.words) < 12


def test_outage_that_ended_unseen_is_not_taken_up_by_a_later_driver():
    rig = recording("megatec", "halt_after=60")
    outage(rig, 5)
    rig.power.mains = True
    second = restarted(rig, "megatec", "halt_after=60")
    second.run(300)
    second.power.mains = False
    third = restarted(second, "megatec", "halt_after=60")
    assert third.run_until(lambda: "LB" in third.words, 70) > 59


def test_record_with_the_time_of_an_outage_opens_whole():
    sample = (TOP / "tests/data/battery-format-1-in-an-outage.toml").read_bytes()
    stored = record.parse(sample)
    assert (record.dump(stored).encode(), round(stored.outage_seconds)) == (sample, 8)


@pytest.mark.real
def test_time_counts_through_a_suspend(root):
    """A time namespace sets the two clocks apart as an hour's suspend would."""
    program = "import time, nutbridge.clock as c; print(c.Clock().now() - time.monotonic())"
    command = ["unshare", "--time", "--boottime", "3600", sys.executable, "-c", program]
    assert float(subprocess.check_output(command)) > 3599


@pytest.mark.parametrize("usual_hertz", [b"50.0", b"60.0"])
def test_generator_off_frequency_behind_a_stuck_test_bit_is_an_outage(usual_hertz):
    rig = scripted("q1", {"Q1": q1(b"00000101", hertz=usual_hertz)})
    rig.run(60)
    show(rig, b"(229.0 229.0 230.0 034 57.0 1.75 35.0 11000101\r")
    assert rig.run_until(lambda: rig.status == "OB LB") < 1.5


@pytest.mark.parametrize("options", [(), ("report_cal",)])
def test_test_that_is_still_low_after_15_s_is_an_outage(options):
    rig = scripted("q1", {"Q1": q1(b"00000001")}, *options)
    show(rig, q1(b"10000101"), 60)
    show(rig, q1(b"11000101"))
    assert 15 < rig.run_until(lambda: rig.status == "OB LB") < 16.5
    rig.run(30)
    assert rig.statuses[-1][1] == {"OB", "LB"}


def test_stuck_test_bit_and_a_low_battery_on_mains_halt_nobody():
    rig = scripted("q1", {"Q1": q1(b"01000101")})
    rig.run(60)
    assert not rig.ever("OB")


def test_lasting_drain_behind_a_stuck_test_bit_is_an_outage_and_a_quick_test_is_none():
    rig = Rig(
        "voltronic-qs", "halt_after=20", stuck_test_bit=True
    )  # which shows no input frequency
    rig.run(20)
    rig.power.start_test(10)
    rig.run(30)
    assert not rig.ever("OB")
    rig.power.generator, rig.power.mains = True, False
    assert 15 < rig.run_until(lambda: "OB" in rig.words) < 16
    assert rig.run_until(lambda: "LB" in rig.words) < 21


@pytest.mark.parametrize(
    "steps",
    [
        [(q1(b"00000101"), 2), (q1(b"10000101"), 10), ([q1(b"00000101"), q1(b"10000101")], 1)],
        [(q1(b"10000001"), 2), (b"", 6)],
        [(q1(b"10000101"), 5), (q1(b"10000101", volts=b"195.0"), 7)],
    ],
    ids=["one wrong mains bit", "replies lost at its start", "a sag"],
)
def test_disturbance_does_not_make_an_outage_of_the_rest_of_a_test(steps):
    rig = scripted("q1", {"Q1": q1(b"00000001")})
    rig.run(3)
    for reply, seconds in (*steps, (q1(b"10000101"), 60), (q1(b"11000101"), 2)):
        show(rig, reply, seconds)
    assert (rig.status, rig.ever("OB", "LB")) == ("OL DISCHRG", False)


@pytest.mark.parametrize(("options", "charge"), [((), 12), (("halt_after=60",), 75)])
@pytest.mark.parametrize("off_for", [4, 30])
def test_flapping_generator_behind_a_stuck_test_bit_halts(options, charge, off_for):
    rig = Rig("voltronic-qs", *options, stuck_test_bit=True)
    rig.run(10)
    rig.power.generator, rig.power.charge = True, 100 if options else 25
    while not rig.ever("OB", "LB") and rig.power.output_on:
        outage(rig, off_for, then_mains=1)
    assert rig.power.charge > charge


def test_one_wrong_digit_as_a_test_ends_low_halts_nobody():
    rig = scripted("q1", {"Q1": q1(b"11000101")})
    rig.run(3)
    show(rig, [q1(b"11000101", volts=b"129.0"), q1(b"11000001")], 2)
    assert not rig.ever("OB", "LB")


@pytest.mark.long
@pytest.mark.parametrize(
    ("protocol", "traits"),
    [("megatec", {}), ("megatec", {"stuck_test_bit": True}), ("hipulse", {})],
)
@pytest.mark.parametrize("outage_for", [4, 59])
def test_estimate_goes_on_over_short_returns_of_the_mains(protocol, traits, outage_for):
    rig = Rig(protocol, "halt_below_charge=70", **traits)
    rig.run(5)
    while not rig.ever("LB"):
        charge = rig.power.charge
        outage(rig, outage_for, then_mains=1)
    assert 50 < charge < 80


def test_one_wrong_digit_before_a_test_does_not_make_an_outage_of_it():
    for wrong in (q1(b"00000001", hertz=b"40.0"), q1(b"00000001", volts=b"329.0")):
        rig = scripted("q1", {"Q1": [*[q1(b"00000001")] * 6, wrong, q1(b"11000101")]})
        rig.run(10)
        assert (rig.status, rig.ever("OB")) == ("OL DISCHRG", False)


def test_test_that_ends_low_between_two_slow_polls_halts_nobody():
    rig = scripted("q1", {"Q1": q1(b"10000101")}, "pollinterval=10")
    rig.run(8)
    show(rig, q1(b"11000001"), 4)
    show(rig, q1(b"00000001"), 30)
    assert not rig.ever("OB", "LB")


@pytest.mark.parametrize("interval", [0.5, 10])
def test_no_test_begins_in_the_middle_of_an_outage(interval):
    replies = {"Q1": q1(b"10000101", volts=b"000.0")}
    rig = scripted("q1", replies, "halt_after=30", f"pollinterval={interval}")
    rig.run(21)
    show(rig, q1(b"10000101"))  # a generator whose fault this unit does not measure
    assert (rig.run_until(lambda: "LB" in rig.words) < 21, rig.ever("OL")) == (True, False)


def test_mains_bit_may_come_a_moment_before_the_test_bit():
    rig = scripted("q1", {"Q1": q1(b"00000001")}, "halt_after=10")
    show(rig, q1(b"10000001"), 3)
    show(rig, q1(b"11000101"), 12)
    assert (rig.status, rig.ever("OB", "LB")) == ("OL DISCHRG", False)


@pytest.mark.parametrize("options", [(), ("report_cal",), ("pollinterval=2",)])
@pytest.mark.parametrize("apart", [1, 4])
def test_test_that_ends_low_with_its_flags_apart_halts_nobody(options, apart):
    rig = scripted("q1", {"Q1": q1(b"00000001")}, *options)
    for bits, seconds in ((b"10000101", 5), (b"11000101", 3), (b"11000001", apart)):
        show(rig, q1(bits), seconds)
    show(rig, q1(b"00000001"), 3)
    assert [
        words for _, words in rig.statuses if words >= {"OB", "LB"} and "CAL" not in words
    ] == []


@pytest.mark.parametrize(("volts", "least", "most"), [(b"000.0", 0, 1.2), (b"229.0", 5, 6.5)])
def test_outage_straight_after_a_test_halts(volts, least, most):
    rig = scripted("q1", {"Q1": q1(b"10000101")})
    rig.run(5)
    show(rig, q1(b"11000001", volts))
    assert least < rig.run_until(lambda: rig.status == "OB LB") < most


@pytest.mark.parametrize("protocol", ["voltronic", "hipulse"])
def test_worn_batterys_test_on_a_unit_whose_frames_lag(protocol):
    traits = {"standby": True} if protocol == "voltronic" else {}
    rig = Rig(protocol, mains_lag=3, low_lag=3, figures_lag=5, **traits)
    rig.run(10)
    rig.power.health = 10
    rig.power.start_test(10)
    rig.run(30)
    assert (rig.ever("RB"), rig.ever("OB", "LB")) == (True, False)


def test_slow_replies_do_not_bring_back_an_outage_or_a_low_battery_that_is_over():
    rig = Rig("voltronic", figures_lag=5)
    rig.power.charge = 10
    outage(rig, 20)
    rig.power.mains, rig.power.charge = True, 90
    rig.run(1.5)
    rig.statuses.clear()
    rig.run(4)
    assert not rig.ever("OB")
    outage(rig, 20)
    assert not rig.ever("LB")


def test_mode_and_warning_alone_halt():
    rig = scripted("voltronic", {"QGS": ON_MAINS, "QMOD": b"(B\r", "QWS": b"(%064d\r" % 10**56})
    assert rig.run_until(lambda: rig.status == "OB LB") < 5


@pytest.mark.parametrize("by", ["ignoresab", "mapping"])
def test_stuck_shutdown_bit_is_no_fsd_once_it_is_heeded_again(tmp_path, by):
    (tmp_path / "own.toml").write_text('[flags]\nshutdown_pending = { status = "" }')
    option = f"mapping={tmp_path}/own.toml" if by == "mapping" else by
    rig = Rig("megatec", option, stuck_shutdown_bit=True)
    rig.run(5)
    rig.options.pop()
    rig.command("driver.reload")
    rig.run(5)
    assert (rig.status, rig.ever("FSD")) == ("OL", False)


@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs"])
def test_unusual_widths_are_learnt_from_a_unit_that_ignores_quick_requests(protocol):
    rig = Rig(protocol, unpadded=True, start=False)
    rig.wire.least_interval = 0.5
    assert rig.run_until(lambda: rig.fresh) < 3


def test_width_that_changes_as_the_battery_goes_low():
    rig = scripted("q1", {"Q1": q1(b"10001001", b"000.0", battery=b"13.6")})
    rig.run(5)
    show(rig, q1(b"11001001", b"000.0", battery=b"9.9"))
    assert (rig.run_until(lambda: rig.status == "OB LB") < 1.2, rig.monitor.misses) == (True, 0)


@pytest.mark.parametrize("protocol", ["megatec", "sentry", "hipulse"])
@pytest.mark.parametrize(
    "limit",
    [
        ("halt_after=10",),
        ("ignorelb", "override.battery.charge=9", "override.battery.charge.low=10"),
    ],
)
def test_limit_halts_on_a_bypass_that_the_owners_mapping_calls_ob(protocol, limit):
    rig = Rig(protocol, f"mapping={TOP}/tests/stories/bypass-is-an-outage.toml", *limit)
    rig.power.bypass = "static"
    assert 10 < rig.run_until(lambda: rig.words >= {"OB", "LB"}) < 18


@pytest.mark.parametrize(("true", "false"), [(b"0", b"1"), (b"1", b"0")])
def test_one_wrong_mains_bit_is_not_what_upsmon_is_left_with(true, false):
    rig = scripted("q1", {"Q1": q1(true + b"0000001")}, "pollinterval=10")
    rig.run(5)
    rig.unit.replies[b"Q1\r"] = [q1(false + b"0000001"), q1(true + b"0000001"), b""]
    rig.run(60)
    assert ("OB" in rig.words, rig.fresh) == (true == b"1", False)


def test_ignorelb_discards_an_lb_that_the_owners_mapping_gave_too(tmp_path):
    (tmp_path / "own.toml").write_text('[flags]\nups_failed = { status = "LB" }')
    limit = "ignorelb", "override.battery.charge.low=30"
    rig = Rig("megatec", f"mapping={tmp_path}/own.toml", *limit)
    rig.power.faulty = True
    outage(rig, 5)
    assert not rig.ever("LB")


def test_one_limit_is_reached_while_the_other_is_far_off():
    rig = Rig("sentry", "halt_below_charge=25", "halt_below_runtime=900")
    rig.power.mains = False
    assert rig.run_until(lambda: "LB" in rig.words) < 12


def test_reload_that_leaves_the_limits_alone_keeps_lb():
    rig = Rig("sentry", "halt_below_runtime=400")
    rig.power.mains, rig.power.charge = False, 50
    rig.run_until(lambda: "LB" in rig.words)
    rig.power.load = 5
    rig.run(2)
    rig.command("driver.reload")
    rig.run(2)
    assert rig.statuses[-1][1] >= {"OB", "LB"}


@pytest.mark.parametrize("protocol", ["voltronic", "q6", "hunnox"])
def test_ignorelb_shows_no_lb_before_the_figures_come(protocol, logged):
    rig = Rig(protocol, "ignorelb", "override.battery.charge.low=5", "norating", start=False)
    rig.power.mains, rig.power.charge, rig.power.runtime = False, 19, 1e5
    for silent in (False, True, False):
        rig.faults.silent = silent
        rig.run(15)
    assert (rig.status, rig.ever("LB"), "no charge" in " ".join(logged())) == ("OB", False, False)


def test_ignorelb_waits_for_figures_no_longer_than_the_first_round():
    options = "ignorelb", "override.battery.charge.low=5", "norating"
    rig = Rig("megatec", *options, start=False, per_cell=False)
    rig.power.mains, rig.power.charge = False, 19
    rig.monitor.poll_fully()
    assert rig.status == "OB LB"


def test_ignorelb_waits_for_figures_no_longer_than_five_seconds():
    config = Rig("voltronic", "ignorelb", "override.battery.charge.low=5").monitor.config
    interpreter = Interpreter(config.settings, config.mapping, trust_one_reading=True)
    interpreter.await_figures(100)
    reading = Reading({}, frozenset({"mains_failed", "battery_low"}))
    statuses = [interpreter.variables(reading, now)["ups.status"] for now in (104.9, 105)]
    assert statuses == ["OB", "OB LB"]


def test_ignorelb_does_not_wait_anew_on_a_line_that_drops_in_every_round():
    rig = Rig("voltronic", "ignorelb", "override.battery.charge.low=30", start=False)
    rig.power.mains, rig.power.charge, write = False, 10, rig.link.write

    def drop_after_the_status(data):
        if data != b"QGS\r":
            raise LinkError("it has dropped")
        write(data)

    rig.link.write = drop_after_the_status
    assert rig.run_until(lambda: "LB" in rig.words) < 8


@pytest.mark.parametrize(
    ("bits", "status", "is_round_over"),
    [(b"11001101", "OL DISCHRG", True), (b"00001001", "OL", False)],
)
def test_status_of_a_discharge_is_not_served_before_the_rating(bits, status, is_round_over):
    replies = {"Q1": q1(bits, b"196.0"), "F": b"#220.0 004 24.00 50.0\r"}
    rig = scripted("megatec", replies, start=False)
    rig.driver.first_poll()
    assert (rig.status, rig.driver.has_finished_a_round) == (status, is_round_over)


@pytest.mark.parametrize(
    "limits",
    [
        (),
        ("default.battery.voltage.low=20.8", "default.battery.voltage.high=24"),
        ("override.battery.voltage.low=21",),
    ],
)
def test_voltage_limits_that_the_unit_reports_draw_no_straight_line(limits):
    rig = Rig("bestups", "halt_below_charge=60", *limits)
    rig.power.load = 60
    rig.run(10)
    outage(rig, 60)
    assert "battery.voltage.low" in rig.variables
    assert (rig.variables["experimental.battery.charge.basis"], rig.status) == ("first guess", "OB")


def test_both_voltage_limits_of_the_owner_outrank_the_units():
    rig = Rig("bestups", "override.battery.voltage.low=21", "override.battery.voltage.high=26")
    rig.run(10)
    assert rig.variables["experimental.battery.charge.basis"] == "configured"


def test_ignorelb_discards_the_units_own_lb_unless_it_has_nothing_better(logged):
    rig = Rig("sentry", "ignorelb", "override.battery.runtime.low=-1")
    rig.power.mains, rig.power.charge = False, 10
    rig.run(3)
    assert "LB" not in rig.words
    replies = {"Q1": b"(000.0 230.0 230.0 050 50.0 21.0 25.0 11000001\r"}
    assert scripted("q1", replies, "ignorelb", "override.battery.charge.low=30").status == "OB LB"
    assert logged()[-1] == (
        "ignorelb has no charge or runtime to judge by, so the UPS's own LB stands; "
        "default.battery.voltage.nominal gives an estimate"
    )


def with_own_charge(percent, bits, *options):
    replies = {"Q1": q1(bits, b"000.0"), "BL": b"BL%03d\r" % percent}
    return scripted("hunnox", replies, "novendor", "norating", *options)


def test_time_at_the_limit_does_not_count_as_time_below_it():
    rig = with_own_charge(60, b"10001001", "halt_below_charge=60")
    rig.run(30)
    rig.unit.replies[b"BL\r"] = b"BL059\r"
    assert 10 <= rig.run_until(lambda: rig.status == "OB LB") < 20


@pytest.mark.parametrize(("charge", "is_recorded"), [(50, True), (51, False)])
def test_under_ignorelb_the_record_takes_a_warning_that_the_charge_bears_out(charge, is_recorded):
    rig = with_own_charge(charge, b"10001001", "ignorelb", "override.battery.charge.low=10")
    rig.run(5)
    show(rig, q1(b"11001001", b"000.0"))
    rig.run(10)
    assert (rig.monitor.journal.current.low_after is not None) == is_recorded
