"""What a Q-family unit tells beside its status bits, with the replies that owners have posted."""

import pytest

from nutbridge.state.mapping import load_mapping
from tests.protocols.test_megatec import GOOD
from tests.virtual import Rig, scripted, subset
from tests.virtual_usb import UsbRig

QI = b"(099 02920 50.1 000.0 169 279 0 0000010000102000\r"
Q6 = (
    b"(227.0 225.6 230.0 50.0 229.9 000.0 000.0 49.9 007 000 000 327.8 000.0 23.0 06932 100 32 "
    b"00000000 00000000 11\r"
)
ONLINE = b"(215.0 195.0 230.0 014 49.0 22.7 30.0 00000000\r"
ESTIMATED = "experimental.battery.charge.source"
WITH_FIGURES = [("voltronic-qs", {"model": "H"}), ("megatec", {"answers_q6": True}), ("q6", {})]


def qgs(output=b"230.0 50.0 004.5 035", mains=b"0", bypass=b"0", fault=b"0"):
    fields = (b"000.0" if mains == b"1" else b"230.0", output, mains, bypass, fault)
    return b"(%s 50.0 %s 361.8 361.6 054.0 ---.- 031.0 10%s0%s%s000001\r" % fields


def test_posted_qi():
    rig = scripted("voltronic-qs", {"QS": GOOD, "M": b"H\r", "QI": QI})
    expected = {
        "battery.charge": "99",
        "battery.runtime": "2920",
        "input.frequency": "50.1",
        "output.current": "0.0",
        "input.transfer.low": "169",
        "input.transfer.high": "279",
        ESTIMATED: None,
    }
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("protocol", ["q6", "Q6", "megatec", "auto"])
def test_posted_q6(protocol):
    rig = scripted(protocol, {"Q1": ONLINE, "Q6": Q6})
    rig.run(2)
    expected = {"battery.charge": "100", "battery.runtime": "6932", "output.frequency": "49.9"}
    assert subset(rig.variables, expected) == expected


@pytest.mark.parametrize("figures", [b"(000 00000", b"(000 00001"])
def test_charge_of_zero_halts_nobody(figures):
    replies = {"QS": GOOD.replace(b" 0000", b" 1000"), "M": b"H\r", "QI": figures + QI[10:]}
    rig = scripted("voltronic-qs", replies, "halt_below_charge=20", "halt_below_runtime=60")
    rig.run(30)
    assert (rig.status, rig.ever("LB")) == ("OB", False)


@pytest.mark.parametrize(("protocol", "traits"), WITH_FIGURES)
@pytest.mark.parametrize("contact_is_lost", [False, True])
def test_own_charge_brings_the_halt(protocol, traits, contact_is_lost):
    rig = Rig(protocol, "halt_below_charge=60", **traits)
    rig.run(5)
    rig.power.mains, rig.power.runtime = False, 1e5
    rig.run(5)
    rig.faults.silent = contact_is_lost
    rig.run(8)
    rig.faults.silent, rig.power.charge = False, 55
    assert rig.run_until(lambda: "LB" in rig.words) < 22
    assert (rig.variables["battery.charge"], ESTIMATED in rig.variables) == ("55", False)


@pytest.mark.parametrize(("protocol", "status"), [("megatec", "Q1"), ("voltronic-qs", "QS")])
@pytest.mark.parametrize("answer", [None, b"", b"NAK\r"], ids=["echo", "silence", "refusal"])
@pytest.mark.parametrize("on_mains_for", [0, 2, 100])
def test_unit_that_lacks_them_loses_no_time_in_an_outage(protocol, status, answer, on_mains_for):
    replies = {query: answer or query.encode() + b"\r" for query in ("QI", "Q6") if answer != b""}
    rig = scripted(protocol, replies | {status: ONLINE}, "pollinterval=2", start=False)
    rig.run(on_mains_for)
    rig.unit.replies[f"{status}\r".encode()] = ONLINE.replace(b" 00000000", b" 10000000")
    rig.run_until(lambda: "OB" in rig.words)
    began = rig.clock.now()
    for silent, seconds in ((False, 30), (True, 10), (False, 30)):
        rig.faults.silent = silent
        rig.run(seconds)
    assert not {b"QI\r", b"Q6\r"} & set(rig.sent_since(began))
    assert sum(each in (b"QI\r", b"Q6\r") for each in rig.sent_since(0)) <= 4


