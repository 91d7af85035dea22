from itertools import pairwise

import pytest

from nutbridge.nut.request import Outcome
from nutbridge.protocols.sentry.frames import Message, Model
from tests.virtual import Rig, Scripted, once_each, subset

KEYS = [b"9", b"0", b"3", b"7", b"4", b"7", b"2", b"6", b"3"]
PRESSED = [f"key {key}" for key in "3747263"]
OLD = 10153
DRAINING, PARALLEL = {45: "4100 01"}, {2: "120e"}
LOCKOUT, BROWNOUT = "Fault 4: rectifier locked out", "Input voltage low or output power too high"
BUZZWORDS, OPTION_NAMES = "experimental.ups.mode.buzzwords", "experimental.setting.options.names"


def frame(changes=(), summed=100):
    """The values of a real 60 kVA unit, laid out here by the vendor's offsets."""
    message = bytearray(101)
    real = {
        0: "c0 67 100e aa27 1100 63",
        12: "59 30 14 28 02 24",
        35: "64 65 63 50 51 52 f601 af01 0000 00 1c 21 23",
        51: "e600 e700 e800 f501 e6 e5 e4 5a 5a 5a 28 29 2a f401",
        70: "e6 b001 e6 4100 01 05 00 0f 05",
        83: "3930 0c00 2500 0200 32303037 78 3036 3c 3138",
    }
    for offset, text in (*real.items(), *dict(changes).items()):
        data = bytes.fromhex(text)
        message[offset : offset + len(data)] = data
    return bytes(message) + sum(message[:summed]).to_bytes(2, "little")


def read(reply, *options):
    return Rig("sentry", *options, unit=Scripted({b"\xc0": reply}), baud=9600)


def twice(*commands):
    return [command for command in commands for _ in range(2)]


def commands_sent(rig):
    return [data for data in rig.sent_since(0) if data not in (b"\xc0", b"\0")]


