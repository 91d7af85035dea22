"""The details of orders and repeats that the longer sequences pass over."""

from itertools import pairwise

import pytest

from nutbridge.nut.request import Outcome
from nutbridge.protocols.order import Order, Stage
from tests.driver.test_orders import break_once_armed, lose_next, seconds_to_cut, started
from tests.driver.test_power_cut import mend_after
from tests.protocols.test_megatec import GOOD
from tests.virtual import Rig, VirtualClock, scripted


def with_a_working_bit(protocol="megatec", **traits):
    rig = started(protocol, "offdelay=120", **traits)
    for command in ("shutdown.return", "shutdown.stop"):
        rig.command(command)
        rig.run(10)
    rig.unit.taken.clear()
    return rig


def test_cut_that_was_found_on_return_counts_as_shown():
    rig = started("megatec")
    break_once_armed(rig, "unplugged", 2)
    rig.kill_power()
    assert rig.monitor.open_order.ups_showed_it


def test_cut_from_upscmd_after_a_final_one_is_an_ordinary_one():
    rig = started("megatec")
    rig.kill_power()
    rig.command("shutdown.stop")
    rig.unit.taken.clear()
    rig.command("shutdown.return")
    assert rig.unit.taken == ["S.5R0003"]


def test_final_cut_is_completed_if_the_port_drops_while_an_earlier_one_is_cancelled():
    rig = started("megatec", "offdelay=120", hide_shutdown_bit=True)
    rig.command("shutdown.stayoff")
    mend_after(rig, 3, lambda: rig.break_line("unplugged", False))

    def drop_once(event):
        rig.break_line("unplugged", True)
        rig.power.announce = lambda event: None

    rig.power.announce = drop_once
    assert rig.kill_power() == Outcome.SUCCESS
    assert (seconds_to_cut(rig) > 100, rig.power.restart_after) == (True, 180)


def test_silent_port_is_reopened_every_few_seconds_only():
    rig, opened = started("megatec"), []
    rig.link.open = lambda baud, real=rig.link.open: (opened.append(rig.clock.now()), real(baud))
    rig.faults.silent = True
    rig.kill_power()
    assert min(b - a for a, b in pairwise(opened)) > 4


def test_beeper_is_toggled_both_ways():
    rig = Rig("megatec")
    states = [(rig.command("beeper.toggle"), rig.unit.beeper)[1] for _ in range(2)]
    assert states == [False, True]


def test_test_is_stopped_once_if_that_shows_and_twice_if_it_cannot():
    rig = started("megatec")
    rig.command("test.battery.start.deep")
    for _ in range(2):
        assert rig.command("test.battery.stop") == Outcome.SUCCESS
    assert rig.unit.taken == ["TL", "CT", "CT", "CT"]


@pytest.mark.parametrize(
    ("command", "request_", "replies", "outcome"),
    [
        ("test.battery.stop", "CT", [b"", b"NAK\r"], Outcome.SUCCESS),
        ("test.battery.start.quick", "T", [b"", b"NAK\r"], Outcome.FAILED),
        ("test.battery.start.quick", "T", [b"NAK\r", b"", b"NAK\r"], Outcome.FAILED),
        (
            "test.battery.start.quick",
            "T",
            [b"", b"NAK\r", b"NAK\r", b"", b"NAK\r"],
            Outcome.SUCCESS,
        ),
    ],
)
def test_what_a_refused_repeat_means(command, request_, replies, outcome):
    assert scripted("q1", {"Q1": GOOD, request_: replies}).command(command) == outcome


def test_cut_whose_repeat_is_always_refused_is_not_taken_for_shown():
    rig = scripted("q1", {"Q1": GOOD, "S.5R0003": [b"", b"NAK\r", b"", b"NAK\r"]})
    rig.command("shutdown.return")
    rig.run(2)
    assert rig.status == "FSD OL"


def test_refusal_is_named_and_retried_after_a_second(logged):
    rig = scripted("q1", {"Q1": GOOD, "T": b"NAK\r"})
    rig.command("test.battery.start.quick")
    times = [time for time, data in rig.link.sent if data == b"T\r"]
    assert max(b - a for a, b in pairwise(times)) < 1.6
    assert "refused 'T' with 'NAK'" in logged()[-1]


def test_test_during_a_test_on_a_unit_that_sets_its_mains_bit_succeeds():
    rig = started("voltronic-qs")
    outcomes = [rig.command("test.battery.start.quick") for _ in range(2)]
    assert outcomes == [Outcome.SUCCESS] * 2


@pytest.mark.parametrize("lag", [7, 9])
def test_slow_bit_is_waited_for_before_a_cut_counts_as_failed(lag):
    rig = with_a_working_bit()
    rig.unit.shutdown_lag = lag
    rig.run(lag + 1)
    assert rig.command("shutdown.return") == Outcome.SUCCESS


def test_cancellation_goes_three_times_where_the_bit_can_show_it():
    rig = with_a_working_bit()
    rig.command("shutdown.return")
    lose_next(rig, b"C", times=2)
    assert (rig.command("shutdown.stop"), rig.power.cut_at) == (Outcome.SUCCESS, None)


def test_own_hidden_cut_is_cancelled_before_the_next():
    rig = started("megatec", hide_shutdown_bit=True, first_order_stands=True)
    for command in ("shutdown.stayoff", "shutdown.return"):
        rig.command(command)
    assert rig.power.restart_after == 180


