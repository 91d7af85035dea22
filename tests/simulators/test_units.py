"""The simulators against literal frames and the vendors' timers, without the driver."""

from contextlib import closing

import pytest

from nutbridge.errors import ConfigError
from nutbridge.link.trace import read_trace
from nutbridge.simulators import HipulseUnit, MegatecUnit, QsUnit, SentryUnit
from nutbridge.simulators.controls import parse_control
from nutbridge.simulators.ports import PtyPort
from nutbridge.simulators.power import Power
from nutbridge.simulators.replay import ReplayUnit
from nutbridge.simulators.wire import Wire, misread
from tests.real import TOP


def output_at(unit, *times):
    states = []
    for time in times:
        unit.power.advance(time)
        states.append(unit.power.output_on)
    return states


def started(kind, **traits):
    unit = kind(**traits)
    unit.power.advance(0)
    return unit


def test_literal_replies():
    assert MegatecUnit().receive(b"Q1\rF\rI\rQS\r", 0) == (
        b"(230.0 230.0 230.0 035 50.0 2.25 31.0 00000001\r#230.0 013 72.00 50.0\r"
        b"#Simulated       Tower 3000 V1.0      \rQS\r"
    )
    assert QsUnit().receive(b"M\rQS\rTL\r", 0) == (
        b"V\r(230.0 230.0 230.0 035 50.0 27.0 31.0 00001001\rTL\r"
    )
    assert SentryUnit().receive(b"\xc0", 0)[:9].hex(" ") == "c0 67 68 10 aa 27 0a 00 64"
    assert HipulseUnit().receive(b"~21012A430000FDA2\r", 0) == (
        b"~21012A00A02400010FE1E0E1E0E1E1E0E1E1E0E2E1E0E0E0F577\r"
    )


@pytest.mark.parametrize("kind", [MegatecUnit, QsUnit])
def test_cut_and_restart_timers(kind):
    unit = started(kind)
    unit.receive(b"S.5R0003\r", 0)
    assert output_at(unit, 29, 31, 209, 211) == [True, False, False, True]


def test_restart_waits_for_mains_and_then_ten_seconds():
    unit = started(MegatecUnit)
    unit.power.mains = False
    unit.receive(b"S.2\r", 0)
    assert output_at(unit, 13, 100) == [False, False]
    unit.power.mains = True
    assert output_at(unit, 109, 111) == [False, True]


def test_staying_off_ends_with_a_cancel_but_not_within_ten_seconds():
    unit = started(MegatecUnit)
    unit.receive(b"S.2R0000\r", 0)
    assert output_at(unit, 13) == [False]
    unit.receive(b"C\r", 13)
    assert output_at(unit, 21, 23) == [False, True]


def test_battery_drains_cuts_and_recharges():
    unit = started(MegatecUnit, power=Power(runtime=100, recharge_time=100, mains=False))
    assert (output_at(unit, 81), unit.power.low, output_at(unit, 101)) == ([True], True, [False])
    unit.power.mains = True
    assert (output_at(unit, 151), unit.power.charge) == ([True], pytest.approx(50, abs=1))


def test_deep_test_ends_at_low_battery():
    unit = started(MegatecUnit)
    unit.receive(b"TL\r", 0)
    assert (output_at(unit, 470), unit.power.testing) == ([True], True)
    assert (output_at(unit, 490), unit.power.testing) == ([True], False)


@pytest.mark.parametrize(
    ("interval", "taken"), [(0.55, False), (0.7, True), (1.7, True), (1.9, False)]
)
def test_sentry_enforces_the_key_timing(interval, taken):
    unit = started(SentryUnit, address=2)
    lengths = [len(unit.receive(bytes([key]), n * interval)) for n, key in enumerate(b"923747263:")]
    assert lengths == [0, *[118] * 8, 87]
    assert (unit.power.cut_at == 600) == taken


@pytest.mark.parametrize(("kva", "restarts"), [(60, False), (100, True)])
def test_small_sentry_trips_its_breaker(kva, restarts):
    unit = started(SentryUnit, kva=kva)
    unit.receive(bytes.fromhex("b0010a00bb"), 0)
    assert output_at(unit, 11) == [False]
    unit.receive(bytes.fromhex("b0050000b5"), 11)
    assert output_at(unit, 60) == [restarts]


def test_old_sentry_and_bad_checksum_take_no_command():
    old, new = SentryUnit(firmware=10153), SentryUnit()
    old.receive(bytes.fromhex("b0030000b3"), 0)
    new.receive(bytes.fromhex("b0030000b4"), 0)
    assert old.taken == new.taken == []


def test_replies_cross_at_wire_speed():
    wire = Wire([MegatecUnit()])
    wire.send(b"Q1\r", 0)
    reply_starts = 3 / 240 + MegatecUnit.turnaround
    assert [len(wire.advance(reply_starts + n / 240)) for n in (0, 10, 46, 47)] == [0, 10, 36, 1]


def test_wrong_speed_garbles_as_a_uart_would():
    assert misread(b"\r", 4800, 9600) == b"\xe6\x80"
    assert misread(b"\0", 9600, 2400) == b"\xfe"


def test_settings():
    unit = SentryUnit.with_settings(Power(), 3, ["kva=60", "echo"])
    assert (unit.address, unit.kva, unit.echo) == (3, 60, True)
    with pytest.raises(ConfigError, match="did you mean 'firmware'"):
        SentryUnit.with_settings(Power(), None, ["firmwar=1"])


def test_replay_refuses_a_swap_before_it_runs():
    unit = ReplayUnit(read_trace(TOP / "tests/data/drill-format-1.txt"))
    with closing(PtyPort()) as port, pytest.raises(ConfigError, match="no such control"):
        parse_control("swap", Wire([unit]), port)