@pytest.mark.parametrize("summed", [100, 101])
def test_real_60_kva_unit(summed):
    expected = {
        "ups.status": "OL",
        "ups.model": "Sentry RPS 60 kVA",
        "ups.power.nominal": "60000",
        "ups.power": "54000",
        "ups.firmware": "10154",
        "ups.load": "90",
        "ups.temperature": "28",
        "ups.date": "2024-02-28",
        "ups.time": "14:30:59",
        "battery.voltage": "431.0",
        "battery.charge": "99",
        "battery.capacity": "65",
        "battery.runtime": "1020",
        "battery.runtime.low": "300",
        "input.frequency": "50.2",
        "input.voltage": "230.0",
        "input.L2-N.voltage": "232.3",
        "input.bypass.L1-N.voltage": "230.0",
        "input.bypass.L2-N.voltage": "231.0",
        "input.bypass.L3-N.voltage": "232.0",
        "input.bypass.frequency": "50.1",
        "output.phases": "3",
        "output.voltage": "229.0",
        "output.L1-N.voltage": "230.0",
        "output.L2-N.voltage": "229.0",
        "output.L3-N.voltage": "228.0",
        "output.L3.power.percent": "90",
        "experimental.output.L3.current.peak.percent": "126",
        "experimental.rectifier.temperature": "33",
        "experimental.inverter.temperature": "35",
        "experimental.counter.inverter.hours": "12345",
        "experimental.counter.outages": "37",
        "experimental.activation.date": "2007-06-18",
        "experimental.setting.timer.on": "12:00",
    }
    assert subset(read(frame(summed=summed)).variables, expected) == expected


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({2: "6810"}, {"ups.power.nominal": "120000"}),
        ({2: "c900"}, {"ups.model": "Sentry HPS 20 kVA", "output.phases": "1"}),
        ({2: "c800"}, {"output.voltage": "230.0", "output.L1-N.voltage": None}),
        ({2: "140e", 100: "85"}, {"experimental.activation.date": "2007-06"}),
        ({6: "ffff"}, {"battery.runtime": None}),
        ({6: "0000"}, {"battery.runtime": None}),
        ({6: "0000", 31: "08"}, {"battery.runtime": None}),
        ({6: "0000 1d", 31: "08"}, {"battery.runtime": "0"}),
        ({45: "4100 00", 8: "32"}, {"battery.current": "6.5", "ups.status": "OL CHRG"}),
        ({45: "4100 01", 31: "0d"}, {"battery.current": "-65.0", "ups.status": "OB DISCHRG"}),
        ({59: "78", 79: "8f"}, {"output.L1-N.voltage": "240.0"}),
        ({73: "00"}, {"input.L1-N.voltage": "230.0", "output.voltage.nominal": None}),
        ({73: "dc"}, {"input.L1-N.voltage": "220.0"}),
        ({12: "ff"}, {"ups.time": None}),
        ({31: "1d"}, {"ups.status": "OB LB", "ups.alarm": None}),
        ({31: "04"}, {"ups.status": "ALARM OL"}),
        ({31: "40"}, {"ups.status": "ALARM OL", "ups.alarm": "Battery charge low, or SWB open"}),
        ({31: "80"}, {"ups.status": "ALARM OL OVER"}),
        ({31: "02"}, {"ups.status": "OL BYPASS"}),
        *(({32: bit}, {"ups.status": "OL BYPASS"}) for bit in ("01", "02")),
        *(({33: bit}, {"ups.status": "OL BYPASS"}) for bit in ("20", "40")),
        ({33: "10"}, {"ups.status": "ALARM OL BYPASS OVER"}),
        ({34: "04"}, {"ups.status": "ALARM OL OFF"}),
        ({34: "04", 31: "02"}, {"ups.status": "ALARM OL BYPASS"}),
        ({34: "04", 2: "120e"}, {"ups.status": "ALARM OL"}),
        ({34: "10"}, {"ups.status": "OL"}),
        ({19: "ff", 25: "ffff", 28: "ffffff"}, {"ups.status": "OL"}),
        ({31: "1020", **DRAINING}, {"ups.status": "ALARM OB LB DISCHRG", "ups.alarm": LOCKOUT}),
        ({31: "0020", **DRAINING}, {"ups.status": "ALARM OB DISCHRG"}),
        ({31: "1020", 47: "01"}, {"ups.status": "ALARM OB LB DISCHRG"}),
        ({31: "30", **DRAINING}, {"ups.status": "ALARM OB LB DISCHRG", "ups.alarm": BROWNOUT}),
        ({31: "20", **DRAINING}, {"ups.status": "ALARM OL DISCHRG"}),
        ({31: "1a", 23: "80"}, {"ups.status": "OL BYPASS"}),
        ({31: "18", 34: "04", **PARALLEL}, {"ups.status": "ALARM OL"}),
        ({31: "1c", 34: "04", 51: "0000", **PARALLEL}, {"ups.status": "ALARM OB LB"}),
        ({31: "04", **DRAINING}, {"ups.status": "ALARM OL DISCHRG"}),
        ({34: "08", 59: "000000"}, {"ups.status": "OL OFF"}),
        ({34: "08"}, {"ups.status": "OL"}),
        ({59: "000000"}, {"ups.status": "OL"}),
        ({59: "000000000000"}, {"ups.status": "OL OFF"}),
        ({32: "08", 24: "04"}, {"ups.status": "ALARM OL BYPASS"}),
        ({32: "08", 24: "04", 82: "01"}, {"ups.status": "ALARM OL BYPASS"}),
        ({24: "04", 82: "01"}, {"ups.status": "OL", BUZZWORDS: "vendor:default:ECO"}),
        ({27: "04", 31: "02", **PARALLEL}, {"ups.status": "ALARM OL"}),
        ({27: "04", 31: "1a", **PARALLEL}, {"ups.status": "ALARM OB LB"}),
        ({27: "04", 31: "02", 23: "80", **PARALLEL}, {"ups.status": "OL BYPASS"}),
        ({33: "40", 31: "18"}, {"ups.status": "OL BYPASS"}),
        ({33: "40", 31: "18", 24: "20"}, {"ups.status": "OB LB"}),
        ({33: "40", 31: "1d", 51: "0000"}, {"ups.status": "OB LB"}),
        (
            {34: "20"},
            {"ups.status": "OL", "experimental.ups.notice": "Stored settings have changed"},
        ),
        ({34: "02"}, {"ups.alarm": "Bypass line's phases in the wrong order"}),
        ({81: "1210"}, {OPTION_NAMES: "battery test disabled, bypass disabled, shared battery"}),
        ({}, {OPTION_NAMES: "none", "battery.charger.status": "resting", BUZZWORDS: None}),
        ({45: "0200"}, {"battery.charger.status": "floating"}),
        ({45: "4100", 8: "32"}, {"battery.charger.status": "charging"}),
        (DRAINING, {"battery.charger.status": "discharging"}),
        ({70: "e7"}, {"output.inverter.voltage.nominal": "231", "output.inverter.voltage": "231"}),
        ({}, {"input.transfer.frequency.bypass.range": "5"}),
    ],
)
def test_fields(changes, expected):
    assert subset(read(frame(changes)).variables, expected) == expected