@pytest.mark.parametrize(
    ("traits", "is_final", "is_shown"),
    [
        ({}, False, True),
        ({"firmware": 10150}, False, True),
        ({"hide_coded_cut": True}, True, False),
    ],
)
def test_sentrys_stayoff_is_handed_over_as_what_it_is(traits, is_final, is_shown):
    rig = started("sentry", "stayoff", **traits)
    if is_final:
        rig.unit._press = lambda key, now: None
        rig.kill_power()
    else:
        rig.command("shutdown.stayoff")
    action, _, _, stage, was_shown = rig.monitor.open_order
    assert (action, stage, was_shown) == ("shutdown_stayoff", Stage.CONFIRMED, is_shown)


def test_no_cut_is_open_before_the_last_key():
    rig, open_at = started("sentry", firmware=10150), []
    rig.power.announce = lambda event: open_at.append(bool(rig.monitor.open_order))
    rig.command("shutdown.stayoff")
    assert open_at == [False] * 6 + [True]


@pytest.mark.parametrize("how", ["silent", "stubborn"])
def test_sentrys_cancel_countdown_does_what_it_can(how):
    rig = started("sentry")
    rig.command("shutdown.return")
    rig.faults.silent, rig.power.cancel_cut = how == "silent", lambda: None
    rig.monitor.device.cancel_countdown()
    assert rig.power.cut_at is not None


@pytest.mark.parametrize("by", ["panel", "code"])
def test_sentry_that_keeps_its_cut_fails_the_cancellation(by):
    rig = started("sentry")
    if by == "panel":
        rig.unit.switch_off_at_panel()
    else:
        rig.command("shutdown.return")
    rig.power.cancel_cut = lambda: None
    assert rig.command("shutdown.stop") == Outcome.FAILED


def test_sentrys_frame_is_followed_by_enough_filler_to_end_a_damaged_one():
    rig = started("sentry")
    rig.link.sent.clear()
    rig.command("bypass.start")
    assert rig.sent_since(0)[1:7] == [bytes.fromhex("b0030000b3"), *[b"\0"] * 4, b"\xc0"]


def test_final_cut_in_place_of_a_doubt_is_never_stored_as_a_cancellation():
    rig, stored = started("megatec"), []
    break_once_armed(rig, "unplugged", 60)
    rig.command("shutdown.stayoff", "120")
    rig.monitor.on_order = lambda order: stored.append((order.action, order.stage))
    rig.kill_power()
    assert set(stored) == {("shutdown_return", Stage.TO_COMPLETE)}


def test_cut_counts_as_carried_out_if_the_output_went_while_it_was_in_doubt():
    order = Order(VirtualClock(), "shutdown_return", 60)
    for has_output in (True, False):
        order.follow(is_announced=False, has_output=has_output)
    order.confirm(is_shown=False)
    order.follow(is_announced=False, has_output=False)
    assert not order.is_open


def test_cut_that_is_on_its_way_is_handed_over_as_wanted_only_if_it_is_final():
    order = Order(VirtualClock(), "shutdown_return", 60)
    stages = [order.handover(is_final).stage for is_final in (False, True)]
    assert stages == [Stage.TO_CANCEL, Stage.TO_COMPLETE]


def test_shown_cut_ends_after_two_readings_without_it():
    order = Order(VirtualClock(), "shutdown_return", 60)
    order.confirm(is_shown=True)
    still_open = []
    for is_announced in (True, False, True, False, False):
        order.follow(is_announced, has_output=True)
        still_open.append(order.is_open)
    assert still_open == [True, True, True, True, False]


@pytest.mark.parametrize(
    ("stage", "last_second"),
    [(Stage.TO_COMPLETE, 60), (Stage.CONFIRMED, 65), (Stage.TO_CANCEL, 660)],
)
def test_how_long_an_order_stays_open(stage, last_second):
    clock = VirtualClock()
    order = Order(clock, "shutdown_return", 60)
    order.stage, still_open = stage, []
    for seconds in (last_second, 0.5):
        clock.sleep(seconds)
        order.follow(is_announced=False, has_output=True)
        still_open.append(order.is_open)
    assert still_open == [True, False]


@pytest.mark.parametrize("pause", [1.5, 2.2, 3])
def test_slow_bit_of_a_cut_just_cancelled_does_not_fail_the_final_one(pause):
    options = "sdcommands=shutdown.return,shutdown.stayoff"
    rig = started("voltronic-qs-hex", options, shutdown_lag=4, acknowledge=True)
    rig.run(10)
    rig.command("shutdown.default")
    rig.run(pause)
    assert (rig.kill_power(), rig.power.restart_after) == (Outcome.SUCCESS, 180)


def test_cut_whose_bit_shows_only_at_the_last_look_counts_as_shown():
    rig = with_a_working_bit(shutdown_lag=8)
    rig.run(20)
    assert rig.command("shutdown.return") == Outcome.SUCCESS
    assert (len(rig.unit.taken), rig.monitor.open_order.ups_showed_it) == (3, True)


def test_output_that_was_never_seen_on_does_not_end_the_order():
    order = Order(VirtualClock(), "shutdown_return", 60)
    order.confirm(is_shown=False)
    order.follow(is_announced=False, has_output=False)
    assert order.is_open
