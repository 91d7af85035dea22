"""The Q family beyond Megatec and text QS. Literal replies are those that owners have posted."""

from functools import partial

import pytest

from nutbridge.nut.request import Outcome
from tests.protocols.test_megatec import GOOD
from tests.virtual import Rig, once_each, scripted, subset

WIDE = b"(012.0 012.0 011.9 038 50.0 07.81 25.3 00001001\r"
QGS = b"(219.5 59.9 220.4 60.0 002.8 007 361.8 361.8 272.9 ---.- 022.9 100000000010\r"
ORION = {
    "QGS": b"(122.4 60.0 122.2 60.0 000.0 000 169.0 169.2 082.1 ---.- 016.5 100010000001\r",
    "QPI": b"(PI01\r",
    "QBV": b"(082.0 06 01 091 342\r",
    "QMD": b"(###########3000 ###3000 80 1/1 120 120 06 12.0\r",
    "QRI": b"(120.0 025 072.0 60.0\r",
    "QVFW": b"(VERFW:01213.00\r",
    "QFS": b"(02 120.3 59.9 002.7 60.0 020 004.8 249.6 249.6 082.1 020.7 00001000\r",
    "QID": b"(00000000000000\r",
    "QMF": b"(NAK\r",
}
BEST = b"FOR,750,120,120,20.0,27.6\r"
NAMES = (
    "ups.status",
    "input.voltage",
    "output.voltage",
    "ups.load",
    "output.frequency",
    "battery.voltage",
)


def with_flags(flags):
    return QGS[:-13] + flags + b"\r"


@pytest.mark.parametrize(
    ("reply", "values", "ratings"),
    [
        (
            "23 6d01 20 6c 20 6d01 20 6c 20 04 20 602803 20 12c000 20 e9 20 3c 20 09 20 22 0d",
            "OL 230.8 230.8 4 50.0 27.41",
            ("PM-T", "50", "24.0", "220"),
        ),
        (
            "23 7501 20 6c 20 0001 20 6c 20 00 20 600b 20 12c000 20 e6 20 1e 20 0b 20 03 0d",
            "OL 247.8 0.0 0 50.0 13.53",
            ("PM-T", "50", "12.0", "230"),
        ),
        (
            "23 6c01 20 35 20 6c01 20 35 20 03 20 519a 20 280212d0 20 e6 20 1e 20 09 0d",
            "OL 112.2 112.2 3 59.8 13.53",
            ("PM-P", None, None, None),
        ),
        (
            "23 0600 20 68 20 7001 20 69 20 0c 20 61a8 20 280212d0 20 d5 20 1e 20 89 0d",
            "OB 12.2 230.6 12 50.0 12.53",
            ("PM-P", None, None, None),
        ),
        (  # made up: 28 as data, 28 01 as a voltage, 28 28 as one 28, and no period
            "23 2801 20 ff 20 2801 20 ff 20 2828 20 0000 20 12c000 20 e6 20 1e 20 28 20 e7 0d",
            "OL 200.0 200.0 40 0.0 13.53",
            ("PM-T", "60", "48.0", None),
        ),
    ],
)
def test_binary_qs(reply, values, ratings):
    variables = scripted("voltronic-qs-hex", {"QS": bytes.fromhex(reply)}).variables
    assert [variables[name] for name in NAMES] == values.split()
    rated = ("output.frequency.nominal", "battery.voltage.nominal", "output.voltage.nominal")
    assert tuple(map(variables.get, ("ups.firmware.aux", *rated))) == ratings


@pytest.mark.parametrize("load", [10, 13, 17, 19, 32, 35, 40])
def test_binary_simulator_escapes_what_the_driver_unescapes(load):
    rig = Rig("voltronic-qs-hex")
    rig.power.load = load
    rig.run(2)
    assert rig.variables["ups.load"] == str(load)


def test_only_dialect_t_offers_a_test():
    offered = [Rig("voltronic-qs-hex", model=each).commands for each in "TP"]
    assert offered[0] - offered[1] == {"test.battery.start.quick"}


