import pytest

from nutbridge.errors import ConfigError
from nutbridge.nut.request import Outcome
from tests.virtual import Rig, once_each, scripted, subset

BOTH = ("megatec", "voltronic-qs")
GOOD = b"(230.0 230.0 230.0 034 50.0 27.0 25.0 00001001\r"

# Replies that owners of real units have posted, and the vendors' own examples.
POSTED = [
    (
        {"Q1": b"(244.2 000.0 244.2 001 50.1 13.7 --.- 00001001\r"},
        {
            "ups.status": "OL",
            "ups.temperature": None,
            "battery.voltage": "13.70",
            "battery.charge": "100",
            "input.voltage.minimum": "244.2",
        },
    ),
    (
        {"Q1": b"(227.0 120.0 000.0 000 49.9 2.28 25.0 00000001", "F": b"#220.0 013 72.00 50.0"},
        {"ups.status": "OL", "battery.voltage": "82.08", "battery.charge": "100"},
    ),
    (
        {"Q1": b"(233.0 000.0 233.0 014 49.0 27.0 20.8 00001\x0001\r"},
        {"ups.status": "OL", "ups.beeper.status": "enabled", "ups.test.result": None},
    ),
    ({"Q1": b"(233.0 000.0 233.0 014 49.0 27.0 20.8 \x000001001\r"}, {"ups.status": None}),
    ({"Q1": b"(233.0 000.0 233.0 014 49.0 27.0 20.8 0\x00001001\r"}, {"ups.status": None}),
    ({"Q1": b"(000.0 000.0 000.0 000 00.0 0.00 00.0 00000000\r"}, {"ups.status": None}),
    (
        {"Q1": b"(228.0 228.0 115.0 093 60.0 19.8 26.0 10001101\r"},
        {"ups.status": "OL DISCHRG", "ups.test.result": "In progress"},
    ),
    ({"Q1": b"(228.0 228.0 115.0 093 60.0 19.8 26.0 11001101\r"}, {"ups.status": "OL DISCHRG"}),
    ({"QS": b"(230.0 230.0 000.0 000 00.0 27.0 25.0 00001001\r"}, {"ups.status": "OL OFF"}),
    ({"Q1": b"(230.0 230.0 000.0 000 00.0 27.0 25.0 00001001\r"}, {"ups.status": "OL"}),
    ({"QS": b"(230.0 230.0 000.0 000 50.0 27.0 25.0 00001001\r"}, {"ups.status": "OL"}),
    ({"Q1": b"(102.5 000.0 102.4 000 49.9 54.5 22.7 00101000\r"}, {"ups.status": "OL"}),
    ({"Q1": b"(230.0 230.0 230.0   0 50.0 27.0 25.0 00001001\r"}, {"ups.load": "0"}),
    (
        {"QS": b"(012.3 229.7 220.2 014 50.1 24.6 --.- 10001001\r"},
        {"ups.status": "OB", "output.frequency": "50.1", "input.frequency": None},
    ),
    ({"QS": b"V\r" + GOOD}, {"ups.status": "OL", "ups.load": "34"}),
    ({"QS": GOOD, "M": b"(NAK\r"}, {"ups.status": "OL", "ups.firmware.aux": None}),
    (
        {"Q1": GOOD, "F": b"#Univ. 100 24.00 60.0\r"},
        {
            "input.voltage.nominal": None,
            "input.current.nominal": "100.0",
            "battery.voltage.nominal": "24.0",
            "input.frequency.nominal": "60",
        },
    ),
    (
        {"Q1": GOOD, "F": b"#   .   .  12.00   . \r"},
        {
            "input.voltage.nominal": None,
            "input.current.nominal": None,
            "battery.voltage.nominal": "12.0",
            "input.frequency.nominal": None,
        },
    ),
    (
        {"Q1": GOOD, "I": b"#                MicroSinus V5.15C0503\r"},
        {"ups.mfr": None, "ups.model": "MicroSinus", "ups.firmware": "V5.15C0503"},
    ),
    (
        {"Q1": GOOD, "I": b"#TS -222  091225 Senoid  32 V01020805A\r"},
        {"ups.mfr": "TS -222  091225", "device.model": "Senoid  32", "ups.firmware": "V01020805A"},
    ),
    (
        {"Q1": b"(208.4 140.0 208.4 034 59.9 2.05 35.0 00110000\r"},
        {
            "ups.status": "ALARM OL BYPASS",
            "ups.alarm": "UPS fault",
            "input.voltage.fault": "140.0",
            "battery.voltage": None,
            "battery.charge": "59",  # on mains, only a battery that is not full rests at 2.05 V
            "ups.type": "online",
        },
    ),
    (
        {
            "QS": b"(208.4 140.0 208.4 034 59.9 12.8 35.0 00110000\r",
            "F": b"#230.0 004 12.00 50.0\r",
        },
        {"ups.status": "ALARM OL", "output.voltage.nominal": "230", "input.voltage.nominal": None},
    ),
]


