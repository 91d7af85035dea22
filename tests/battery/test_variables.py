import pytest

from nutbridge.admin.summary import origin_of_figures
from nutbridge.battery.model import full_runtime
from tests.virtual import Rig, scripted, subset

pytestmark = pytest.mark.long


def on_battery(volts, *options, rating=None, seconds=0):
    replies = {"Q1": b"(000.0 230.0 230.0 050 50.0 %s 25.0 10000001\r" % volts}
    if rating:
        replies["F"] = b"#230.0 004 %s 50.0\r" % rating
    rig = scripted("megatec", replies, "novendor", *options)
    rig.run(seconds)
    return rig.variables


@pytest.mark.parametrize(
    ("volts", "rating", "options", "voltage", "charge"),
    [
        (b"2.00", b"72.00", (), "72.00", "68"),
        (b"2.00", b"240.0", (), "240.00", "68"),
        (b"24.0", b"24.00", (), "24.00", "68"),
        (b"20.0", b"24.00", (), "20.00", "0"),
        (b"2.00", None, (), None, "68"),
        (b"24.0", None, (), "24.00", None),
        (b"2.00", None, ("default.battery.voltage.nominal=48",), "48.00", "68"),
        (b"2.00", b"12.00", ("override.battery.packs=18",), "36.00", "68"),
        (b"12.0", b"48.00", ("battery_voltage_reports_one_pack",), "48.00", "68"),
        (b"12.0", b"48.00", (), "12.00", None),
        (
            b"22.0",
            None,
            ("default.battery.voltage.low=22", "default.battery.voltage.high=26"),
            "22.00",
            "0",
        ),
        (
            b"26.0",
            None,
            ("default.battery.voltage.low=22", "default.battery.voltage.high=26"),
            "26.00",
            "100",
        ),
    ],
)
def test_voltage_and_charge(volts, rating, options, voltage, charge):
    expected = {
        "battery.voltage": voltage,
        "battery.charge": charge,
        "experimental.battery.charge.source": charge and "estimate",
        "battery.runtime": None,
    }
    assert subset(on_battery(volts, *options, rating=rating), expected) == expected


def test_runtime_follows_the_power_law():
    calibration = (240, 100, 720, 50)
    assert [round(full_runtime(calibration, load)) for load in (100, 50, 25)] == [240, 720, 2160]
    assert on_battery(b"2.10", "runtimecal=240,100,720,50")["battery.runtime"] == "720"
    assert (
        on_battery(b"2.10", "runtimecal=240,100,720,50", "idleload=100")["battery.runtime"] == "240"
    )


@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs", "hipulse"])
def test_charge_falls_in_an_outage_and_comes_back_slowly(protocol):
    rig = Rig(protocol, "chargetime=1000")
    rig.power.mains = False
    rig.run(450)
    lowest = int(rig.variables["battery.charge"])
    assert 15 < lowest < 35
    rig.power.mains, rig.power.charge = True, 100
    rig.run(100)
    assert int(rig.variables["battery.charge"]) == pytest.approx(lowest + 10, abs=2)


def test_estimate_raises_lb_only_with_ignorelb():
    threshold = "override.battery.charge.low=70"
    assert on_battery(b"2.00", threshold, seconds=12)["ups.status"] == "OB"
    assert on_battery(b"2.00", threshold, "ignorelb", seconds=12)["ups.status"] == "OB LB"


MAINS = b"(228.0 228.0 115.0 088 60.0 27.2 26.0 00001001\r"
RATING = b"#230.0 004 24.00 50.0\r"


def frame(volts, bits=b"10001001", mains=b"000.0"):
    return b"(%s 228.0 115.0 088 60.0 %s 26.0 %s\r" % (mains, volts, bits)


def play(rig, reply, seconds):
    rig.unit.replies[b"Q1\r"] = reply
    rig.run(seconds)
    return int(rig.variables["battery.charge"])


def charged(*options):
    rig = scripted("megatec", {"Q1": MAINS, "F": RATING}, "novendor", *options)
    rig.run(3)
    return rig


