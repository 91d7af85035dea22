import json
import os
import threading

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from nutbridge.battery import record
from nutbridge.battery.history import History
from nutbridge.battery.learning import learn
from nutbridge.cli.main import main
from nutbridge.config.source import Source
from nutbridge.driver.record_file import RecordFile
from tests.discharges import Bench, modelled
from tests.real import TOP
from tests.virtual import PROTOCOLS, Rig

pytestmark = pytest.mark.long

SAMPLE = (TOP / "tests/data/battery-format-1.toml").read_bytes()
SLOW_POLL = "pollinterval=1"  # an outage has a quarter of the readings


@pytest.fixture
def file(tmp_path, monkeypatch, ups_conf):
    monkeypatch.setenv("NUT_STATEPATH", str(tmp_path))
    ups_conf("[ups]\ndriver = nutbridge\nport = /dev/null\nuser = root\n")
    return RecordFile(Source("ups").load())


def reopened(stored, **arguments):
    journal = History(**arguments)
    journal.open(record.parse(record.dump(stored).encode()))
    return journal


def run_flat(rig):
    rig.run(15)
    rig.power.mains = False
    rig.run_until(lambda: "LB" in rig.words, 600)
    rig.run(10)


def test_format_1_opens_whole():
    stored = record.parse(SAMPLE)
    assert record.dump(stored).encode() == SAMPLE
    assert [each.kind for each in stored.discharges] == ["outage", "outage", "test", "outage"]
    assert learn(stored.of_this_battery).runtime_from_full(40, 10) == pytest.approx(2169, rel=0.05)


def test_format_2_opens_whole():
    sample = (TOP / "tests/data/battery-format-2.toml").read_bytes()
    stored = record.parse(sample)
    assert record.dump(stored).encode() == sample
    assert (stored.discharges[0].load, stored.discharges[0].load_on_mains) == (0, 30)
    assert learn(stored.discharges).runtime_from_full(30, 10) == pytest.approx(1500, rel=0.05)


def test_record_begun_before_the_unit_had_named_itself_stays_its_own():
    rig = Rig("megatec", "novendor", SLOW_POLL)
    run_flat(rig)
    again = Rig("megatec", journal=reopened(rig.monitor.journal.record))
    again.run(15)
    assert "ups.model" in again.monitor.journal.record.ups
    assert "battery.runtime" in again.variables


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_saved_when_low_and_seldom_otherwise_and_known_after_a_reboot(protocol):
    saved = []
    rig = Rig(protocol, SLOW_POLL, journal=History(saved.append))
    run_flat(rig)
    assert len(saved) <= 7
    (outage,) = saved[-1].discharges
    assert (outage.low_after, outage.load) == (pytest.approx(480, abs=3), pytest.approx(35, abs=1))
    assert (outage.charged, outage.ended, len(outage.curve) > 30) == (True, False, True)
    again = Rig(protocol, journal=reopened(saved[-1]))
    again.run(15)
    assert int(again.variables["battery.runtime"]) == pytest.approx(600, rel=0.15)


def test_charge_is_not_taken_for_full_after_a_halt():
    rig = Rig("megatec", SLOW_POLL)
    run_flat(rig)
    again = Rig("megatec", journal=reopened(rig.monitor.journal.record), start=False)
    again.power.charge = 20
    again.run(10)
    assert int(again.variables["battery.charge"]) < 30


def test_another_ups_inherits_nothing(file):
    rig = Rig("megatec", SLOW_POLL, journal=History(file.write))
    run_flat(rig)
    old = file.path.read_text()
    journal = History(file.write)
    journal.open(file.read())
    other = Rig("megatec", journal=journal, start=False)
    other.unit.swap()
    other.run(30)
    assert "battery.runtime" not in other.variables
    other.power.mains = False
    other.run(5)
    assert len(file.read().discharges) == 1
    assert file.path.with_suffix(".battery.old").read_text() == old


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_worn_battery_fails_a_quick_test_and_rb_outlasts_a_restart(protocol):
    rig = Rig(protocol)
    for health, verdict in ((100, "passed"), (10, "failed")):
        rig.power.health = health
        rig.run(60)
        rig.power.start_test(10)
        rig.run(15)
        assert rig.variables["ups.test.result"].startswith(f"Done and {verdict}: ")
        assert ("RB" in rig.words) == (verdict == "failed")
    again = Rig(protocol, journal=reopened(rig.monitor.journal.record))
    again.run(15)
    assert "RB" in again.words
    again.command("driver.battery.replaced")
    again.run(2)
    assert "RB" not in again.words
    assert not rig.ever("OB")


