"""Each situation live, and every combination of the bits that bear on the status."""

from itertools import product

import pytest

from nutbridge.config.settings import Settings
from nutbridge.protocols.hipulse import conditions as hipulse
from nutbridge.protocols.reading import Reading
from nutbridge.protocols.sentry.frames import Message
from nutbridge.protocols.sentry.meaning import to_reading
from nutbridge.state.interpreter import Interpreter
from nutbridge.state.mapping import load_mapping
from tests.protocols.test_sentry import frame
from tests.protocols.test_sentry import read as read_sentry
from tests.virtual import ALL_PROTOCOLS, PROTOCOLS, Rig, scripted

LARGE = ("sentry", "hipulse")
THRESHOLD = ("ignorelb", "override.battery.charge.low=99")
SETTINGS = Settings()


def is_critical(protocol, reading):
    interpreter = Interpreter(SETTINGS, load_mapping(protocol), trust_one_reading=True)
    words = set(interpreter.variables(reading, 0)["ups.status"].split())
    assert len(words & {"OL", "OB"}) == 1
    return words >= {"OB", "LB"}


@pytest.mark.parametrize(
    ("protocols", "changes", "charged", "low"),
    [
        (PROTOCOLS, {"mains": False}, "OB", "OB LB"),
        (["megatec", *LARGE], {"rectifier": False}, "ALARM OB", "ALARM OB LB"),
        (LARGE, {"brownout": True}, "ALARM OL", "ALARM OB LB"),
        (["megatec", *LARGE], {"bypass": "static"}, "OL BYPASS", "OL BYPASS"),
        (LARGE, {"bypass": "static", "mains": False}, "OB", "OB LB"),
        (LARGE, {"bypass": "eco"}, "OL", "OL"),
        (LARGE, {"bypass": "eco", "mains": False}, "OB", "OB LB"),
        (["megatec", *LARGE], {"bypass": "manual"}, "OL BYPASS", "OL BYPASS"),
        (LARGE, {"bypass": "static", "rectifier": False}, "ALARM OL BYPASS", "ALARM OL BYPASS"),
    ],
)
def test_situation_begins_and_the_battery_goes_low(protocols, changes, charged, low):
    for protocol in protocols:
        rig = Rig(protocol)
        for change, status in ((changes, charged), ({"charge": 10}, low)):
            vars(rig.power).update(change)
            rig.run(5)
            assert rig.words - {"CHRG", "DISCHRG"} == set(status.split()), protocol
        assert rig.ever("OB", "LB") == ("OB" in low)


@pytest.mark.parametrize(
    ("protocol", "traits"), [("sentry", {"parallel": True}), ("hipulse", {"modules": 2})]
)
def test_module_switched_out_of_its_system(protocol, traits):
    rig = Rig(protocol, **traits)
    rig.power.isolated, rig.power.charge = True, 10
    rig.run(5)
    assert (rig.status, rig.ever("OB")) == ("ALARM OL", False)
    assert "which it cannot see" in rig.variables["ups.alarm"]
    rig.power.mains = False
    rig.run(5)
    assert rig.words >= {"OB", "LB"}


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
@pytest.mark.parametrize("options", [(), THRESHOLD])
def test_test_halts_nobody_until_the_mains_fails(protocol, options):
    rig = Rig(protocol, *options)
    rig.run(2)
    rig.power.hold_test()
    rig.run(2)
    rig.power.charge = 10
    rig.run(5)
    assert (rig.status, rig.ever("OB")) == ("OL DISCHRG", False)
    rig.power.stop_test = lambda: None  # the test bit is stuck
    rig.power.mains = False
    assert rig.run_until(lambda: "OB" in rig.words) < 1.5
    assert rig.run_until(lambda: "LB" in rig.words) < 4


def test_cal_is_what_the_ups_says_and_never_hides_an_outage():
    rig = Rig("voltronic-qs", "report_cal", *THRESHOLD)
    rig.power.hold_test()
    rig.run(5)
    assert rig.status == "OB CAL"
    rig.power.stop_test, rig.power.mains, rig.power.charge = lambda: None, False, 10
    rig.run(5)
    assert rig.status == "OB LB"


@pytest.mark.long
@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs"])
@pytest.mark.parametrize("seen_mains", [False, True])
@pytest.mark.parametrize("volts", [0, 12, 115, 170, 230, 285])
def test_every_q1_status(protocol, seen_mains, volts):
    query = "Q1" if protocol == "megatec" else "QS"
    before = [b"(231.0 231.0 230.0 034 50.0 27.0 25.0 00001001\r"] * 3 * seen_mains
    for bits in range(256):
        reply = f"({volts:05.1f} 000.0 230.0 034 50.0 21.0 25.0 {bits:08b}\r".encode()
        rig = scripted(protocol, {query: [*before, reply]}, "norating", "novendor")
        rig.run(2)
        on_inverter, low, testing = bits & 0x80, bits & 0x40, bits & 0x04
        safe = volts == 230 and (testing or not on_inverter)
        if safe or not low:
            assert not rig.ever("OB", "LB"), reply
        elif on_inverter or (testing and volts < 50):
            assert rig.words >= {"OB", "LB"}, reply


