"""Every injected fault on every protocol, seeded, against the driver's invariants."""

import time

import pytest

from nutbridge.clock import Clock
from nutbridge.driver.loop import MAX_QUEUED
from nutbridge.nut.request import Outcome
from nutbridge.simulators.faults import KINDS
from tests.virtual import ALL_PROTOCOLS, PROTOCOLS, Rig, scripted

pytestmark = pytest.mark.long

every_protocol = pytest.mark.parametrize("protocol", [*PROTOCOLS, "voltronic", "voltronic-qs-hex"])
with_commands = pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs", "sentry"])
THRESHOLD = ("ignorelb", "override.battery.charge.low=30")


@every_protocol
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("state", ["on mains", "on battery", "recharging"])
def test_single_bad_reply_halts_nobody(protocol, kind, state):
    rig = Rig(protocol, seed=KINDS.index(kind))
    rig.power.runtime = rig.power.recharge_time = 1e6
    rig.power.mains = state != "on battery"
    rig.power.charge = 10 if state == "recharging" else 100
    rig.run(5)
    right = rig.words
    rig.faults.planned.extend([kind, *[None] * 6] * 25)
    rig.run_until(lambda: not rig.faults.planned, 1000)
    rig.run(5)
    assert not rig.ever("OB", "LB")
    assert not rig.ever("FSD")
    assert (rig.words, rig.fresh, rig.unit.taken) == (right, True, [])


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_outage_from_its_start_to_low_battery(protocol):
    rig = Rig(protocol)
    rig.power.runtime, rig.power.mains = 100, False
    assert rig.run_until(lambda: "OB" in rig.words) < 1.5
    assert 78 < rig.run_until(lambda: "LB" in rig.words, 100) < 83


@pytest.mark.parametrize("options", [(), THRESHOLD])
@pytest.mark.parametrize(
    "good",
    [
        b"(230.0 230.0 230.0 034 50.0 27.0 25.0 00001001\r",
        b"(000.0 230.0 230.0 034 50.0 24.9 25.0 10001001\r",
        b"(230.0 230.0 230.0 034 50.0 21.0 25.0 01001001\r",
        b"(230.0 230.0 230.0 034 50.0 27.0 25.0 00001011\r",
    ],
)
def test_no_one_byte_change_of_a_q1_reply_halts_anybody(good, options):
    changed = set()
    for at in range(len(good)):
        head, byte, tail = good[:at], good[at : at + 1], good[at + 1 :]
        middles = b"", b"0", b"1", b"\0", b"1" + byte, b"0" + byte
        changed |= {head + middle + tail for middle in middles}
    for bad in sorted(changed):
        replies = {"Q1": [bad, good, good, good, bad + bad, good], "F": b"#230.0 004 24.00 50.0\r"}
        rig = scripted("megatec", replies, "novendor", *options)
        rig.run(5)
        assert not rig.ever("OB", "LB"), bad
        assert not rig.ever("FSD"), bad


def test_one_corrupt_rating_does_not_skew_the_estimate():
    rating = b"#230.0 004 24.00 50.0\r"
    status = b"(000.0 230.0 230.0 034 50.0 24.9 25.0 10001001\r"
    replies = {"Q1": status, "F": [rating.replace(b"24", b"28"), rating]}
    rig = scripted("megatec", replies, *THRESHOLD)
    rig.run(10)
    assert not rig.ever("LB")
    assert rig.variables["battery.voltage.nominal"] == "24.0"


@every_protocol
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("phase", [0, 1, 2, "random"])
def test_outage_is_seen_with_one_reply_in_three_bad(protocol, kind, phase):
    rig = Rig(protocol, seed=7)
    if phase == "random":
        rig.faults.rates[kind] = 1 / 3
    else:
        rig.faults.planned.extend([None] * phase + [kind, None, None] * 500)
    rig.run(30)
    rig.power.mains = False
    rig.run_until(lambda: "OB" in rig.words and rig.fresh, 10)
    rig.power.charge = 19
    rig.run_until(lambda: {"OB", "LB"} <= rig.words and rig.fresh, 15)
    assert rig.unit.taken == []


every_break = pytest.mark.parametrize("how", ["silent", "rubbish", "unplugged"])


@every_protocol
@every_break
def test_lasting_fault_goes_stale_is_logged_once_and_heals(protocol, how, logged):
    rig = Rig(protocol)
    rig.run(3.1)
    before, broke = len(logged()), rig.clock.now()
    rig.break_line(how, True)
    rig.run(600)
    assert 10 <= rig.monitor.snapshot.fresh_until - broke < 12
    assert len(logged()) == before + 1
    rig.power.mains = False
    rig.break_line(how, False)
    assert rig.run_until(lambda: rig.fresh) < 5
    assert "OB" in rig.words
    assert logged()[before + 1 :] == ["the UPS answers again"]


@every_protocol
@every_break
@pytest.mark.parametrize("detect", [False, True])
def test_ups_that_appears_after_the_start(protocol, how, detect, logged):
    rig = Rig(protocol, *["protocol=auto"] * detect, start=False)
    rig.break_line(how, True)
    rig.monitor.poll_fully()
    assert logged()[0].endswith("still trying")
    rig.run(100)
    assert (rig.fresh, rig.status, rig.commands) == (False, None, set())
    rig.break_line(how, False)
    rig.run_until(lambda: rig.fresh, 40)
    assert (rig.status, rig.unit.taken) == ("OL", [])