@pytest.mark.parametrize(("replies", "expected"), POSTED)
def test_posted_replies(replies, expected):
    rig = scripted("megatec" if "Q1" in replies else "voltronic-qs", replies)
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("protocol", BOTH)
@pytest.mark.parametrize(("volts", "status"), [(195, "OL BOOST"), (260, "OL TRIM"), (228, "OL")])
def test_regulation(protocol, volts, status):
    rig = Rig(protocol, standby=True)
    rig.power.mains_volts = volts
    rig.run(1)
    assert rig.status == status


@pytest.mark.parametrize("dialect", "PT")
def test_binary_dialect_is_named(dialect):
    assert f"binary '{dialect}' dialect" in str(Rig("voltronic-qs", model=dialect).monitor.error)


@pytest.mark.parametrize(
    ("protocol", "options", "queries"),
    [
        ("megatec", (), {b"Q1\r", b"F\r", b"I\r"}),
        ("megatec", ("norating", "novendor"), {b"Q1\r"}),
        ("q1", (), {b"Q1\r"}),
        ("mustek", (), {b"QS\r", b"F\r", b"I\r"}),
        ("voltronic-qs", (), {b"QS\r", b"F\r", b"M\r"}),
    ],
)
def test_queries_of_each_dialect(protocol, options, queries):
    rig = scripted(protocol, {"Q1": GOOD, "QS": GOOD}, *options)
    assert (rig.status, set(rig.sent_since(0))) == ("OL", queries)


@pytest.mark.parametrize(
    ("protocol", "options", "command", "argument", "wire"),
    [
        *((each, (), "shutdown.return", None, "S.5R0003") for each in BOTH),
        *((each, (), "shutdown.stayoff", None, "S.5R0000") for each in BOTH),
        *((each, ("offdelay=300",), "load.off", None, "S.2R0000") for each in BOTH),
        *((each, (), "shutdown.stop", None, "C") for each in BOTH),
        *((each, (), "load.on", None, "C") for each in BOTH),
        *((each, (), "test.battery.start.quick", None, "T") for each in BOTH),
        *((each, (), "beeper.toggle", None, "Q") for each in BOTH),
        *((each, (), "beeper.disable", None, "Q") for each in BOTH),
        *((each, (), "beeper.enable", None, None) for each in BOTH),
        ("megatec", ("ondelay=0",), "shutdown.return", None, "S.5"),
        ("voltronic-qs", ("ondelay=0",), "shutdown.return", None, "S.5R0001"),
        ("megatec", ("offdelay=0", "ondelay=181"), "shutdown.return", None, "S.2R0004"),
        ("megatec", ("offdelay=31",), "shutdown.return", None, "S.6R0003"),
        ("megatec", ("offdelay=55",), "shutdown.return", None, "S01R0003"),
        ("megatec", ("offdelay=61",), "shutdown.return", None, "S02R0003"),
        ("megatec", ("ondelay=5",), "shutdown.return", None, "S.5R0005"),
        ("megatec", ("override.ups.delay.shutdown=120",), "shutdown.return", None, "S02R0003"),
        ("voltronic-qs", ("offdelay=5940",), "shutdown.return", None, "S99R0003"),
        ("megatec", (), "test.battery.start.deep", None, "TL"),
        ("megatec", (), "test.battery.start.low", None, "TL"),
        ("megatec", (), "test.battery.start", "61", "T02"),
        ("megatec", (), "test.battery.start", None, "T01"),
        ("megatec", (), "test.battery.stop", None, "CT"),
    ],
)
def test_command_bytes(protocol, options, command, argument, wire):
    rig = Rig(protocol, *options)
    assert rig.command(command, argument) == Outcome.SUCCESS
    assert once_each(rig.unit.taken) == ([wire] if wire else [])


def test_what_a_unit_cannot_do_is_neither_advertised_nor_sent():
    rig = Rig("voltronic-qs")
    assert Rig("megatec").commands - rig.commands == {
        "test.battery.start",
        "test.battery.start.deep",
        "test.battery.start.low",
        "test.battery.stop",
    }
    assert rig.command("test.battery.start.deep") == Outcome.UNKNOWN
    assert b"TL\r" not in rig.sent_since(0)


@pytest.mark.parametrize("argument", ["0", "5941", "1\rS.2R0000", "ten", "1.5"])
def test_bad_test_duration(argument):
    rig = Rig("megatec")
    assert (rig.command("test.battery.start", argument), rig.unit.taken) == (Outcome.INVALID, [])