def test_deep_test_and_a_test_after_an_outage_raise_no_rb():
    rig = Rig("megatec")
    rig.run(5)
    rig.command("test.battery.start.deep")
    rig.run(500)
    assert "until it went low" in rig.variables["ups.test.result"]
    rig.power.charge = 21
    rig.command("test.battery.start.quick")
    rig.run(15)
    assert "not charged" in rig.variables["ups.test.result"]
    assert not rig.ever("RB")


def test_record_is_capped_and_keeps_what_it_learned():
    bench = Bench()
    bench.on_mains(40)
    bench.discharge(modelled()["50 W"])
    for n in range(80):
        bench.on_mains(40, seconds=86400)
        for _ in range(8):
            bench.read(12.4, 40, "mains_failed", *("testing", "input_healthy") * (n % 2), after=12)
    text = record.dump(bench.journal.record)
    assert (len(bench.journal.record.discharges), len(text) < record.MAX_BYTES / 2) == (36, True)
    assert float(bench.on_mains(40, 86400)["battery.runtime"]) == pytest.approx(2169, rel=0.05)


@given(st.text())
def test_text_from_a_ups_stays_text(model):
    stored = record.Record({"ups.model": model})
    assert record.parse(record.dump(stored).encode()) == stored


@given(st.data())
def test_damaged_record_is_refused_or_harmless(data):
    words = SAMPLE.split(b" ")
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(words) - 1))
        value = data.draw(
            st.sampled_from([b"0", b"nan", b"1e9", b"-1", b"true", b'"x"', b"[]", b"1e-300"])
        )
        words[at] = value + words[at].lstrip(b"0123456789.truefals")
    try:
        stored = record.parse(b" ".join(words))
    except ValueError:
        return
    bench = Bench(journal=reopened(stored))
    assert bench.on_mains(40)["ups.status"].startswith("OL")
    assert [bench.read(12.4, 40, "mains_failed", after=2) for _ in range(4)][-1]["ups.status"][
        :2
    ] == "OB"


@pytest.mark.parametrize(
    "content",
    [
        b"",
        SAMPLE[:900],
        b"\xff",
        b"format = 3",
        b"a." * 50_000,
        b"x" * 200_000,
        b"a=" + b"[" * 9999,
    ],
    ids=range(7),
)
def test_unreadable_file_is_kept_aside_and_costs_nothing_else(file, content, logged):
    file.path.write_bytes(content)
    assert file.read_or_warn() is None
    assert str(file.path) in logged()[0]
    file.write(record.parse(SAMPLE))
    assert file.path.with_suffix(".battery.old").read_bytes() == content
    assert file.path.read_bytes() == SAMPLE


def test_unwritable_file_is_logged_once_and_a_spare_outlasts_a_restart(file, tmp_path, logged):
    file.path = tmp_path / "no such folder/record"
    for _ in range(3):
        file.write_soon(record.parse(SAMPLE))
        file.finish(10)
    assert sum("battery_record" in message for message in logged()) == 1
    assert file.read() == record.parse(SAMPLE)


def test_disk_that_hangs_delays_no_status(file, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda _: released.wait())
    rig = Rig("megatec", journal=History(file.write_soon))
    run_flat(rig)
    assert (rig.status, file.path.exists()) == ("OB LB", False)
    released.set()
    file.finish(10)
    assert file.read().discharges[0].low_after


def test_battery_subcommand(file):
    def battery(*flags):
        result = CliRunner().invoke(main, ["battery", *flags])
        assert result.exit_code == 0, result.output
        return result.stdout

    assert "No outage or test" in battery()
    file.path.write_bytes(SAMPLE)
    page = battery()
    assert "from full, at 40% load" in page
    assert "Before the battery was replaced" in page
    assert max(map(len, page.splitlines())) < 80
    facts = json.loads(battery("--json"))
    assert [each["reached_low"] for each in facts["discharges"]] == [True, True, False, True]
    assert facts["runtime"] < facts["first_runtime"]
    assert '"runtime": null' in battery("--replaced", "--json")
    assert json.loads(battery("--json"))["runtime"] is None
    assert len(file.read().discharges) == 4
