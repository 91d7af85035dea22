import struct
from itertools import pairwise
from statistics import mean

import pytest

from nutbridge.errors import Refused
from nutbridge.nut.request import Outcome
from nutbridge.protocols.hipulse import frames
from nutbridge.simulators.hipulse import HipulseUnit
from tests.virtual import Rig, Scripted, subset

NORMAL = "00010FE1E0E1E0E1E1E0E1E1E0E2E1E0E0E0"
NO_ALARMS = "00" + "00" * 6 + "003B" + "00" * 59
MULTI = "HL3320001M"


def reply(info="", code=0, address=1):
    body = f"21{address:02X}2A{code:02X}{frames.length_field(len(info)):04X}{info}".encode()
    return b"~%s%04X\r" % (body, -sum(body) % 65536)


def floats(*values):
    return "".join(struct.pack("<f", value).hex().upper() for value in values)


def read(replies):
    replies = {0x43: reply(NORMAL), 0x44: reply(NO_ALARMS)} | replies
    table = {frames.encode(0x21, 1, request): data for request, data in replies.items()}
    return Rig("hipulse", unit=Scripted(table), baud=9600)


def test_known_good_exchange():
    assert frames.encode(0x21, 1, 0x50) == b"~21012A500000FDA4\r"
    assert HipulseUnit().receive(b"~21012A500000FDA4\r", 0) == b"~21012A000000FDA9\r"
    assert list(frames.decode(b"~21012A000000FDA9\r")) == [(0x21, 1, 0, ())]
    assert frames.length_field(18) == 0xD012


def test_both_checksums_are_verified():
    assert not list(frames.decode(b"~21012A000000FDA8\r"))
    assert not list(frames.decode(b"~21012A001000FDA8\r"))  # the frame's sum is right


def test_every_analog_field_in_the_vendors_order():
    name = b"HL3320001S\x02\x0bEmersonNetworkPower\0".hex().upper()
    variables = read(
        {
            0x51: reply(name),
            0x41: reply(
                "00" + floats(381, 382, 383, 221, 222, 223, 11, 12, 13, 432, 50.01) + "000000"
            ),
            0xE1: reply(
                "000D" + floats(381, 382, 383, 21, 22, 23, 49.9, 0.9, 224, 225, 226, 49.8, -5)
            ),
            0xE2: reply(
                "000F" + floats(0.7, 0.8, 0.9, 1.4, 1.5, 1.6, 1, 2, 3, 4, 5, 6, 30, 40, 50)
            ),
            0xE3: reply("0010" + floats(*range(1, 13), 17, 24, 21, 0.95)),
        }
    ).variables
    expected = {
        "ups.status": "OL",
        "ups.model": "HL33-2000/1S",
        "ups.mfr": "EmersonNetworkPower",
        "ups.firmware": "2.11",
        "ups.power.nominal": "200000",
        "ups.load": "40",
        "ups.realpower": "6000",
        "ups.power": "15000",
        "input.voltage": "382.0",
        "input.L3-L1.voltage": "383.0",
        "input.L2.current": "22.0",
        "input.frequency": "49.90",
        "input.powerfactor": "0.90",
        "input.bypass.L3-N.voltage": "226.0",
        "input.bypass.frequency": "49.80",
        "output.voltage": "222.0",
        "output.L1-N.voltage": "221.0",
        "output.L3.current": "13.0",
        "output.frequency": "50.01",
        "output.L1.powerfactor": "0.70",
        "output.L2.crestfactor": "1.50",
        "output.L3.realpower": "3000",
        "output.L1.power": "4000",
        "output.L2.power.percent": "40",
        "battery.voltage": "432.0",
        "battery.current": "5.0",
        "battery.charge": "100",
        "battery.runtime": "1020",
        "battery.temperature": "24.0",
        "ambient.temperature": "21.0",
        "experimental.output.L1.reactivepower": "1000",
        "experimental.system.L1.realpower": "4000",
        "experimental.system.L2.power": "8000",
        "experimental.system.L3.reactivepower": "12000",
        "experimental.battery.ageing": "0.95",
    }
    assert subset(variables, expected) == expected