def test_detection_in_an_outage_does_not_wait_for_q6():
    rig = scripted("auto", {"Q1": ONLINE.replace(b" 00000000", b" 10000000")})
    rig.run(30)
    assert (rig.status, b"Q6\r" in rig.sent_since(0)) == ("OB", False)


def test_owner_of_a_megatec_section_hears_of_q6_once(logged):
    for protocol in ("megatec", "q6"):
        Rig(protocol, answers_q6=True).run(70)
    assert sum("protocol = q6" in each for each in logged()) == 1


def test_q6_is_detected_behind_a_bridge():
    assert UsbRig("cypress", protocol="q6").monitor.device.settings.protocol == "q6"


@pytest.mark.parametrize(("mains", "misses", "seconds"), [(b"1", 3, 30), (b"0", 4, 560)])
def test_unit_that_is_known_to_have_q6_is_asked_again(mains, misses, seconds):
    status = ONLINE.replace(b" 00000000", b" %s0000000" % mains)
    rig = scripted("q6", {"Q1": status, "Q6": [*[b""] * misses, Q6]}, "novendor", "pollinterval=2")
    rig.run(seconds)
    assert rig.variables["battery.runtime"] == "6932"


def test_estimate_is_not_held_back_for_figures_that_a_unit_may_lack():
    rig = Rig("megatec", start=False)
    rig.power.mains = False
    rig.monitor.poll_fully()
    assert ESTIMATED in rig.variables


@pytest.mark.parametrize("make", [Rig, lambda p, *o, **t: UsbRig("cypress", *o, protocol=p, **t)])
@pytest.mark.parametrize("model", ["V", "H"])
def test_unit_that_answers_both_qs_and_q1_is_what_m_says(make, model):
    rig = make("voltronic-qs", "protocol=auto", "ondelay=0", answers_q1=True, model=model)
    assert rig.monitor.device.settings.protocol == "voltronic-qs"
    rig.kill_power()
    assert rig.unit.taken == ["C", "S.5R0001"]


def test_m_is_asked_again_if_it_is_lost_and_despite_novendor():
    rig = scripted("auto", {"Q1": GOOD, "QS": GOOD, "M": [b"", b"V\r"]}, "novendor")
    assert rig.monitor.device.settings.protocol == "voltronic-qs"


@pytest.mark.parametrize("replies", [{"M": b"V\r"}, {"M": b"1\r", "QS": GOOD}, {"QS": GOOD}])
def test_megatec_stays_so_unless_m_and_qs_both_say_otherwise(replies):
    assert scripted("auto", replies | {"Q1": GOOD}).monitor.device.settings.protocol == "megatec"


@pytest.mark.parametrize(
    ("mode", "status", "expected"),
    [
        (b"S", qgs(b"001.6 00.0 000.0 000"), "OL OFF"),
        (b"S", qgs(b"001.6 50.0 000.0 001"), "OL OFF"),
        (b"L", qgs(b"001.6 00.0 000.0 000"), "OL OFF"),
        (b"S", qgs(), "OL"),  # the load has power, whatever the mode is called
        (b"L", qgs(b"001.6 50.0 004.5 035"), "OL"),
        (b"Y", qgs(), "OL BYPASS"),
        (b"Y", qgs(b"000.0 00.0 000.0 000", bypass=b"1"), "OL BYPASS"),
        (b"Y", qgs(mains=b"1"), "OB"),
        (b"E", qgs(bypass=b"1"), "OL"),
        (b"F", qgs(), "ALARM OL"),
        (b"F", qgs(b"000.0 50.0 000.0 000"), "ALARM OL OFF"),
    ],
)
def test_modes(mode, status, expected):
    assert scripted("voltronic", {"QGS": status, "QMOD": b"(%s\r" % mode}).status == expected


@pytest.mark.parametrize(("mode", "flag"), [(b"Y", "bypass"), (b"F", "fault")])
def test_mode_that_lags_behind_its_flag_does_not_bring_it_back(mode, flag):
    rig = scripted("voltronic", {"QGS": qgs(**{flag: b"1"}), "QMOD": b"(%s\r" % mode})
    rig.unit.replies[b"QGS\r"] = qgs()
    rig.run(6)
    assert rig.status == "OL"