@pytest.mark.parametrize(
    ("protocol", "replies", "expected"),
    [
        (
            "voltronic",
            ORION,
            {
                "ups.status": "OL BYPASS",
                "ups.alarm": None,
                "battery.charge": "91",
                "battery.runtime": "20520",
                "experimental.battery.charge.source": None,
                "battery.voltage": "82.10",
                "battery.voltage.nominal": "72.0",
                "ups.model": "3000",
                "ups.power.nominal": "3000",
                "ups.realpower.nominal": "2400",
                "ups.firmware": "01213.00",
                "ups.temperature": "16.5",
                "ups.mfr": None,
                "device.serial": None,
                "output.current.nominal": "25.0",
                "experimental.bus.negative.voltage": "169.2",
                "experimental.battery.negative.voltage": None,
                "ups.beeper.status": "enabled",
            },
        ),
        (
            "voltronic",
            {"QGS": QGS, "QBV": b"(041.0 03 01 100 00037\r"},
            {
                "ups.status": "OL",
                "battery.runtime": "2220",
                "output.current": "2.8",
                "input.frequency": "59.9",
            },
        ),
        ("voltronic", {"QGS": QGS, "QBV": b"(026.5 02 01 068 255\r"}, {"battery.charge": "68"}),
        ("voltronic", ORION | {"QMOD": b"(E\r"}, {"ups.status": "OL"}),
        ("voltronic", ORION | {"QPI": b"(PI08\r"}, {"ups.status": "OL"}),
        ("voltronic", {"QGS": QGS, "QMOD": b"(S\r"}, {"experimental.ups.mode": "standby"}),
        ("voltronic", {"QGS": QGS, "QMOD": b"(B\r"}, {"ups.status": "OB"}),
        (
            "voltronic",
            {"QGS": QGS, "QWS": b"(00000001" + b"0" * 56 + b"\r"},
            {"ups.status": "OL LB"},
        ),
        (
            "voltronic",
            {"QGS": QGS, "QWS": b"(1" + b"0" * 63 + b"\r"},
            {"ups.alarm": "Battery disconnected"},
        ),
        ("voltronic", {"QGS": with_flags(b"--11--000-1-")}, {"ups.status": "OB LB"}),
        ("voltronic", {"QGS": with_flags(b"10-100000010")}, {"ups.status": None}),
        ("voltronic", {"QGS": with_flags(b"101100010010")}, {"ups.status": "OL DISCHRG"}),
        (
            "voltronic",
            ORION | {"QGS": with_flags(b"100001000110")},
            {"ups.alarm": "UPS fault; Fault 2: DC bus", "ups.beeper.status": "disabled"},
        ),
        (
            "voltronic",
            {"QGS": QGS.replace(b"220.4 60.0 002.8 007", b"000.0 00.0 000.0 000")},
            {"ups.status": "OL OFF"},
        ),
        (
            "bestups",
            {"Q1": GOOD, "ID": BEST, "RT": b"025\r"},
            {
                "ups.model": "Fortress",
                "ups.power.nominal": "750",
                "input.voltage.nominal": "120",
                "battery.voltage.low": "20.0",
                "battery.voltage.high": "27.6",
                "battery.runtime": "1500",
                "ups.beeper.status": None,
            },
        ),
        (
            "hunnox",
            {"Q1": GOOD, "BL": b"BL100\r"},
            {"battery.charge": "100", "ups.delay.shutdown": "60", "ups.delay.start": "0"},
        ),
        ("hunnox", {"Q1": GOOD}, {"experimental.battery.charge.source": "estimate"}),
        ("megatec", {"Q1": WIDE}, {"ups.status": "OL", "battery.voltage": "7.81"}),
        ("megatec", {"Q1": GOOD[:-1] + b"\x00\r"}, {"ups.status": "OL"}),
        ("megatec", {"Q1": GOOD[:-1] + b" 042\r"}, {"ups.status": "OL"}),
        (
            "megatec",
            {"Q1": b"(0.0 0.0 230.0 7 0.0 12.1 -- 110010011\r"},
            {"ups.status": "OB LB", "ups.load": "7"},
        ),
        (
            "megatec",
            {"Q1": GOOD.replace(b"27.0", b"2.25"), "F": b"#220.0 090 271.1 50.0\r"},
            {"battery.voltage": "270.00"},
        ),
        (
            "megatec",
            {"Q1": GOOD, "F": b"#220.0 09 024.00 50.0\r"},
            {"battery.voltage.nominal": "24.0"},
        ),
        (
            "megatec",
            {"Q1": GOOD, "I": b"#222222222222222222222222222R1.4.016\r"},
            {"ups.mfr": None, "ups.model": None, "ups.firmware": "R1.4.016"},
        ),
        ("megatec", {"Q1": GOOD, "I": b"#                2000VA"}, {"ups.model": "2000VA"}),
        ("megatec", {"Q1": GOOD, "I": b"#   .   .  12.00   . \r"}, {"ups.mfr": None}),
    ],
)
def test_replies(protocol, replies, expected):
    rig = scripted(protocol, replies)
    rig.run(3)
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize(
    ("model", "bit", "status"), [("FOR", 1, "OL BYPASS"), ("PRO", 1, "OL"), ("PR2", 0, "OL BYPASS")]
)
def test_bit_5_of_a_patriot_pro_is_inverted(model, bit, status):
    replies = {"Q1": GOOD[:-9] + b"00%d00000\r" % bit, "ID": model.encode() + BEST[3:]}
    rig = scripted("bestups", replies)
    assert (rig.status, rig.ever("BYPASS")) == (status, "BYPASS" in status)