def test_a_siblings_real_41h_frame():
    info = (
        "0133B35A4300005F43CDCC6043CDCC5C4300005D4300005D43000060410000C0400000B040"
        "9AD9CC439A9947420000009AD9CC43"
    )
    expected = {
        "battery.voltage": "409.7",
        "output.frequency": "49.90",
        "output.L1.current": "14.0",
    }
    assert subset(read({0x41: reply(info)}).variables, expected) == expected
    assert "output.frequency" not in read({0x41: reply(NO_ALARMS)}).variables


@pytest.mark.parametrize("blank", [" " * 8, "20" * 4, "0000C07F"])
def test_unmonitored_field_is_absent_and_shifts_nothing(blank):
    rig = read({0xE3: reply("0010" + floats(*range(13)) + blank + floats(21, 0.95))})
    expected = {"battery.temperature": None, "ambient.temperature": "21.0"}
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("count", [3, 18])
def test_more_or_fewer_fields(count):
    rig = read({0xE2: reply(f"00{count:02X}" + floats(*[0.5] * count))})
    assert rig.variables["output.L3.powerfactor"] == "0.50"
    assert ("ups.load" in rig.variables) == (count > 15)


def test_count_bytes_are_obeyed():
    alarms = "00" + "00" * 5 + "E1" + "02F0F0" + "02" + "00F0"
    rig = read({0x43: reply("000104E1E2E1E1"), 0x44: reply(alarms)})
    assert (rig.status, rig.variables["ups.alarm"]) == ("ALARM OB LB DISCHRG", "Mains fuse blown")


def test_other_addresses_and_other_frames_are_not_taken_for_the_status():
    on_battery = NORMAL.replace("E1E0E1E0", "E1E2E1E1", 1)
    zeros = reply("00" + floats(*[0] * 3, *[220] * 8) + "000000")
    rig = read({0x43: reply(on_battery, address=2) + reply(NO_ALARMS) + zeros + reply(NORMAL)})
    assert rig.status == "OL"
    assert frames.parse_alarms(next(frames.decode(zeros)).info) is None


@pytest.mark.parametrize("code", [1, 2, 3, 4, 5, 6, 0x10, 0x11, 0x13])
def test_every_return_code_has_a_message(code):
    error = read({0x43: reply(code=code)}).monitor.error
    assert f"return code {code:02X}H" in str(error)
    assert "not documented" not in str(error)
    assert isinstance(error, Refused) == (code not in (2, 3))


@pytest.mark.parametrize(
    ("switches", "alarms", "status"),
    [
        ({6: 0xE1}, {1: 3, 2: 0xF0, 5: 0xE0, 9: 0xE0, 12: 0xF0}, "OB DISCHRG"),
        ({6: 0xE1}, {6: 0xE1}, "OB LB DISCHRG"),
        ({6: 0xE1}, {6: 0x01}, "OB LB DISCHRG"),
        ({6: 0xE1}, {50: 0xF0}, "OB LB DISCHRG"),
        ({6: 0xE2}, {}, "OL DISCHRG"),
        ({6: 0xE2}, {6: 0xE1}, "OB LB DISCHRG"),
        ({1: 0x02}, {}, "OL BYPASS"),
        ({1: 0x02, 17: 0xE1}, {}, "OL"),
        ({1: 0xE9, 12: 0xE3}, {}, "OL OFF"),
        ({1: 0xE9, 12: 0xE3, 9: 0xE1}, {}, "OL BYPASS"),
        ({1: 0xE9, 15: 0xE1}, {}, "OL"),
        ({1: 0xE9, 15: 0xE1, 12: 0xE1}, {}, "OB"),
        ({4: 0xE1}, {}, "OL CHRG"),
        ({3: 0xE0}, {}, "OL DISCHRG"),
        ({}, {53: 0xF0}, "ALARM OL RB"),
        ({}, {53: 0xF1}, "ALARM OL RB"),
        ({}, {57: 0, 44: 0xF0, 24: 0x20}, "OL"),
        ({}, {57: 0xF1}, "ALARM OL"),
        ({}, {5: 0xE0}, "ALARM OL"),
        ({}, {28: 0xF0}, "ALARM OL OVER"),
        ({3: 0xE0, 6: 0xE2}, {6: 0xE1}, "OL DISCHRG"),
        ({3: 0xE0, 6: 0xE1}, {6: 0xE1}, "OL DISCHRG"),
        ({3: 0xE0, 6: 0xE1}, {6: 0xE1, 2: 0xF0}, "OB LB DISCHRG"),
        ({1: 0x02, 17: 0xE1, 6: 0xE2}, {6: 0xE1}, "OL"),
        ({1: 0x02, 17: 0xE1, 6: 0xE1}, {6: 0xE1, 2: 0xF0, 5: 0xE0}, "OB LB DISCHRG"),
        ({1: 0x02, 17: 0xE1, 5: 0xE0}, {}, "OL BYPASS"),
        ({1: 0x02, 17: 0xE1}, {23: 0xF0}, "ALARM OL BYPASS"),
        ({6: 0xE1}, {3: 0xF0}, "ALARM OB DISCHRG"),
        ({6: 0xE1}, {11: 0xF0}, "ALARM OB DISCHRG"),
        ({6: 0xE1, 8: 0xE0}, {2: 0xF0}, "ALARM OB DISCHRG"),
    ],
)
def test_status_of_a_single_unit(switches, alarms, status):
    assert Rig("hipulse", forced_switches=switches, forced_alarms=alarms).status == status