def test_mains_of_the_wrong_frequency_is_no_test():
    rig = scripted("q1", {"Q1": b"(230.0 230.0 230.0 034 38.0 21.0 25.0 11001101\r"})
    assert rig.status == "OB LB"


SENTRY_BITS = [
    "23.7",
    "24.2",
    "27.2",
    "31.1",
    "31.2",
    "31.3",
    "31.4",
    "31.5",
    "32.5",
    "33.6",
    "34.2",
    "47.0",
    "2.1",
]


@pytest.mark.long
@pytest.mark.parametrize(("draining_for", "bypass_volts"), [(0, 0), (0, 230), (60, 0), (60, 230)])
def test_every_sentry_status(draining_for, bypass_volts):
    plain = frame({45: "4100", 51: f"{bypass_volts:02x}00" * 3})
    for states in product([False, True], repeat=len(SENTRY_BITS)):
        on = {name for name, state in zip(SENTRY_BITS, states, strict=True) if state}
        raw = bytearray(plain)
        for name in on:
            raw[int(name[:-2])] |= 1 << int(name[-1])
        critical = is_critical("sentry", to_reading(Message(bytes(raw)), SETTINGS, draining_for))

        parallel, draining = "2.1" in on, "47.0" in on
        swmb = "31.1" in on and "27.2" not in on
        line_good = bypass_volts and "31.2" not in on
        rectifier_good = not on & {"31.3", "31.5", "32.5"}
        safe = (
            "23.7" in on
            or (swmb and not parallel)
            or (line_good and (swmb or on & {"24.2", "33.6"}))
            or (parallel and "34.2" in on and bypass_volts)
            or (rectifier_good and draining_for == 0)
            or ("31.3" not in on and not draining)
        )
        assert critical == ("31.4" in on and not safe), on


@pytest.mark.long
@pytest.mark.parametrize("parallel", [False, True])
def test_every_hipulse_status(parallel):
    choices = {
        "supply": ("inverter", "bypass", "none"),
        "source": ("mains", "battery", "joint", "none"),
        "system_supply": ("mains", "battery", "bypass", "none", None),
        "self_test": ("running", "idle"),
        "maintenance_breaker": ("open", "closed"),
        "output_breaker": ("open", "closed"),
        "eco": ("on", "off"),
    }
    codes = {2: (0, 0xF0), 3: (0, 0xF0), 5: (0, 0xE0), 6: (0, 0xE1), 50: (0, 0xF0)}
    for each in product(*choices.values(), *codes.values()):
        states = dict(zip(choices, each[:7], strict=True))
        alarms = dict(zip(codes, each[7:], strict=True))
        critical = is_critical("hipulse", Reading({}, hipulse.flags(states, alarms, parallel)))
        supply, source, system, test, maintenance, output, _ = each[:7]
        feeds = supply != "none" and output == "closed"
        sees_system = system not in (None, "none") and (parallel or not feeds)
        on_bypass = system == "bypass" if sees_system else feeds and supply == "bypass"
        if (
            maintenance == "closed"
            or (on_bypass and not alarms[5])
            or (test == "running" and not alarms[2] and not alarms[3])
            or (sees_system and system == "mains" and not alarms[50])
            or (feeds and source == "mains" and not sees_system)
            or not (alarms[6] or alarms[50])
        ):
            assert not critical, each
        elif system == "battery" if sees_system else feeds and source in ("battery", "joint"):
            assert critical, each


@pytest.mark.parametrize(
    ("flags", "changes", "status"),
    [
        ('byte33_bit1 = { status = "OB", alarm = 0 }', {33: "02"}, "OB"),
        ('byte31_bit1 = { status = "OB" }', {31: "02"}, "OB"),
        ('byte19_bit7 = { status = "LB" }', {19: "80", 31: "08"}, "OB LB"),
        ('byte19_bit7 = { status = "LB" }', {19: "80", 31: "02"}, "OL LB BYPASS"),
        ('byte19_bit7 = { status = "RB" }', {19: "80"}, "OL RB"),
        ('byte32_bit1 = { status = "" }', {32: "02"}, "OL"),
        ('byte31_bit4 = { status = "" }\nbyte19_bit7 = { status = "LB" }', {31: "18"}, "OB"),
        ("byte34_bit5 = { alarm = 3 }", {34: "20"}, "ALARM OL"),
        # A copy of a built-in line changes nothing, so the situation still decides.
        ('byte31_bit3 = { status = "OB" }', {31: "1a", 23: "80"}, "OL BYPASS"),
    ],
)
def test_status_set_by_a_users_mapping_keeps_its_effect(tmp_path, flags, changes, status):
    (tmp_path / "mine.toml").write_text(f"format = 1\n[flags]\n{flags}\n")
    assert read_sentry(frame(changes), f"mapping={tmp_path}/mine.toml").status == status