def test_input_percentages_follow_the_users_nominal():
    assert read(frame(), "default.input.voltage.nominal=240").variables["input.voltage"] == "240.0"


def test_wrong_checksum_is_no_reading():
    assert read(frame()[:-1] + b"\xff").status is None


def test_one_byte_that_turns_one_checksum_into_the_other_halts_nobody():
    good = frame(summed=101)
    rig = read([good, good, good[:31] + b"\x38" + good[32:], good])
    rig.run(3)
    assert rig.ever("OB")
    assert not rig.ever("LB")


def test_many_alarms_fit_and_the_worst_come_first():
    variables = read(frame({31: "e5 fc 9f 63"})).variables
    assert len(variables["ups.alarm"]) <= 255
    assert variables["ups.alarm"].startswith("Output overloaded; Fault 1:")
    shown = variables["ups.alarm"].count(";")
    assert variables["ups.alarm"].endswith(f"+{20 - shown} more")
    assert variables["experimental.alarm.20"] == "Bypass line disturbed"


@pytest.mark.parametrize(
    ("summed", "byte_82", "echo"),
    [(101, "01", "on"), (101, "40", "off"), (100, "01", "off"), (100, "40", "on")],
)
def test_echo_bit_of_old_firmware_follows_the_revision(summed, byte_82, echo):
    variables = read(frame({4: "a927", 82: byte_82}, summed)).variables
    assert variables["experimental.setting.echo"] == echo
    assert (OPTION_NAMES in variables) == (summed == 100)


def test_drain_on_healthy_mains_is_the_daily_test_for_ten_seconds_only():
    rig = read(frame({31: "10", **DRAINING}))
    assert rig.status == "OL DISCHRG"
    assert 10 < rig.run_until(lambda: "OB" in rig.words) < 11
    rig.run(1)
    assert rig.status == "ALARM OB LB DISCHRG"


@pytest.mark.parametrize(
    ("code", "restarts"), [(3600, False), (3602, True), (3603, True), (4000, True), (3606, False)]
)
def test_which_models_restart(code, restarts):
    assert Model.from_code(code).can_restart == restarts


ALWAYS = {"shutdown.stayoff", "load.off.delay", "shutdown.stop"}
RETURNING = {"shutdown.return", "shutdown.default", "load.on"}
CODED = {"bypass.start", "bypass.stop", "test.battery.start"}


@pytest.mark.parametrize(
    ("traits", "commands", "delay"),
    [
        ({}, ALWAYS | CODED | RETURNING, "30"),
        ({"kva": 60, "parallel": True}, ALWAYS | CODED | RETURNING, "30"),
        ({"kva": 60}, ALWAYS | CODED, "30"),
        ({"firmware": OLD}, ALWAYS | {"load.on"}, "600"),
        ({"firmware": OLD, "kva": 60}, ALWAYS, "600"),
    ],
)
def test_advertised_commands(traits, commands, delay):
    rig = Rig("sentry", **traits)
    assert (rig.commands, rig.variables["ups.delay.shutdown"]) == (commands, delay)