@pytest.mark.parametrize(
    ("options", "traits"), [((), {"name": MULTI}), ((), {"modules": 2}), (("parallel",), {})]
)
@pytest.mark.parametrize(
    ("switches", "alarms", "status"),
    [
        ({6: 0xE1, 12: 0xE0}, {6: 0xE1}, "OL LB DISCHRG"),
        ({6: 0xE1, 12: 0xE1}, {50: 0xF0}, "OB LB DISCHRG"),
        ({1: 0xE9, 12: 0xE0}, {}, "OL"),
        ({12: 0xE0}, {2: 0xF0}, "ALARM OL"),  # a fault of the mains that is no outage
        ({11: 0xE0, 12: 0xE0}, {2: 0xF0}, "OL"),  # switched out for service, with its input open
        ({1: 0xE9, 12: 0xE1}, {}, "OB"),
        ({1: 0xE9, 12: 0xE2}, {}, "OL BYPASS"),
        ({1: 0xE9, 12: 0xE3}, {}, "OL OFF"),
        ({11: 0xE0, 6: 0xE1, 12: 0xE3}, {2: 0xF0, 6: 0xE1}, "ALARM OL"),
        ({11: 0xE0, 6: 0xE1, 12: 0xE3}, {2: 0xF0, 5: 0xE0, 6: 0xE1}, "ALARM OB LB DISCHRG"),
    ],
)
def test_status_of_a_parallel_system_is_the_loads(options, traits, switches, alarms, status):
    rig = Rig("hipulse", *options, forced_switches=switches, forced_alarms=alarms, **traits)
    assert [words for _, words in rig.statuses] == [set(status.split())]


@pytest.mark.parametrize("item", [1, 2, 3, 4, 5, *range(9, 68)])
def test_every_alarm_has_a_text(item):
    code = {1: 0x03, 44: 0xF1, 57: 0xF1}.get(item, 0xF0)
    rig = Rig("hipulse", forced_alarms={item: code})
    shown = "experimental.ups.notice" if item in (63, 64) else "ups.alarm"
    assert rig.status == "OL LB" if item == 50 else rig.variables[shown]
    assert ("ALARM" in rig.words) == (item not in (50, 63, 64))


def test_plain_outage_never_shows_an_alarm():
    rig = Rig("hipulse")
    for phase in range(40):
        rig.power.mains = not rig.power.mains
        rig.run(2 + phase / 50)
    assert rig.ever("OB")
    assert not rig.ever("ALARM")


@pytest.mark.parametrize(
    ("refused", "gone"), [(0xE2, "ups.load"), (0xE3, "battery.runtime"), (0x41, "battery.voltage")]
)
def test_refused_frame_removes_only_its_own_variables(refused, gone, logged):
    rig = Rig("hipulse")
    rig.unit.refused.add(refused)
    rig.run(30)
    assert gone not in rig.variables
    assert (rig.status, rig.fresh, rig.variables["input.voltage"]) == ("OL", True, "398.4")
    assert sum(f"no {refused:02X}H frame" in message for message in logged()) == 1
    rig.unit.refused.clear()
    rig.run(5)
    assert gone in rig.variables


