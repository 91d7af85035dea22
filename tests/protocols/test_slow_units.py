"""Q-family units that ignore a request which follows their reply too soon."""

from itertools import pairwise

import pytest

from nutbridge.driver.kill_power import persist
from nutbridge.nut.request import Outcome
from tests.driver.test_orders import answer_next, refuse_repeated_cuts
from tests.virtual import Rig, scripted
from tests.virtual_usb import UsbRig

STATUS = b"(230.0 230.0 230.0 034 50.0 13.6 35.0 00001001\r"
WITH_OWN_CHARGE = [
    ("voltronic", {}),
    ("hunnox", {}),
    ("q6", {}),
    ("voltronic-qs", {"model": "H"}),
]


def slow(protocol, *options, interval=0.5, **traits):
    rig = Rig(protocol, *options, start=False, **traits)
    rig.wire.least_interval = interval
    return rig


def next_round(rig):
    """What is sent in it, ten seconds on."""
    rig.clock.sleep(10)
    began = rig.clock.now()
    rig.monitor.poll_fully()
    return b"".join(rig.sent_since(began)).decode().split()


@pytest.mark.parametrize("seconds_on_mains", [0, 60])
@pytest.mark.parametrize("interval", [0.3, 0.5, 0.9])
@pytest.mark.parametrize(("protocol", "traits"), WITH_OWN_CHARGE)
def test_limit_acts_on_the_units_own_charge(protocol, traits, interval, seconds_on_mains):
    rig = slow(protocol, "halt_below_charge=60", interval=interval, **traits)
    rig.power.charge, rig.power.charger = 45, False
    rig.run(seconds_on_mains)
    rig.power.mains = False
    rig.run_until(lambda: rig.status == "OB LB", 40)
    assert float(rig.variables["battery.charge"]) == pytest.approx(rig.power.charge, abs=3)
    rig.power.charge = 33  # which no estimate would follow so closely
    rig.run_until(lambda: abs(float(rig.variables["battery.charge"]) - rig.power.charge) < 2, 20)
    assert not rig.power.low


@pytest.mark.parametrize("interval", [0.5, 0.9])
@pytest.mark.parametrize("protocol", ["voltronic", "megatec", "bestups"])
def test_every_detail_comes_in_time_and_the_data_stay_fresh(protocol, interval):
    quick, rig = Rig(protocol), slow(protocol, interval=interval)
    quick.run(10)
    rig.run_until(lambda: rig.fresh)
    while rig.clock.now() < quick.clock.now() + 120:
        rig.run(0.5)
        assert rig.fresh
    assert rig.variables.keys() == quick.variables.keys()


def test_round_is_cut_short_so_that_the_charge_is_read_again():
    rig = slow("voltronic")
    rig.run(50)
    asked_at = [time for time, data in rig.link.sent if data == b"QBV\r"]
    assert max(later - earlier for earlier, later in pairwise([*asked_at, rig.clock.now()])) < 15


@pytest.mark.parametrize("good_replies", range(10))
@pytest.mark.parametrize("fault", ["late", "drop"])
def test_spoiled_reply_does_not_make_a_slow_unit_pass_for_quick(fault, good_replies):
    rig = slow("voltronic", "halt_below_charge=60")
    rig.faults.planned.extend([*[None] * good_replies, fault])
    rig.run(40)
    rig.power.mains, rig.power.charge = False, 50
    assert rig.run_until(lambda: rig.status == "OB LB") < 40


def test_unit_may_turn_slow_on_battery():
    rig = Rig("hunnox")
    rig.run(60)
    rig.wire.least_interval = 0.5
    rig.power.mains = False
    rig.run(30)
    rig.power.charge = 33
    rig.run(15)
    assert float(rig.variables["battery.charge"]) == pytest.approx(rig.power.charge, abs=2)


@pytest.mark.parametrize("seconds_running", range(10, 40, 3))
def test_repeat_of_a_cut_waits_long_enough(seconds_running):
    rig = slow("megatec", interval=1.5, standby=True)
    rig.run(seconds_running)
    assert rig.command("shutdown.return") == Outcome.SUCCESS
    assert rig.power.cut_at is not None


def test_unit_that_is_silent_to_a_query_is_asked_it_once_in_a_round():
    rig = scripted("megatec", {"Q1": STATUS}, "novendor")
    assert next_round(rig) == ["Q1", "Q1", "F"]  # the second is the check for slowness


@pytest.mark.parametrize(("spoiled", "first_tries"), [(b"", 1), (b"NAK\r", 3)])
def test_unit_that_passed_for_slow_is_checked_again(spoiled, first_tries):
    """After silence the unit has rested, so the query that follows is not retried."""
    rig = scripted("megatec", {"Q1": STATUS}, "novendor")
    rig.unit.replies[b"Q1\r"] = [STATUS, spoiled, STATUS]
    tries_of_each_round = [next_round(rig).count("F") for _ in range(3)]
    assert tries_of_each_round == [first_tries, 1, 1]


