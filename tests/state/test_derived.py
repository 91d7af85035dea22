"""The variables that follow from others, from the options, and from the battery's record."""

import time

import pytest

from nutbridge.battery import record
from nutbridge.battery.history import History
from nutbridge.simulators import QsUnit
from nutbridge.state.derived import REALPOWER_SOURCE, additions, without_halt_limits
from nutbridge.state.options import StateOptions
from tests.real import TOP
from tests.virtual import Rig, subset

NOON = time.mktime((2026, 3, 14, 12, 0, 0, 0, 0, -1))


@pytest.mark.parametrize(
    ("protocol", "options", "watts", "source"),
    [
        ("voltronic", [], "840", "estimate"),
        ("megatec", ["default.ups.realpower.nominal=600"], "210", "estimate"),
        ("voltronic", ["override.ups.realpower.nominal=1000"], "350", "estimate"),
        ("voltronic", ["override.ups.realpower=5"], "5", None),
        ("megatec", ["default.ups.realpower.nominal=lots"], None, None),
        ("megatec", ["default.ups.power.nominal=1000"], None, None),
        ("bestups", [], None, None),
        ("sentry", [], None, None),
    ],
)
def test_watts_need_the_rated_watts(protocol, options, watts, source):
    expected = {"ups.realpower": watts, REALPOWER_SOURCE: source}
    assert subset(Rig(protocol, *options).variables, expected) == expected


def test_measured_watts_are_no_estimate():
    variables = Rig("hipulse", "default.ups.realpower.nominal=1").variables
    assert (float(variables["ups.realpower"]) > 1000, REALPOWER_SOURCE in variables) == (
        True,
        False,
    )


def test_volt_amperes_where_the_whole_output_is_read():
    read = {"output.voltage": "230.0", "output.current": "4.5"}
    assert additions(read, StateOptions()) == {"ups.power": "1035"}
    assert additions(read | {"output.phases": "3"}, StateOptions()) == {}
    assert "ups.power" in Rig("voltronic-qs", model="H").variables
    assert "ups.power" not in Rig("voltronic-qs").variables


@pytest.mark.parametrize(
    ("protocol", "options", "lows"),
    [
        ("megatec", [], (None, None)),
        ("megatec", ["halt_below_charge=40", "halt_below_runtime=90"], ("40", "90")),
        ("megatec", ["halt_below_charge=40", "override.battery.charge.low=10"], ("10", None)),
        ("megatec", ["halt_below_charge=20", "default.battery.charge.low=50"], ("20", None)),
        ("q6", ["halt_below_charge=20", "default.battery.charge.low=50", "ignorelb"], ("50", None)),
        ("sentry", ["halt_below_runtime=1000"], (None, "1000")),
    ],
)
def test_low_limits_show_the_halt_options(protocol, options, lows):
    rig = Rig(protocol, *options)
    assert tuple(rig.variables.get(f"battery.{n}.low") for n in ("charge", "runtime")) == lows


def test_halt_option_is_told_from_other_limits():
    variables = {"battery.charge.low": "10", "battery.runtime.low": "90"}
    settings = StateOptions(halt_below_charge=5, halt_below_runtime=90)
    assert without_halt_limits(variables, settings) == {"battery.charge.low": "10"}


def test_units_own_limit_shows_if_it_is_the_higher():
    own = Rig("sentry").variables["battery.runtime.low"]
    assert Rig("sentry", "halt_below_runtime=1").variables["battery.runtime.low"] == own


def test_ignorelb_does_not_judge_by_a_halt_option():
    rig = Rig("voltronic", "ignorelb", "default.battery.charge.low=10", "halt_below_charge=80")
    rig.power.charge = 50
    rig.run(30)
    assert (rig.variables["battery.charge.low"], rig.ever("LB")) == ("80", False)


def driver_with(stored, protocol, unit=None, wall=NOON):
    """Returns the rig, and the variables of its first reading."""
    journal = History(wall=lambda: wall)
    journal.open(stored and record.parse(record.dump(stored).encode()))
    rig = Rig(protocol, unit=unit, journal=journal, start=False)
    next(rig.monitor.poll())
    return rig, rig.variables


@pytest.mark.parametrize("protocol", ["megatec", "voltronic", "sentry"])
def test_test_and_battery_dates_outlast_a_restart(protocol):
    rig, first = driver_with(None, protocol)
    assert not {"ups.test.date", "battery.date"} & first.keys()
    rig.run(15)
    rig.command("driver.battery.replaced")
    rig.power.start_test(6)
    rig.run(30)
    names = ("ups.test.result", "ups.test.date", "battery.date")
    before = subset(rig.variables, names)
    assert [text[:15] for text in before.values()] == ["Done and passed", *["2026-03-14"] * 2]
    again, first = driver_with(rig.monitor.journal.record, protocol, rig.unit, NOON + 1e6)
    again.run(15)
    assert subset(first, names) == subset(again.variables, names) == before
    again.command("driver.battery.replaced")
    again.run(1)
    assert list(subset(again.variables, names).values()) == [None, None, "2026-03-26"]


def test_another_ups_does_not_show_the_records_dates():
    rig, _ = driver_with(None, "megatec")
    rig.run(15)
    rig.command("driver.battery.replaced")
    rig.power.start_test(6)
    rig.run(30)
    rig.unit.swap()
    again, _ = driver_with(rig.monitor.journal.record, "megatec", rig.unit)
    again.run(5)
    assert not {"ups.test.result", "ups.test.date", "battery.date"} & again.variables.keys()
    again.command("driver.battery.replaced")
    again.run(1)
    assert again.variables["battery.date"] == "2026-03-14"


def test_record_stays_when_a_unit_that_was_read_as_megatec_is_read_as_qs():
    rig, _ = driver_with(None, "megatec", QsUnit(answers_q1=True))
    for protocol in ("voltronic-qs", "voltronic-qs"):
        rig.run(15)
        for mains in (False, True):
            rig.power.mains = mains
            rig.run(15)
        rig, _ = driver_with(rig.monitor.journal.record, protocol, rig.unit)
    assert len(rig.monitor.journal.record.discharges) == 2


def test_test_whose_end_the_driver_missed():
    rig, _ = driver_with(None, "megatec")
    rig.run(15)
    rig.power.start_test(10)
    rig.run(5)
    _, first = driver_with(rig.monitor.journal.record, "megatec")
    assert first["ups.test.result"].startswith("Unknown")


def test_stored_date_of_a_new_battery():
    stored = record.parse((TOP / "tests/data/battery-format-1-replaced.toml").read_bytes())
    assert driver_with(stored, "megatec")[1]["battery.date"] in ("2026-03-14", "2026-03-15")
