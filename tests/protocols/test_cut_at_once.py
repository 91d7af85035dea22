"""S00R0000: how long its effect is awaited, and when a cancellation follows it."""

import pytest

from nutbridge.nut.request import Outcome
from tests.link.test_usb_mishaps import with_instant_off, with_output_field


def goes_off_after(rig, seconds):
    """A repeat does not restart its time."""

    def switch_off_late():
        if rig.power.cut_at is None and rig.power.output_on:
            rig.power.schedule_cut(seconds, None)

    rig.unit._switch_off_now = switch_off_late


@pytest.mark.parametrize(
    ("seconds", "is_final", "outcome"),
    [
        (5, False, Outcome.SUCCESS),
        (12, False, Outcome.FAILED),
        (12, True, Outcome.SUCCESS),
    ],
)
def test_slow_output_is_awaited_longer_after_a_halt(seconds, is_final, outcome):
    rig = with_instant_off("serial", hide_shutdown_bit=True)
    goes_off_after(rig, seconds)
    assert (rig.kill_power() if is_final else rig.command("load.off")) == outcome
    rig.run(30)
    assert rig.power.output_on == (outcome == Outcome.FAILED)


def test_refusal_is_followed_by_a_cancellation_and_a_new_start():
    rig = with_instant_off("serial")
    rig.run(5)
    rig.unit.stray_refusals = 1
    assert (rig.command("load.off"), rig.unit.taken) == (Outcome.SUCCESS, ["C", "S00R0000"])


def test_output_that_comes_back_after_the_cut_is_sent_no_cancellation():
    rig = with_instant_off("serial")
    rig.monitor.device.actions()["load_off"](None)  # with no poll after it
    rig.power.cancel_cut()
    rig.run(20)
    assert (rig.power.output_on, rig.unit.taken) == (True, ["S00R0000"])


def test_cut_that_was_not_obeyed_is_cancelled_only_once():
    rig = with_instant_off("serial", ignore_timed_cuts=True)
    assert (rig.command("load.off"), rig.unit.taken[-1]) == (Outcome.FAILED, "C")
    rig.unit.taken.clear()
    rig.run(20)
    assert rig.unit.taken == []


def test_final_cut_on_a_serial_line_is_not_cancelled_because_the_status_stops():
    rig = with_instant_off("serial")
    rig.power.mains = False
    rig.run(3)

    def stop_answering(event):
        if "S00R0000" in event:
            rig.unit._status = lambda: ""

    rig.power.announce = stop_answering
    rig.kill_power()
    assert (rig.unit.taken[-1], rig.power.output_on) == ("S00R0000", False)


def test_output_with_no_load_counts_as_on_after_the_command():
    rig = with_instant_off("serial", ignore_timed_cuts=True, start=False)
    rig.power.load = 0
    rig.run(5)
    assert rig.command("load.off") == Outcome.FAILED
    rig.run(30)
    assert rig.power.has_backup


def test_output_with_no_load_counts_as_on_after_a_boot():
    rig = with_instant_off("armac", ignore_timed_cuts=True, start=False)
    rig.power.load, rig.power.has_backup = 0, False
    rig.run(35)
    assert rig.power.has_backup


@pytest.mark.parametrize(("load", "outcome"), [(4, Outcome.FAILED), (5, Outcome.SUCCESS)])
def test_smallest_load_whose_fall_shows_the_cut(load, outcome):
    rig = with_instant_off("serial", start=False)
    rig.power.load = load
    with_output_field(rig, "230.0")
    assert rig.command("load.off") == outcome


@pytest.mark.parametrize(("volts", "word"), [(None, "confirmed"), ("---.-", "did not confirm")])
def test_log_says_whether_the_status_showed_it(volts, word, logged):
    rig = with_instant_off("serial", start=False)
    rig.power.load = 0
    if volts:
        with_output_field(rig, volts)
    rig.run(5)
    assert rig.command("load.off") == Outcome.SUCCESS
    assert f"the UPS {word} the power cut S00R0000" in logged()


@pytest.mark.parametrize(("link", "delay"), [("serial", 0), ("armac", 12)])
def test_order_is_stored_under_its_action_and_delay(link, delay):
    rig, stored = with_instant_off(link), []
    rig.monitor.on_order = stored.append
    rig.kill_power()
    assert (stored[0].action, stored[0].delay) == ("load_off", delay)