def test_query_is_not_retried_on_a_bridge_that_takes_seconds_over_it():
    rig = UsbRig("fabula", "protocol=megatec", "novendor", start=False)
    answer, traffic = rig.unit._answer, []

    def give_the_rating_once(request):
        """The driver then asks again, to see that the two replies agree."""
        was_asked = any(data == b"F\r" for _, data in traffic)
        return "" if request == "F" and was_asked else answer(request)

    rig.unit._answer = give_the_rating_once
    rig.line.listener = lambda _, data: traffic.append((rig.clock.now(), data))
    rig.run(40)
    polled_at = [time for time, data in traffic if data == b"Q1\r"]
    assert 4 < max(later - earlier for earlier, later in pairwise(polled_at)) < 6


@pytest.mark.parametrize("seconds_running", range(12, 22))
@pytest.mark.parametrize("protocol", ["megatec", "q1"])  # the second is asked for no detail
@pytest.mark.parametrize("command", ["shutdown.return", "driver.killpower"])
def test_slow_unit_that_hides_a_cut_and_refuses_its_repeat_gets_the_cut_and_fsd(
    command, protocol, seconds_running
):
    rig = slow(
        "megatec", f"protocol={protocol}", "offdelay=12", interval=0.3, hide_shutdown_bit=True
    )
    refuse_repeated_cuts(rig)
    rig.run(seconds_running)
    rig.set("driver.flag.allow_killpower", "1")
    assert rig.command(command) == Outcome.SUCCESS
    assert (rig.power.output_on, rig.power.cut_at is not None) == (True, True)
    rig.run_until(lambda: "FSD" in rig.words, 4)


@pytest.mark.parametrize("interval", [0.3, 0.5, 0.9])
def test_direct_final_cut_replaces_a_hidden_one_on_a_slow_unit(interval):
    rig = slow("megatec", interval=interval, hide_shutdown_bit=True)
    refuse_repeated_cuts(rig)
    rig.power.schedule_cut(600, None)
    persist(rig.monitor)
    assert rig.power.restart_after == 180


@pytest.mark.parametrize("seconds_running", [20, 21.3, 22.6])
@pytest.mark.parametrize("interval", [0.3, 0.5, 0.9])
@pytest.mark.parametrize("options", [(), ("norating", "novendor")])
def test_lost_cut_reaches_a_slow_unit_when_it_is_repeated(options, interval, seconds_running):
    rig = slow("megatec", *options, interval=interval)
    rig.run(seconds_running)
    answer_next(rig, "S", "")
    assert (rig.command("shutdown.return"), rig.power.restart_after) == (Outcome.SUCCESS, 180)


def test_unit_that_passed_for_slow_gets_commands_at_once_after_two_quick_statuses():
    rig = Rig("megatec")
    rig.run(10)
    rig.monitor.device._talk.slowness.is_slow = True
    rig.power.mains = False  # which a second reading confirms
    rig.run(3)
    began = rig.clock.now()
    rig.command("shutdown.return")
    assert next(time for time, data in rig.link.sent if data.startswith(b"S")) - began < 0.3


def test_slow_unit_that_has_had_its_rest_gets_a_command_at_once():
    rig = slow("megatec")
    rig.run(20)
    rig.clock.sleep(1)
    began = rig.clock.now()
    rig.monitor.device.actions()["shutdown_return"](None)
    assert next(time for time, data in rig.link.sent if data.startswith(b"S")) - began < 0.1


def test_commands_in_a_row_do_not_pass_for_lost_contact(logged):
    rig = slow("megatec", "pollinterval=2")
    rig.run(20)
    assert [rig.command("beeper.toggle") for _ in range(6)] == [Outcome.SUCCESS] * 6
    assert not [message for message in logged() if "check the cable" in message]


@pytest.mark.parametrize("good_replies", range(1, 9))
def test_one_lost_reply_does_not_leave_an_ordinary_unit_counted_as_slow(good_replies):
    rig = Rig("megatec", start=False, standby=True)
    rig.faults.planned.extend([*[None] * good_replies, "lose"])
    rig.run(10)
    assert not rig.monitor.device._talk.slowness.is_slow


def test_lost_status_that_came_after_a_pause_is_no_sign_of_slowness():
    rig = Rig("megatec", "protocol=q1")
    rig.run(10)
    rig.faults.planned.append("lose")
    rig.run_until(lambda: rig.monitor.misses)
    assert not rig.monitor.device._talk.slowness.is_slow


def test_status_that_the_check_reads_is_published():
    rig = scripted("megatec", {"Q1": STATUS}, "novendor")
    rig.unit.replies[b"Q1\r"] = [STATUS, STATUS.replace(b" 034 ", b" 035 ")]
    assert (next_round(rig), rig.variables["ups.load"]) == (["Q1", "Q1", "F"], "35")


def test_unit_that_answers_every_query_is_never_checked():
    rig = scripted("megatec", {"Q1": STATUS, "F": b"#230.0 004 12.00 50.0\r"}, "novendor")
    assert rig.sent_since(0) == [b"Q1\r", b"Q1\r", b"F\r", b"F\r", b"Q1\r"]
    assert next_round(rig) == ["Q1"]
