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
    estimate, journal = BatteryEstimate(), Journal()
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


def test_gauge_reads_and_forgets():
    journal = Journal()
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
    assert counted_load(2, 10, known) == 10
    assert recharged(discharge.Guess(0.5, 0), 10, 100) == pytest.approx((0.6, 0))
    found = discharge.fit(last.curve, discharge.Guess(1, 0), known)
    assert found.seconds == pytest.approx(2169, rel=0.1)