@pytest.mark.parametrize(
    "good",
    [
        b"(000.0 012.0 011.9 038 50.0 07.81 25.3 10001001\r",
        b"(000.0 230.0 230.0 034 50.0 24.9 25.0 100010011\r",
        b"(230.0 230.0 230.0 034 50.0 24.9 25.0 01001001 1\r",
    ],
)
def test_learnt_layout_is_held_against_a_lost_or_extra_byte(good):
    for at in range(1, len(good) - 1):
        for bad in (good[:at] + good[at + 1 :], good[:at] + b"1" + good[at:]):
            rig = scripted("q1", {"Q1": [good, good, good, bad, good, bad, good]})
            before, changes = dict(rig.variables), []
            rig.monitor.on_change = partial(changes.append, "changed")
            for _ in range(2):
                rig.monitor.poll_fully()
            assert (rig.variables, changes) == (before, []), bad


def test_unit_whose_widths_change_in_an_outage_is_learnt_again():
    rig = scripted("q1", {"Q1": GOOD})
    rig.unit.replies[b"Q1\r"] = b"(0.0 230.0 230.0 034 0.0 24.9 25.0 10001001\r"
    assert rig.run_until(lambda: rig.status == "OB") < 1.5


def test_one_corrupt_charge_crosses_no_threshold():
    good, bad = b"(082.0 06 01 091 342\r", b"(082.0 06 01 001 342\r"
    replies = {"QGS": with_flags(b"101000000010"), "QBV": [good, good, bad, good]}
    rig = scripted("voltronic", replies, "ignorelb", "override.battery.charge.low=30")
    rig.run(30)
    assert (rig.ever("LB"), rig.variables["battery.charge"]) == (False, "91")


@pytest.mark.parametrize(
    ("protocol", "options", "command", "wire"),
    [
        ("voltronic", (), "shutdown.return", "S.5R0003"),
        ("voltronic", ("ondelay=0", "offdelay=5940"), "shutdown.return", "S99"),
        ("voltronic", (), "shutdown.stayoff", "S.5R0000"),
        ("voltronic", (), "shutdown.default", "CS S.5R0003"),
        ("voltronic", (), "shutdown.stop", "CS"),
        ("voltronic", (), "load.off", "SOFF"),
        ("voltronic", (), "load.on", "SON"),
        ("voltronic", (), "test.battery.start.quick", "T"),
        ("voltronic", (), "test.battery.start", "T01"),
        ("voltronic", (), "test.battery.start.low", "TL"),
        ("voltronic", (), "test.battery.stop", "CT"),
        ("voltronic", (), "beeper.enable", "BZON"),
        ("voltronic", (), "beeper.disable", "BZOFF"),
        ("voltronic", (), "beeper.toggle", "BZOFF"),
        ("voltronic-qs-hex", ("ondelay=0", "offdelay=540"), "shutdown.return", "S09R0001"),
        ("bestups", ("ondelay=0", "offdelay=5940"), "shutdown.return", "S99R0001"),
        ("hunnox", (), "shutdown.return", "S01"),
        *(
            (each, (), "shutdown.default", "C S.5R0003")
            for each in ("mecer", "zinto", "megatec-old", "ablerex")
        ),
    ],
)
def test_command_bytes(protocol, options, command, wire):
    rig = Rig(protocol.replace("megatec-", "megatec/"), *options, f"protocol={protocol}")
    assert (rig.command(command), once_each(rig.unit.taken)) == (Outcome.SUCCESS, wire.split())


def test_voltronic_unit_stays_megatec_when_the_section_says_so():
    rig = Rig("voltronic", "protocol=megatec")
    assert (rig.status, set(rig.sent_since(0))) == ("OL", {b"Q1\r", b"F\r", b"I\r"})


def test_voltronic_eco_is_never_a_bypass():
    rig = Rig("voltronic")
    rig.power.bypass = "eco"
    rig.run(10)
    assert rig.variables["experimental.ups.mode.buzzwords"] == "vendor:default:ECO"
    assert not rig.ever("BYPASS")