def test_both_voltage_limits_give_nuts_straight_line():
    limits = ("default.battery.voltage.low=22", "default.battery.voltage.high=27.5")
    rig = charged("ignorelb", "override.battery.charge.low=45", *limits)
    assert (play(rig, frame(b"25.0"), 60), rig.status) == (55, "OB")
    assert (play(rig, frame(b"24.5"), 60), rig.status) == (45, "OB")
    assert (play(rig, frame(b"24.4"), 12), rig.status) == (44, "OB LB")


@pytest.mark.parametrize("sag", [b"24.6", b"22.0", b"19.8"])
@pytest.mark.parametrize(
    "threshold", [("ignorelb", "override.battery.charge.low=50"), ("halt_below_charge=50",)]
)
def test_ten_seconds_of_sag_cost_ten_seconds_worth(sag, threshold):
    rig = charged(*threshold)
    play(rig, frame(sag, b"10001101", b"228.0"), 10)
    assert 93 <= play(rig, MAINS, 5) <= 99
    assert play(rig, frame(b"22.0"), 10) > 80
    assert not rig.ever("LB")


def test_default_runtime_only_stands_in():
    default = "default.battery.runtime=900"
    assert on_battery(b"1.77", default)["battery.runtime"] == "900"
    variables = on_battery(b"1.78", default, "runtimecal=240,100,720,50")
    assert float(variables["battery.runtime"]) == pytest.approx(
        7.2 * int(variables["battery.charge"]), abs=4
    )
    assert int(variables["battery.charge"]) < 10


def test_voltage_that_no_load_explains_is_lost_charge():
    assert play(charged(), frame(b"20.8"), 4) == 0


def test_stuck_test_bit_drains_nothing():
    assert play(charged(), frame(b"27.2", b"00001101", b"228.0"), 3600) == 100


@pytest.mark.parametrize("protocol", ["sentry", "voltronic", "hunnox"])
def test_units_own_values_win(protocol):
    rig = Rig(protocol)
    rig.power.mains, rig.power.charge, rig.power.runtime = False, 42, 60_000
    rig.run(65)
    expected = {"battery.charge": "42", "experimental.battery.charge.source": None}
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs"])
def test_simulated_dip_and_glitches_halt_nobody(protocol):
    rig = Rig(protocol, "halt_below_charge=70", "halt_below_runtime=300")
    vars(rig.power).update(dip=True, glitches=True, runtime=3600, load=20, mains=False)
    rig.run(400)
    assert float(rig.variables["battery.voltage"]) < 1.02 * float(
        rig.variables["battery.voltage.nominal"]
    )
    assert not rig.ever("LB")


def test_simulated_collapse_with_no_warning_is_caught_by_a_limit():
    rig = Rig("megatec", "halt_below_charge=50")
    vars(rig.power).update(collapsing=True, warns=False, mains=False)
    rig.run_until(lambda: "LB" in rig.words, 65)
    assert (rig.power.output_on, rig.power.low) == (True, False)


def test_simulated_dead_charger_is_noticed():
    rig = Rig("megatec")
    rig.power.charger = False
    for _ in range(72):
        rig.skip(3600)
    assert int(rig.variables["battery.charge"]) == pytest.approx(rig.power.charge, abs=20)
    assert "check the charger" in rig.variables["experimental.ups.notice"]
    assert rig.status == "OL"


@pytest.mark.parametrize(
    ("protocol", "options", "origin"),
    [
        ("sentry", (), "the charge and runtime are the unit's own"),
        ("megatec", (), "the charge is a first guess"),
        (
            "megatec",
            ("runtimecal=240,100,720,50",),
            "the charge and runtime are estimated by your settings",
        ),
        (
            "megatec",
            ("default.battery.runtime=900",),
            "the charge is a first guess; the runtime is from ups.conf",
        ),
    ],
)
def test_origin_of_the_figures(protocol, options, origin):
    assert origin_of_figures(Rig(protocol, *options).variables) == origin