@pytest.mark.parametrize(
    ("options", "traits"),
    [((), {}), ((), {"slave": True}), (("version=10",), {"slave": True})],
)
def test_version_is_learnt_or_given(options, traits):
    rig = Rig("hipulse", "address=7", *options, version=0x10, address=7, **traits)
    assert (rig.status, rig.variables["experimental.protocol.version"]) == ("OL", "10")


def test_freshness_at_9600_baud_in_simulated_time():
    rig = Rig("hipulse")
    delays = {"OB": [], "LB": []}
    for phase in range(40):
        for word, change in (("OB", {"mains": False}), ("LB", {"charge": 15})):
            moment = rig.clock.now() + 3 + phase * 0.021
            rig.change_at(moment, **change)
            rig.run_until(lambda word=word: word in rig.words)
            delays[word].append(
                next(t for t, w in rig.statuses if t > moment and word in w) - moment
            )
        rig.power.mains, rig.power.charge = True, 100
        rig.run(3)
    assert mean(delays["OB"]) < 0.7
    assert max(delays["LB"]) < 1.2
    for request in (b"41", b"E1", b"E2", b"E3"):
        times = [when for when, data in rig.link.sent if data[7:9] == request]
        assert max(later - earlier for earlier, later in pairwise(times[1:])) < 5


@pytest.mark.parametrize("lost", range(12))
def test_one_lost_reply_at_the_start_does_not_make_a_parallel_unit_single(lost):
    rig = Rig("hipulse", modules=2, start=False)
    rig.faults.planned.extend([None] * lost + ["lose"])
    rig.run(3)
    rig.power.rectifier, rig.power.charge = False, 10
    rig.run(10)
    assert rig.variables["experimental.parallel.addresses"] == "1,2"
    assert (rig.status, rig.ever("OB")) == ("ALARM OL LB DISCHRG", False)


def test_survey_is_repeated_until_it_is_whole_and_again_before_a_halt():
    rig = Rig("hipulse", modules=2, unanswered={0xDB})
    rig.unit.unanswered.clear()
    rig.run(10)
    assert rig.variables["experimental.parallel.addresses"] == "1,2"
    rig = Rig("hipulse")
    rig.unit.modules = 2  # added while the driver runs
    rig.power.rectifier, rig.power.charge = False, 10
    rig.run(10)
    assert not rig.ever("OB", "LB")


@pytest.mark.parametrize("how", ["unanswered", "refused"])
@pytest.mark.parametrize("silent_before", [0, 100])
def test_outage_without_44h_is_seen_and_then_stale(how, silent_before):
    rig = Rig("hipulse")
    getattr(rig.unit, how).add(0x44)
    rig.run(silent_before)
    assert rig.fresh
    rig.power.mains = False
    rig.run_until(lambda: "OB" in rig.words)
    assert 7 < rig.run_until(lambda: not rig.fresh) < 14
    rig.run(30)
    assert not rig.fresh
    getattr(rig.unit, how).clear()
    assert rig.run_until(lambda: rig.fresh) < 5


def test_brownout_without_44h_counts_as_an_outage():
    rig = Rig("hipulse", refused={0x44})
    rig.power.brownout = True
    rig.run(3)
    assert rig.status == "OB DISCHRG"


@pytest.mark.parametrize("alarms", [{6: 0xF0}, {6: 0xE2}, {56: 0xF0}, {57: 0xF1}])
def test_no_battery_has_no_charge(alarms):
    assert "battery.charge" not in Rig("hipulse", forced_alarms=alarms).variables


def test_no_command_is_offered_or_sent():
    rig = Rig("hipulse")
    assert not rig.commands
    assert rig.kill_power() == Outcome.INVALID
    assert "POWEROFF_WAIT" in rig.request("QUERY", "plan")[0][2]
    asked = {data[7:9] for data in rig.sent_since(0)}
    assert asked == {b"41", b"43", b"44", b"4F", b"51", b"DB", b"E1", b"E2", b"E3"}