@every_protocol
@pytest.mark.parametrize(("gap", "within"), [(8, 6), (0, 70)])
def test_another_ups_is_plugged_in(protocol, gap, within):
    rig = Rig(protocol)
    rig.faults.silent = True
    rig.run(gap)
    rig.faults.silent = False
    rig.unit.swap()
    rig.run(within)
    newcomer = type(rig.unit)()
    newcomer.swap()
    expected = Rig(protocol, unit=newcomer)
    for name in ("ups.model", "ups.power.nominal", "battery.voltage.nominal", "battery.charge"):
        assert rig.variables.get(name) == expected.variables.get(name)
    assert rig.commands == expected.commands


def test_another_kind_of_ups_is_found_again_by_auto():
    rig = Rig("sentry", "protocol=auto")
    other = Rig("megatec").unit
    rig.wire.units, rig.wire.baud = [other], 2400
    rig.run_until(lambda: rig.variables.get("ups.model") == "Tower 3000", 120)
    assert other.taken == []


@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs"])
def test_stuck_shutdown_bit_of_a_newcomer_is_no_fsd(protocol):
    rig = Rig(protocol)
    rig.link.plugged = False
    rig.run(2)
    rig.link.plugged = rig.unit.stuck_shutdown_bit = True
    rig.run(10)
    assert rig.fresh
    assert not rig.ever("FSD")


@with_commands
@pytest.mark.parametrize("ignored", [False, True])
def test_announced_cut_is_fsd_unless_ignored(protocol, ignored):
    rig = Rig(protocol, *["ignoresab"] * ignored)
    rig.power.schedule_cut(60, None)
    rig.run(2)
    assert rig.status == ("OL" if ignored else "FSD OL")


@with_commands
@every_break
def test_command_into_a_dead_line_fails_and_is_never_sent_later(protocol, how):
    rig = Rig(protocol)
    rig.break_line(how, True)
    rig.run(3)
    assert rig.command("shutdown.return") == Outcome.FAILED
    rig.break_line(how, False)
    rig.run(300)
    assert (rig.unit.taken, rig.status, rig.fresh) == ([], "OL", True)


@with_commands
def test_command_that_waited_too_long_is_dropped(protocol):
    rig = Rig(protocol)
    replies = rig.submit("INSTCMD", "shutdown.return")
    rig.clock.sleep(120)
    rig.run(10)
    assert (replies, rig.unit.taken) == (["TRACKING id 3\n"], [])


@with_commands
def test_command_goes_ahead_of_a_due_poll(protocol):
    rig = Rig(protocol)
    rig.clock.sleep(1)
    rig.link.sent.clear()
    rig.command("shutdown.stop")
    assert rig.sent_since(0)[0] in (b"C\r", b"\xb0\x05\x00\x00\xb5")


def test_queue_is_bounded_and_does_not_starve_the_polls():
    rig = Rig("megatec")
    replies = [rig.submit("INSTCMD", "beeper.toggle") for _ in range(MAX_QUEUED + 1)]
    assert replies[-2:] == [[], ["TRACKING id 3\n"]]
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < 4
    assert not replies[-2]


@every_protocol
def test_wall_clock_is_never_consulted_for_a_decision(protocol, monkeypatch):
    rig = Rig(protocol)
    jumps = iter(range(10**6))
    monkeypatch.setattr(time, "time", lambda: 4e9 if next(jumps) % 2 else 0.0)
    rig.run(30)
    assert (rig.fresh, len(rig.statuses)) == (True, 1)


@pytest.mark.parametrize("wall_time", [0.0, 4e9])
def test_drivers_clock_does_not_follow_the_wall_clock(wall_time, monkeypatch):
    started = Clock().now()
    monkeypatch.setattr(time, "time", lambda: wall_time)
    assert 0 <= Clock().now() - started < 1e6


@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs", "sentry"])
def test_backs_off_for_a_unit_that_drops_quick_polls(protocol, logged):
    rig = Rig(protocol)
    rig.wire.least_interval = 0.9
    rig.run(30)
    rig.link.sent.clear()
    rig.run(20)
    assert len(rig.link.sent) <= 22
    assert (rig.monitor.misses, rig.fresh) == (0, True)
    assert sum("polling slower" in message for message in logged()) == 1
    rig.wire.least_interval = 0
    rig.run(950)  # 300 clean polls 2 s apart, and 300 that are 1 s apart
    rig.link.sent.clear()
    rig.run(20)
    assert len(rig.link.sent) >= 39


@every_protocol
def test_long_poll_interval_is_not_staleness(protocol):
    rig = Rig(protocol, "pollinterval=30")
    for _ in range(20):
        rig.run(7)
        assert rig.fresh


@every_protocol
def test_reload_applies_good_settings_and_keeps_them_over_bad(protocol):
    rig = Rig(protocol)
    rig.options.append("override.ups.id=rack 4")
    assert rig.command("driver.reload-or-error") == Outcome.SUCCESS
    rig.options.append("pollinterval=often")
    assert rig.command("driver.reload") == Outcome.FAILED
    rig.options[-1] = "port=/dev/other"
    assert rig.command("driver.reload-or-error") == Outcome.INVALID
    rig.run(3)
    assert (rig.variables["ups.id"], rig.fresh) == ("rack 4", True)
    assert rig.variables["driver.parameter.port"] == "/dev/virtual"
