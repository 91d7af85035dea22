"""The edges of the power commands: their limits, their refusals, and what a cancellation resets."""

from itertools import pairwise

import pytest

from nutbridge.driver import commands
from nutbridge.errors import InvalidRequest
from nutbridge.nut.request import Outcome
from tests.protocols.test_megatec import GOOD
from tests.virtual import Rig, scripted
from tests.virtual_usb import UsbRig

RESET = bytes.fromhex("b0 05 00 00 b5")


def plan(rig):
    return commands.shutdown_plan(rig.monitor.device, rig.monitor.mapping)


@pytest.mark.parametrize(
    ("protocol", "options", "off", "on"),
    [
        ("megatec", (), (30, 12, 600), (180, 0, 599940)),
        ("voltronic-qs", (), (30, 12, 5940), (180, 60, 599940)),
        ("sentry", (), (30, 1, 9999), (180, 60, 599940)),
        ("sentry", ("offdelay=0", "ondelay=0"), (5, 1, 9999), (60, 60, 599940)),
    ],
)
def test_delays_and_their_ranges(protocol, options, off, on):
    rig = Rig(protocol, *options)
    assert rig.monitor.device.delays() == {"offdelay": off, "ondelay": on}
    assert plan(rig).delay == off[0]


def test_delays_that_do_not_exist_or_cannot_change():
    assert list(Rig("sentry", kva=60).monitor.device.delays()) == ["offdelay"]
    assert UsbRig("fabula").monitor.device.delays()["ondelay"] == (0, 0, 0)


def test_plan_of_an_instant_cut():
    instant = ("sdcommands=load.off", "instant_load_off")
    assert plan(Rig("voltronic", *instant)) == (r"CS\r SOFF\r", 0, False)
    assert plan(UsbRig("fabula", *instant)) == (r"C\r S.5R0000\r", 30, False)


@pytest.mark.parametrize("answer", [b"N\r", b"@\r"])
def test_cut_goes_out_though_all_before_it_is_refused(answer):
    rig = scripted("megatec", {"Q1": GOOD, "C": answer})
    rig.unit.replies[b"Q1\r"] = answer
    assert rig.kill_power() == Outcome.SUCCESS
    assert b"S.5R0003\r" in rig.sent_since(0)


def test_silent_cancellation_holds_the_cut_up_for_a_moment_only():
    rig = Rig("megatec")
    rig.kill_power()
    sent = {data: time for time, data in rig.link.sent}
    assert sent[b"S.5R0003\r"] - sent[b"C\r"] < 0.3


@pytest.mark.parametrize(
    ("ondelay", "command", "warnings"),
    [(120, "shutdown.return", 2), (180, "shutdown.return", 0), (120, "shutdown.stayoff", 1)],
)
def test_warning_of_a_restart_that_may_never_come(logged, ondelay, command, warnings):
    Rig("megatec", f"ondelay={ondelay}").command(command)
    assert sum("never restarts" in message for message in logged()) == warnings


@pytest.mark.parametrize(("given", "seconds"), [(0, 0), (1, 60), (59, 3540), (60, 60), (240, 240)])
def test_only_an_ondelay_under_a_minute_is_read_as_minutes(logged, given, seconds):
    assert Rig("megatec", f"ondelay={given}").variables["ups.delay.start"] == str(seconds)
    assert any("read as minutes" in message for message in logged()) == (given != seconds)


def test_command_that_this_unit_lacks_is_invalid_and_not_unknown():
    assert Rig("sentry", kva=60).command("shutdown.return") == Outcome.INVALID


def test_beeper_is_not_toggled_twice_and_the_shortest_test_is_a_minute():
    rig = Rig("megatec")
    for _ in range(2):
        rig.command("beeper.disable")
    rig.command("test.battery.start", "1")
    assert rig.unit.taken == ["Q", "T01"]


@pytest.mark.parametrize(
    ("options", "traits", "why"),
    [
        (
            (),
            {"start": False},
            "the UPS does not answer, so it may be one that trips its breaker "
            "('sdcommands = shutdown.return' says that it is not)",
        ),
        (
            (),
            {"kva": 60},
            "a shutdown trips this unit's SWBY breaker, which only a person can reset",
        ),
        (("shutdown_method=keystrokes",), {}, "a shutdown by keystrokes does not restart the unit"),
    ],
)
def test_sentry_says_why_it_is_not_cut(options, traits, why):
    with pytest.raises(InvalidRequest) as refusal:
        plan(Rig("sentry", *options, **traits))
    assert str(refusal.value).startswith(f"-k cuts no power: {why};")


@pytest.mark.parametrize(
    ("seconds", "options"), [("1", ()), ("600", ("shutdown_method=keystrokes",))]
)
def test_sentry_takes_the_ends_of_its_range(seconds, options):
    assert Rig("sentry", *options).command("load.off.delay", seconds) == Outcome.SUCCESS


def test_sentry_is_given_a_pause_after_each_frame():
    rig = Rig("sentry")
    rig.command("shutdown.return")
    times = [time for time, data in rig.link.sent if len(data) == 5]
    assert min(b - a for a, b in pairwise(times)) > 0.155


@pytest.mark.parametrize("command", ["shutdown.return", "shutdown.stayoff"])
def test_sentry_forgets_a_cut_that_was_cancelled(command):
    rig = Rig("sentry")
    for each in (command, "shutdown.stop"):
        rig.command(each)
    since = rig.clock.now()
    rig.monitor.device.cancel_countdown()
    assert (rig.sent_since(since), rig.variables["ups.delay.shutdown"]) == ([], "30")
    rig.command("shutdown.stop")
    assert rig.sent_since(since).count(RESET) == 2


def test_sentry_keeps_its_bypass_while_anothers_cut_is_pending():
    rig = Rig("sentry")
    rig.power.schedule_cut(600, None)
    assert (rig.command("bypass.stop"), rig.unit.taken) == (Outcome.FAILED, [])


def test_sentry_is_cut_though_an_earlier_order_will_not_go():
    rig = Rig("sentry")
    rig.power.schedule_cut(600, None)
    rig.unit._cancel = lambda: None
    assert (rig.kill_power(), rig.unit.taken[-1]) == (Outcome.SUCCESS, "b0 06 00 00 b6")


@pytest.mark.parametrize("seconds", [None, "900"])
def test_sentry_that_goes_deaf_after_code_1_gets_two_resets(seconds):
    rig = Rig("sentry")
    rig.power.announce = lambda event: "b0 01" in event and rig.faults.rates.update(lose=1)
    assert (rig.command("load.off.delay", seconds), rig.power.cut_at) == (Outcome.FAILED, None)
    assert [each[:5] for each in rig.unit.taken[2:]] == ["b0 01", "b0 01", "b0 05", "b0 05"]


@pytest.mark.parametrize(("after", "keys"), [(b"0", []), (b"3", ["key 3", "key 8"])])
def test_hurried_keystrokes_leave_only_a_menu_that_was_entered(after, keys):
    rig = Rig("sentry", "shutdown_method=keystrokes")
    rig.driver._open_device = lambda: rig.monitor.device

    def must_hurry():
        if stops := after in rig.sent_since(0):
            rig.faults.rates.update(lose=1)
        return stops

    rig.monitor.device.must_hurry = must_hurry
    assert (rig.command("shutdown.stayoff"), rig.unit.taken) == (Outcome.FAILED, keys)