def test_data_stays_fresh_through_a_slow_units_first_round():
    rig = Rig("voltronic", start=False)
    rig.unit.turnaround = 0.3
    freshness = [rig.fresh for _ in rig.monitor.poll()]
    assert (rig.clock.now() - 1000 > 12, all(freshness)) == (True, True)


def test_mode_that_lags_behind_a_test_does_not_prolong_it():
    rig = Rig("voltronic", figures_lag=5)
    rig.power.start_test(10)
    rig.run(9)
    rig.power.rectifier = False
    assert rig.run_until(lambda: "OB" in rig.words) < 8


@pytest.mark.parametrize(("protocol", "code"), [(b"01", b"43"), (b"31", b"07")])
@pytest.mark.parametrize("flag", [b"0", b"1"])
def test_overload_fault(protocol, code, flag):
    fault = b"(%s 230.0 50.0 230.0 50.0 120 004.8 361.8 361.6 081.0 031.0 00001000\r" % code
    replies = {"QGS": qgs(fault=flag), "QMOD": b"(F\r", "QFS": fault, "QPI": b"(PI%s\r" % protocol}
    rig = scripted("voltronic", replies)
    assert (rig.status, "overload" in rig.variables["ups.alarm"]) == ("ALARM OL OVER", True)


def test_only_the_warnings_that_nut_does_not_know_go_by_their_number():
    flags = load_mapping("voltronic").flags
    unnamed = [n for n in range(64) if flags[f"warning{n}"].text == f"Warning {n}"]
    assert unnamed == [58, 59, 60, 62, 63]
    assert Rig("voltronic", warning=21).variables["ups.alarm"] == "Negative PFC fault on L2"
    notice = Rig("voltronic", warning=47).variables["experimental.ups.notice"]
    assert notice == "Parallel units differ in lowest input frequency"


@pytest.mark.parametrize(
    ("switches", "restarts"),
    [(b"(EpbrahczDovegfjlm\r", "yes"), (b"(EpashcjDbroegfl\r", "no"), (b"(EpaDb\r", None)],
)
def test_further_variables_of_a_qgs_unit(switches, restarts):
    replies = {
        "QGS": qgs(),
        "QPI": b"(PI01\r",
        "QBV": b"(082.0 06 02 091 342\r",
        "QMD": b"(###########3000 ###3000 80 1/1 120 120 06 12.0\r",
        "QRI": b"(120.0 025 072.0 60.0\r",
        "QHE": b"(242 218\r",
        "QFLAG": switches,
    }
    expected = {
        "battery.packs": "2",
        "battery.voltage": "54.00",
        "output.powerfactor": "0.80",
        "input.frequency.nominal": "60",
        "input.transfer.high": "242",
        "input.transfer.low": "218",
        "ups.start.auto": restarts,
        "ups.firmware.aux": "P01",
    }
    assert subset(scripted("voltronic", replies).variables, expected) == expected


def test_strings_side_by_side_do_not_change_the_voltage():
    replies = {
        "QGS": qgs().replace(b"054.0", b"02.25"),
        "QBV": b"(02.25 06 01 091 342\r",
        "QRI": b"(120.0 025 072.0 60.0\r",
    }
    assert scripted("voltronic", replies).variables["battery.voltage"] == "81.00"


@pytest.mark.parametrize(
    ("reply", "ablerex", "megatec"),
    [
        (b"(230.0 230.0 230.0 034 50.0 27.0 30.0 00010001\r", "ALARM OL RB", "ALARM OL"),
        (b"(230.0 230.0 049.9 000 50.0 27.0 30.0 00000001\r", "OL OFF", "OL"),
        (b"(230.0 230.0 050.0 000 50.0 27.0 30.0 00000001\r", "OL", "OL"),
        (b"(230.0 230.0 ---.- 034 50.0 27.0 30.0 00000001\r", "OL", "OL"),
    ],
)
def test_ablerex_meanings(reply, ablerex, megatec):
    assert [scripted(p, {"Q1": reply}).status for p in ("ablerex", "megatec")] == [ablerex, megatec]


@pytest.mark.parametrize("protocol", ["voltronic", "voltronic-qs"])
def test_ghost_on_an_output_that_is_off(protocol):
    rig = Rig(protocol, "offdelay=12", ghost_output=True, hide_shutdown_bit=True)
    rig.command("shutdown.stayoff")
    rig.run(14)
    assert rig.status == "OL OFF"