@pytest.mark.parametrize(
    ("reply", "outcome"),
    [
        *((reply, Outcome.SUCCESS) for reply in (b"", b"ACK\r", b"(ACK\r", b"OK\r")),
        *((reply, Outcome.FAILED) for reply in (b"T\r", b"N\r", b"NAK\r", b"(NAK", b"#-1\r", b"@")),
        ([b"@\r", b""], Outcome.SUCCESS),
    ],
)
def test_acceptance_and_refusal(reply, outcome):
    assert scripted("q1", {"Q1": GOOD, "T": reply}).command("test.battery.start.quick") == outcome


def test_toggle_is_not_repeated_once_it_worked():
    rig = scripted("q1", {"Q1": GOOD, "Q": b"@\r"})
    rig.unit.replies[b"Q1\r"] = [GOOD, GOOD.replace(b"1\r", b"0\r")]
    assert rig.command("beeper.toggle") == Outcome.SUCCESS
    assert rig.sent_since(0).count(b"Q\r") == 1


@pytest.mark.parametrize("refuses", [False, True])
def test_adapter_echo_is_told_from_a_refusal(refuses):
    rig = Rig("megatec", refuse_commands=refuses, start=False)
    rig.wire.echo = True
    rig.run(3)
    assert rig.variables["ups.model"] == "Tower 3000"
    assert rig.command("shutdown.return") == (Outcome.FAILED if refuses else Outcome.SUCCESS)


def test_power_commands_are_read_back(logged):
    Rig("megatec").command("shutdown.return")
    assert "the UPS confirmed the power cut S.5R0003" in logged()
    scripted("q1", {"Q1": GOOD}).command("shutdown.return")
    assert "the UPS did not confirm the power cut S.5R0003" in logged()


def test_delays_are_writable_within_their_ranges(logged):
    rig = Rig("megatec")
    assert rig.monitor.snapshot.writable["ups.delay.shutdown"] == (12, 600)
    assert rig.set("ups.delay.shutdown", "601") == Outcome.INVALID
    assert rig.set("ups.load", "1") == Outcome.UNKNOWN
    assert rig.set("ups.delay.shutdown", "61") == rig.set("ups.delay.start", "5") == Outcome.SUCCESS
    assert (rig.variables["ups.delay.shutdown"], rig.variables["ups.delay.start"]) == ("120", "60")
    rig.command("shutdown.return")
    assert rig.unit.taken == ["S02R0001"]
    assert any("never restarts" in message for message in logged())


def test_a_delay_too_long_for_the_ups_is_refused_not_shortened():
    with pytest.raises(ConfigError, match=r"offdelay: .* 600 seconds at most"):
        Rig("megatec", "offdelay=601")


@pytest.mark.parametrize("protocol", BOTH)
@pytest.mark.parametrize(
    ("options", "wire"),
    [
        ((), "S.5R0003"),
        (("stayoff",), "S.5R0000"),
        (("sdcommands=load.off,shutdown.return",), "S.2R0000"),
    ],
)
def test_kill_power_cancels_then_cuts(protocol, options, wire):
    rig = Rig(protocol, *options)
    assert rig.command("driver.killpower") == Outcome.INVALID
    assert rig.kill_power() == Outcome.SUCCESS
    assert rig.unit.taken == ["C", wire]


def test_sdcommands_go_on_after_a_refusal():
    replies = {"Q1": GOOD, "S.5R0003": b"NAK\r"}
    rig = scripted("q1", replies, "sdcommands=shutdown.return,shutdown.stayoff,load.off")
    assert rig.kill_power() == Outcome.SUCCESS
    cuts = [data for data in rig.sent_since(0) if data.startswith(b"S")]
    assert cuts == [b"S.5R0003\r"] * 3 + [b"S.5R0000\r"] * 3


@pytest.mark.parametrize("protocol", BOTH)
def test_sag_between_polls_is_kept_until_reset(protocol):
    rig = Rig(protocol)
    rig.power.last_sag = 141.5
    rig.run(3)
    assert rig.variables["input.voltage"] == rig.variables["input.voltage.maximum"] == "230.0"
    assert rig.variables["input.voltage.minimum"] == "141.5"
    assert rig.command("reset.input.minmax") == Outcome.SUCCESS
    rig.run(1)
    assert rig.variables["input.voltage.minimum"] == "230.0"


@pytest.mark.parametrize(("options", "during"), [((), "OL DISCHRG"), (("report_cal",), "OL CAL")])
def test_battery_test_shows_as_cal_only_on_request(options, during):
    rig = Rig("megatec", *options)
    rig.command("test.battery.start.quick")
    rig.run(5)
    assert (rig.status, rig.variables["ups.test.result"]) == (during, "In progress")
    rig.run(6)
    assert (rig.status, rig.variables["ups.test.result"][:15]) == ("OL", "Done and passed")