@pytest.mark.parametrize(
    ("options", "command", "argument", "wire"),
    [
        ((), "shutdown.return", None, twice("b0011e00cf", "b0020300b5", "b0060000b6")),
        (
            ("delay_in_code6", "offdelay=300", "ondelay=61"),
            "shutdown.return",
            None,
            twice("b0012c01de", "b0020200b4", "b0062c01e3"),
        ),
        ((), "shutdown.stayoff", None, twice("b0050000b5", "b0011e00cf")),
        ((), "load.off.delay", "90", twice("b0050000b5", "b0015a000b")),
        ((), "shutdown.stop", None, twice("b0050000b5")),
        ((), "load.on", None, twice("b0050000b5")),
        ((), "bypass.start", None, ["b0030000b3"]),
        ((), "bypass.stop", None, ["b0050000b5"]),
        ((), "test.battery.start", None, ["b0040000b4"]),
    ],
)
def test_command_bytes(options, command, argument, wire):
    rig = Rig("sentry", *options)
    assert rig.command(command, argument) == Outcome.SUCCESS
    assert [data.hex() for data in commands_sent(rig)] == wire


def test_coded_shutdown_returns_and_can_be_cancelled():
    rig = Rig("sentry")
    rig.command("shutdown.return")
    rig.run(2)
    assert rig.status == "FSD OL"
    assert rig.command("bypass.stop") == Outcome.FAILED
    assert rig.power.cut_at is not None
    assert rig.command("shutdown.stop") == Outcome.SUCCESS
    rig.run(60)
    assert (rig.status, rig.power.output_on) == ("OL", True)
    rig.command("shutdown.return")
    assert 28 < rig.run_until(lambda: not rig.power.output_on) < 31
    assert 179 < rig.run_until(lambda: rig.power.output_on, 200) < 181


@pytest.mark.parametrize("baud", [9600, 1200])
@pytest.mark.parametrize("ident", [0, 3])
def test_keystrokes_and_their_cancellation(ident, baud):
    options = (f"address={ident}", f"baud={baud}", "staleafter=5")
    rig = Rig("sentry", *options, firmware=OLD, address=ident, baud=baud)
    rig.link.sent.clear()
    freshness = []
    rig.power.announce = lambda event: freshness.append(rig.fresh)
    assert rig.command("shutdown.stayoff") == Outcome.SUCCESS
    poll, keys = bytes([192 + ident]), [b"9", b"%d" % ident, *KEYS[2:]]
    assert rig.sent_since(0) == [b"\0", *keys, b"\0", poll, poll]
    times = [when for when, data in rig.link.sent if data.isdigit()]
    assert all(0.6 < later - earlier < 1.8 for earlier, later in pairwise(times))
    assert rig.unit.taken == PRESSED
    assert freshness == [True] * 7
    assert rig.power.cut_at - rig.power.time == pytest.approx(600, abs=3)
    rig.link.sent.clear()
    assert rig.command("shutdown.stop") == Outcome.SUCCESS
    assert rig.sent_since(0)[-6:] == [b"\0", poll, b"8", b"\0", poll, poll]
    assert rig.power.cut_at is None


def test_keystrokes_take_the_place_of_an_unconfirmed_code():
    rig = Rig("sentry", ignore_code1=True)
    assert rig.command("shutdown.stayoff") == Outcome.SUCCESS
    assert rig.variables["ups.delay.shutdown"] == "600"
    resets, cut = twice(b"\xb0\x05\x00\x00\xb5"), b"\xb0\x01\x1e\x00\xcf"
    assert commands_sent(rig) == [*resets, cut, cut, *resets, *KEYS]
    assert (rig.command("shutdown.stop"), rig.power.cut_at) == (Outcome.SUCCESS, None)


def test_keystrokes_can_be_forced():
    rig = Rig("sentry", "shutdown_method=keystrokes")
    assert rig.set("ups.delay.shutdown", "600") == Outcome.INVALID
    assert rig.command("load.off.delay", "900") == Outcome.FAILED
    assert rig.command("shutdown.stayoff") == rig.command("shutdown.stop") == Outcome.SUCCESS
    assert commands_sent(rig) == [*KEYS, b"8"]


