"""Programs that were written against the battery's released names get the present estimate."""

import pytest
from nutbridge.state.battery import counted_load, recharged
from nutbridge.state.gauge import Gauge
from nutbridge.state.journal import Journal, Sample

from nutbridge.battery import BatteryEstimate
from nutbridge.config.source import Source
from nutbridge.state import discharge, lessons, record
from tests.battery.curves import lead
from tests.real import TOP

CONFIG = Source("ups", ("port=/dev/null", "protocol=megatec"), False).load()
STORED = record.parse((TOP / "tests/data/battery-format-1.toml").read_bytes())


def reading(volts):
    return {"battery.voltage": f"{volts:.1f}", "ups.load": "40", "battery.voltage.nominal": "12.0"}


def test_estimate_and_journal_work_by_hand():
    estimate, journal = BatteryEstimate(), Journal(wall=lambda: 2e9)
    journal.open(STORED)
    for now in range(0, 1010, 2):
        kind = record.OUTAGE if now >= 10 else None
        variables = reading(lead(2000, exponent=0.7)(now - 10) if kind else 13.6)
        journal.resume(estimate, kind, now)
        journal.brief(estimate, variables, 43200, now)
        estimate.update(variables, CONFIG.settings, bool(kind), now)
        assert estimate.is_floating == (kind is None)
        journal.follow(Sample(kind, False, 40, 2.0, 6, estimate.lasting_charge), now)
    assert int(variables["battery.charge"]) == pytest.approx(50, abs=5)
    assert int(variables["battery.runtime"]) == pytest.approx(1000, rel=0.2)
    assert journal.seconds_on_battery(1010) == 1000


def test_journal_hands_over_what_the_record_knows():
    halted_at = STORED.discharges[-1].start + STORED.discharges[-1].seconds
    for volts, charge in ((13.6, 100), (12.9, 8)):
        estimate, journal = BatteryEstimate(), Journal(wall=lambda: halted_at + 7200)
        journal.open(STORED)
        variables = reading(volts)
        journal.brief(estimate, variables, 43200, 0)
        estimate.update(variables, CONFIG.settings, False, 0)
        assert int(variables["battery.charge"]) == round(100 * estimate.charge.value) == charge
        assert int(variables["battery.runtime"]) == pytest.approx(21.7 * charge, rel=0.1)


def test_journal_goes_on_with_an_outage():
    stored = STORED._replace(discharges=STORED.discharges[-1:], replaced=0)
    estimate, journal = BatteryEstimate(), Journal(boot=stored.boot)
    journal.open(stored)
    variables = reading(12.0)
    journal.resume(estimate, record.OUTAGE, stored.uptime)
    estimate.update(variables, CONFIG.settings, True, stored.uptime)
    assert journal.seconds_on_battery(stored.uptime) == pytest.approx(1954, abs=1)
    assert int(variables["battery.runtime"]) > 0  # which a new discharge would not have


def test_experience_can_be_given_by_hand():
    estimate, variables = BatteryEstimate(), reading(13.6)
    estimate.experience = lessons.experience(STORED.of_this_battery)
    estimate.update(variables, CONFIG.settings, False, 0)
    assert int(variables["battery.runtime"]) == pytest.approx(2169, rel=0.05)
    assert (estimate.load, estimate.cells) == (40, 6)


def test_gauge_reads_and_forgets():
    journal = Journal(wall=lambda: 2e9)
    journal.open(STORED)
    gauge = Gauge(journal)
    arguments = reading(13.6), CONFIG.settings, CONFIG.mapping, (None, False), 0
    assert int(gauge.read(*arguments)["battery.runtime"]) == pytest.approx(2169, rel=0.05)
    gauge.replace_battery()
    assert "battery.runtime" not in gauge.read(*arguments)


def test_lessons_and_the_earlier_model():
    known, last = lessons.experience(STORED.of_this_battery), STORED.discharges[-1]
    assert known.runtime_at(40) == pytest.approx(2169, rel=0.05)
    assert lessons.runtime_of(last) == known.runtime
    assert lessons.why_replace(STORED.of_this_battery) is None
    assert counted_load(2, 20, known) == 40 / 3
    assert recharged(discharge.Guess(0.5, 0), 10, 100) == pytest.approx((0.6, 0.05))
    found = discharge.fit(last.curve, discharge.Guess(1, 0), known)
    assert found.seconds == pytest.approx(2169, rel=0.1)