def test_lost_answer_closes_text_mode_before_the_retry():
    rig = Rig("sentry", firmware=OLD)
    rig.link.sent.clear()
    rig.faults.planned.extend([None, None, "lose"])
    assert rig.command("shutdown.stayoff") == Outcome.SUCCESS
    assert rig.sent_since(0)[:6] == [b"\0", *KEYS[:4], b"\0"]
    assert rig.unit.taken == PRESSED[:2] + PRESSED


def test_late_key_is_not_sent():
    rig = Rig("sentry", firmware=OLD)
    stalls = [2]
    rig.monitor.device.on_answer = lambda: rig.clock.sleep(stalls.pop() if stalls else 0)
    assert rig.command("shutdown.stayoff") == Outcome.SUCCESS
    assert rig.unit.taken == PRESSED[:1] + PRESSED


@pytest.mark.parametrize("traits", [{"kva": 60}, {"firmware": OLD}])
def test_kill_power_needs_opting_in_where_the_unit_would_stay_off(traits, logged):
    rig = Rig("sentry", **traits)
    rig.run(5)
    assert sum("sdcommands = shutdown.stayoff" in message for message in logged()) == 1
    assert (rig.kill_power(), commands_sent(rig)) == (Outcome.INVALID, [])
    rig = Rig("sentry", "sdcommands=shutdown.return,shutdown.stayoff", **traits)
    assert rig.kill_power() == Outcome.SUCCESS
    rig.skip(610)
    assert not rig.power.output_on


@pytest.mark.parametrize(
    ("options", "codes"), [((), ""), (("sdcommands=shutdown.return",), "1216")]
)
def test_kill_power_on_a_unit_that_never_answered(options, codes):
    rig = Rig("sentry", *options, start=False)
    rig.faults.rates["lose"] = 1
    rig.kill_power()
    assert "".join(each[4] for each in once_each(rig.unit.taken)) == codes


def test_keystrokes_that_nothing_answers_are_a_failure():
    rig = Rig("sentry", "stayoff", firmware=OLD)
    rig.faults.silent = True
    assert rig.kill_power() == Outcome.FAILED


def damages(command):
    yield b""
    for at in range(len(command)):
        yield command[:at] + command[at + 1 :]
        yield command[:at] + b"\x55" + command[at:]
        yield command[:at] + bytes((command[at] ^ 1,)) + command[at + 1 :]


def spoil_frame(rig, number, variant):
    send, count = rig.wire.send, iter(range(1000))

    def spoiling(data, now):
        spoilt = len(data) == 5 and next(count) == number
        send(list(damages(data))[variant] if spoilt else data, now)

    rig.wire.send = spoiling


@pytest.mark.long
@pytest.mark.parametrize("number", range(6))
@pytest.mark.parametrize(("offdelay", "minutes"), [(30, 3), (158, 156)])
def test_no_single_lost_or_damaged_frame_changes_the_cut(number, offdelay, minutes):
    for variant in range(16):
        rig = Rig("sentry", f"offdelay={offdelay}", f"ondelay={minutes * 60}")
        spoil_frame(rig, number, variant)
        assert rig.command("shutdown.return") == Outcome.SUCCESS
        assert rig.power.cut_at - rig.power.time == pytest.approx(offdelay, abs=1)
        assert rig.power._restart_after == minutes * 60


@pytest.mark.parametrize("lost", [None, 0, 1])
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("wait", [0, 300])
def test_staying_off_after_a_return_resets_first(wait, hidden, lost):
    rig = Rig("sentry", hide_coded_cut=hidden)
    rig.command("shutdown.return")
    rig.skip(wait)
    spoil_frame(rig, lost, 0)
    rig.unit.taken.clear()
    assert rig.command("shutdown.stayoff") == Outcome.SUCCESS
    assert rig.unit.taken[0] == "b0 05 00 00 b5"
    rig.skip(1000)
    assert not rig.power.output_on


def test_unconfirmed_cut_is_cancelled_unless_it_is_the_last_of_a_halt():
    rig = Rig("sentry", "offdelay=900", "stayoff", hide_coded_cut=True)
    spoil_frame(rig, 1, 0)
    assert (rig.command("load.off.delay", "900"), rig.power.cut_at) == (Outcome.FAILED, None)
    assert rig.kill_power() == Outcome.SUCCESS
    assert rig.power.cut_at - rig.power.time == pytest.approx(900, abs=3)


def test_keystrokes_that_worked_unseen_are_taken_back():
    rig = Rig("sentry", firmware=OLD)
    rig.power.announce = lambda event: len(rig.unit.taken) == 7 and rig.faults.rates.update(lose=1)
    assert (rig.command("shutdown.stayoff"), rig.power.cut_at) == (Outcome.FAILED, None)
    assert rig.unit.taken == [*PRESSED, "key 8"]


@pytest.mark.parametrize(
    ("command", "changes"),
    [
        *(("bypass.start", each) for each in ({31: "04"}, {34: "02"}, {23: "20"}, {53: "0000"})),
        *(("bypass.start", each) for each in ({81: "10"}, {82: "02"}, {24: "20"}, {32: "40"})),
        *(("test.battery.start", each) for each in ({81: "02"}, {31: "08"})),
    ],
)
def test_command_that_would_do_harm_or_nothing_is_refused(command, changes):
    rig = read(frame(changes))
    assert (rig.command(command), commands_sent(rig)) == (Outcome.FAILED, [])


@pytest.mark.parametrize("after", range(1, 8))
def test_stopping_finishes_the_keystrokes_or_leaves_the_menu_within_four_seconds(after):
    rig, asked = Rig("sentry", firmware=OLD), []

    def stop(event):
        if len(rig.unit.taken) == after and not asked:
            asked.append(rig.clock.now())
            rig.driver.refuse_more()

    rig.power.announce = stop
    finished = rig.command("shutdown.stayoff") == Outcome.SUCCESS
    assert rig.clock.now() - asked[0] < 3
    assert (finished, rig.power.cut_at is not None) == (after >= 5, after >= 5)
    assert not rig.unit.in_menu


def test_unasked_text_does_not_disturb():
    rig = Rig("sentry", echo=True)
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < 1
    assert (rig.monitor.misses, rig.variables["experimental.setting.echo"]) == (0, "on")


def history(rig):
    *records, (_, code, reason) = rig.request("QUERY", "history")
    return [Message(bytes.fromhex(text)).record for _, text in records], int(code), reason


@pytest.mark.parametrize("resets", [False, True])
@pytest.mark.parametrize("events", [0, 1, 2, 30])
def test_history_is_whole_and_never_becomes_the_present(events, resets):
    rig = Rig("sentry", events=events, poll_resets_history=resets)
    assert history(rig) == (list(range(events, -1, -1)), 0, "")
    assert [words for _, words in rig.statuses] == [{"OL"}]


def test_history_can_be_read_twice_and_leaves_room_for_polls():
    rig = Rig("sentry", events=119)
    assert len(history(rig)[0]) == len(history(rig)[0]) == 120
    polls = [when for when, data in rig.link.sent if data == b"\xc0"]
    assert max(later - earlier for earlier, later in pairwise(polls)) < 1.5


@pytest.mark.parametrize("kind", ["lose", "flip", "double", "late", "unasked"])
def test_history_skips_nothing_on_a_bad_line(kind):
    rig = Rig("sentry", events=30)
    rig.faults.planned.extend([None, None, None, None, kind] * 8)
    assert history(rig)[0] == list(range(30, -1, -1))


def test_history_says_when_it_cannot_reach_the_oldest():
    records, code, reason = history(Rig("sentry", events=119, poll_resets_history=True))
    assert 30 < len(records) < 120
    assert code == Outcome.FAILED
    assert "stop the driver" in reason


def test_history_gives_way_to_an_outage():
    rig = Rig("sentry", events=119)
    replies = rig.submit("QUERY", "history")
    rig.run(2)
    rig.power.mains = False
    assert rig.run_until(lambda: "on battery" in replies[-1]) < 2
