"""A command's outcome is what the UPS will do, whatever is lost on the way."""

from itertools import count

import pytest

from nutbridge.driver.kill_power import persist
from nutbridge.driver.order_file import OrderFile
from nutbridge.driver.record_file import boot_id
from nutbridge.nut.request import Outcome
from nutbridge.protocols.order import Handover, Stage
from tests.driver.test_power_cut import mend_after
from tests.protocols.test_megatec import GOOD
from tests.real import TOP
from tests.virtual import Rig, once_each, scripted
from tests.virtual_usb import UsbRig

HIDING = [
    ("megatec", {"hide_shutdown_bit": True}),
    ("megatec", {"stuck_shutdown_bit": True}),
    ("sentry", {"hide_coded_cut": True}),
]
SHOWING = [("megatec", {}), ("voltronic", {"shutdown_lag": 2}), ("sentry", {})]
every_unit = pytest.mark.parametrize(("protocol", "traits"), [*SHOWING, *HIDING])
BOTH = "sdcommands=shutdown.return,shutdown.stayoff"


def started(protocol, *options, **traits):
    rig = Rig(protocol, *options, **traits)
    rig.run(2)
    return rig


def break_once_armed(rig, how, seconds):
    """As soon as the UPS has taken the cut, or a Sentry its command 1."""
    announce, sleep = rig.power.announce, rig.clock.sleep
    ends = []

    def break_line(event):
        announce(event)
        if not ends and event.startswith(("received S", "received b0 01")):
            ends.append(rig.clock.now() + seconds)
            rig.break_line(how, True)

    def sleep_and_mend(time):
        sleep(time)
        rig.wire.run_units(rig.clock.now())
        if ends and rig.clock.now() >= ends[0]:
            rig.break_line(how, False)

    rig.power.announce, rig.clock.sleep = break_line, sleep_and_mend


def lose_next(rig, start, times=1):
    send, lost = rig.wire.send, []

    def lossy(data, now):
        if data.startswith(start) and len(lost) < times:
            lost.append(data)
        else:
            send(data, now)

    rig.wire.send = lossy
    return lost


def answer_next(rig, start, *replies):
    """In place of obeying. Unlike lose_next, it skips the requests that a slow unit ignores."""
    answer, left = rig.unit._answer, list(replies)

    def spoiled(request):
        return left.pop(0) if request.startswith(start) and left else answer(request)

    rig.unit._answer = spoiled


def seconds_to_cut(rig):
    return rig.power.cut_at and rig.power.cut_at - rig.power.time


@every_unit
@pytest.mark.parametrize(("how", "seconds"), [("unplugged", 1), ("unplugged", 40), ("silent", 15)])
@pytest.mark.parametrize("command", ["shutdown.return", "shutdown.stayoff", "shutdown.default"])
def test_cut_in_doubt_is_cancelled_when_contact_returns(protocol, traits, how, seconds, command):
    rig = started(protocol, "offdelay=120", **traits)
    break_once_armed(rig, how, seconds)
    assert (rig.command(command), rig.power.cut_at is not None) == (Outcome.FAILED, True)
    rig.run(seconds + 8)
    assert (rig.power.cut_at, rig.ever("FSD"), rig.status, rig.fresh) == (None, False, "OL", True)
    rig.unit.taken.clear()
    rig.run(10)
    assert rig.unit.taken == []


@every_unit
@pytest.mark.parametrize(("how", "seconds"), [("unplugged", 1), ("silent", 6), ("silent", 40)])
def test_last_cut_of_a_halt_is_completed_when_contact_returns(protocol, traits, how, seconds):
    rig = started(protocol, "offdelay=120", BOTH, **traits)
    break_once_armed(rig, how, seconds)
    assert rig.kill_power() == Outcome.SUCCESS
    rig.run(seconds + 10 if seconds > 10 else 1)
    assert (50 < seconds_to_cut(rig) <= 120, rig.power.restart_after) == (True, 180)
    assert rig.status == "FSD OL"


def test_cut_that_the_ups_shows_on_return_is_not_given_anew():
    rig = started("megatec")
    break_once_armed(rig, "unplugged", 2)
    assert (rig.kill_power(), rig.unit.taken) == (Outcome.SUCCESS, ["C", "S.5R0003"])


def test_port_that_stays_away_fails_the_last_cut_so_that_k_tries_it_itself():
    rig = started("megatec")
    break_once_armed(rig, "unplugged", 300)
    began = rig.clock.now()
    assert (rig.kill_power(), 10 < rig.clock.now() - began < 12) == (Outcome.FAILED, True)
    rig.run(320)
    assert (rig.unit.taken, rig.status) == (["C", "S.5R0003"], "OL")


@pytest.mark.parametrize(("seconds", "comes_back"), [(100, True), (700, False)])
def test_failed_cut_that_happened_is_undone_for_ten_minutes(seconds, comes_back):
    rig = started("megatec")
    break_once_armed(rig, "unplugged", seconds)
    assert rig.command("shutdown.stayoff") == Outcome.FAILED
    rig.run(seconds + 20)
    assert rig.power.output_on == comes_back


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_cut_in_doubt_that_the_ups_will_not_give_up_is_fsd(protocol):
    rig = started(protocol, "offdelay=120")
    rig.power.cancel_cut = lambda: None
    break_once_armed(rig, "unplugged", 1)
    assert rig.command("shutdown.return") == Outcome.FAILED
    assert rig.run_until(lambda: "FSD" in rig.words) < 14


@every_unit
def test_lost_cancellation_is_sent_again(protocol, traits):
    rig = started(protocol, "offdelay=120", **traits)
    assert rig.command("shutdown.return") == Outcome.SUCCESS
    rig.run(1)
    assert rig.status == "FSD OL"
    lost = lose_next(rig, (b"C", b"\xb0\x05"))
    assert (rig.command("shutdown.stop"), len(lost), rig.power.cut_at) == (Outcome.SUCCESS, 1, None)
    rig.run(1)
    assert rig.status == "OL"


@pytest.mark.parametrize(("protocol", "traits"), HIDING)
def test_hidden_cut_whose_cancellation_is_in_doubt_is_cancelled_on_return(protocol, traits):
    rig = started(protocol, "offdelay=120", **traits)
    rig.command("shutdown.return")
    rig.run(1)
    rig.faults.silent = True
    assert rig.command("shutdown.stop") == Outcome.FAILED
    rig.faults.silent = False
    rig.run(10)
    assert (rig.power.cut_at, rig.status) == (None, "OL")


@pytest.mark.parametrize("traits", [{}, {"hide_shutdown_bit": True}, {"stuck_shutdown_bit": True}])
def test_lost_cut_of_k_is_sent_again(traits):
    rig = Rig("megatec", BOTH, start=False, **traits)
    lost = lose_next(rig, b"S")
    persist(rig.monitor)
    assert (len(lost), 27 < seconds_to_cut(rig) <= 30, rig.power.restart_after) == (1, True, 180)


def test_read_back_that_disagrees_is_a_failure():
    rig = started("megatec")
    rig.command("shutdown.return")
    lose_next(rig, b"C", times=3)
    assert rig.command("shutdown.stop") == Outcome.FAILED
    rig.run(1)
    assert rig.status == "FSD OL"
    rig.command("shutdown.stop")
    rig.statuses.clear()
    lose_next(rig, b"S", times=6)
    assert (rig.command("shutdown.return"), rig.kill_power()) == (Outcome.FAILED, Outcome.FAILED)
    rig.run(10)
    assert (rig.power.cut_at, rig.ever("FSD")) == (None, False)


def test_refused_cancellation_fails_only_if_there_is_something_to_cancel():
    rig = started("megatec", hide_shutdown_bit=True, refuse_idle_cancel=True)
    for command in ("shutdown.stop", "shutdown.return", "shutdown.stop", "shutdown.return"):
        assert rig.command(command) == Outcome.SUCCESS
    rig.unit.refuse_commands = True
    assert rig.command("shutdown.stop") == Outcome.FAILED
    rig.run(1)
    assert rig.status == "FSD OL"
    rig.run(40)
    assert (rig.power.output_on, rig.command("load.on")) == (False, Outcome.FAILED)


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("protocol", ["mecer", "megatec"])
def test_late_refusal_of_the_cancellation_does_not_bring_the_harsher_cut(protocol, hidden):
    rig = started(protocol, BOTH, refuse_idle_cancel=True, hide_shutdown_bit=hidden)
    rig.unit.turnaround = 0.3
    assert (rig.kill_power(), rig.power.restart_after) == (Outcome.SUCCESS, 180)
    assert b"S.5R0000\r" not in rig.sent_since(0)


def test_refusal_with_no_status_to_bear_it_out_does_not_bring_the_harsher_cut():
    rig = scripted("q1", {"Q1": [GOOD, GOOD, GOOD, b""], "S.5R0003": b"NAK\r"}, BOTH)
    rig.kill_power()
    assert [each for each in rig.sent_since(0) if each.startswith(b"S")] == [b"S.5R0003\r"]


def test_default_shutdown_goes_on_to_the_next_command_after_a_true_refusal():
    rig = scripted("q1", {"Q1": GOOD, "S.5R0003": b"NAK\r"}, BOTH)
    assert rig.command("shutdown.default") == Outcome.SUCCESS
    cuts = once_each(each for each in rig.sent_since(0) if each.startswith(b"S"))
    assert cuts == [b"S.5R0003\r", b"S.5R0000\r"]


def test_unit_that_hides_its_cut_and_refuses_a_repeat_is_cut():
    rig = started("megatec", BOTH, hide_shutdown_bit=True)
    obey = rig.unit._obey
    rig.unit._obey = lambda order: not (order[0] == "S" and rig.power.cut_at) and obey(order)
    assert (rig.kill_power(), rig.power.restart_after) == (Outcome.SUCCESS, 180)
    assert rig.power.cut_at


def test_unit_that_cuts_at_once_at_low_battery_confirms_it_by_its_output():
    rig = started("megatec", BOTH, cut_at_once_if_low=True)
    for command in ("shutdown.return", "shutdown.stop"):  # so its bit is known to work
        rig.command(command)
    rig.power.mains, rig.power.charge = False, 10
    rig.unit.taken.clear()
    assert (rig.kill_power(), rig.unit.taken) == (Outcome.SUCCESS, ["C", "S.5R0003"])


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("lost", [0, 1])
def test_sentry_stays_off_after_another_process_ordered_a_return(final, lost):
    first = started("sentry")
    first.command("shutdown.return")
    first.skip(300)
    rig = Rig("sentry", "stayoff", unit=first.unit, start=False)
    rig.clock.time = first.clock.now()
    rig.run(2)
    lose_next(rig, b"\xb0\x05", lost)
    assert (rig.kill_power() if final else rig.command("shutdown.stayoff")) == Outcome.SUCCESS
    rig.skip(1000)
    assert not rig.power.output_on


@pytest.mark.parametrize("silent_for", [0.4, 0.8, 1.2, 3])
@pytest.mark.parametrize("final", [False, True])
def test_sentry_never_gets_command_6_alone(silent_for, final):
    rig = started("sentry")
    send, until = rig.wire.send, []

    def swallow(data, now):
        if not until and data.startswith(b"\xb0"):
            until.append(now + silent_for)
        if not until or now > until[0]:
            send(data, now)

    rig.wire.send = swallow
    succeeded = (rig.kill_power() if final else rig.command("shutdown.return")) == Outcome.SUCCESS
    rig.run(8)
    assert (rig.power.output_on, rig.power.cut_at is not None) == (True, succeeded)
    assert not succeeded or rig.power.restart_after == 180


@pytest.mark.parametrize("protocol", ["megatec", "voltronic", "sentry"])
@pytest.mark.parametrize("command", ["shutdown.stayoff", "shutdown.return"])
def test_argument_is_the_delay_and_is_shown_while_the_cut_is_pending(protocol, command):
    rig = started(protocol)
    assert rig.command(command, "300") == Outcome.SUCCESS
    assert (298 < seconds_to_cut(rig) <= 300, rig.variables["ups.delay.shutdown"]) == (True, "300")
    rig.command("shutdown.stop")
    assert rig.variables["ups.delay.shutdown"] == "30"


@pytest.mark.parametrize(
    ("command", "argument"),
    [
        *(("shutdown.stayoff", each) for each in ("601", "-1", "soon", "1\rS.2R0000")),
        *((each, "300") for each in ("load.off", "load.on", "shutdown.default", "shutdown.stop")),
        ("driver.killpower", "300"),
        ("test.battery.start.quick", "300"),
    ],
)
def test_argument_that_cannot_be_honoured_is_refused(command, argument):
    rig = started("megatec", "allow_killpower")
    assert (rig.command(command, argument), rig.unit.taken) == (Outcome.INVALID, [])


@pytest.mark.parametrize(
    ("argument", "outcome"), [("30", Outcome.SUCCESS), ("31", Outcome.INVALID)]
)
def test_bridge_with_one_fixed_delay_refuses_a_longer_one(argument, outcome):
    assert UsbRig("fabula", "cut_index=0x18").command("shutdown.return", argument) == outcome


@pytest.mark.parametrize("unplugged", [False, True])
def test_cut_at_a_sentrys_panel_is_fsd_with_its_delay(unplugged):
    rig = started("sentry")
    rig.break_line("unplugged", unplugged)
    rig.run(5)
    rig.unit.switch_off_at_panel()
    rig.break_line("unplugged", False)
    rig.run(2)
    assert (rig.status, rig.variables["ups.delay.shutdown"]) == ("FSD OL", "600")
    assert rig.command("bypass.stop") == Outcome.FAILED
    assert (rig.command("shutdown.stop"), rig.power.cut_at) == (Outcome.SUCCESS, None)


@pytest.mark.parametrize(("traits", "bypass"), [({"parallel": True}, "off"), ({}, "manual")])
def test_sentry_that_a_fitter_switches_off_halts_nobody(traits, bypass):
    rig = started("sentry", **traits)
    rig.power.bypass = bypass
    rig.unit.switch_off_at_panel()
    rig.run(5)
    assert not rig.ever("FSD")
    assert "at the panel" in rig.variables["experimental.ups.notice"]
    rig.monitor.device.cancel_countdown()
    assert rig.unit.taken == []


@pytest.mark.parametrize(("command", "delay"), [("shutdown.return", 30), ("shutdown.stayoff", 600)])
def test_our_cut_that_a_sentry_hides_is_fsd_with_its_true_delay(command, delay):
    rig = started("sentry", hide_coded_cut=True)
    assert rig.command(command) == Outcome.SUCCESS
    rig.run(1)
    assert (rig.status, rig.variables["ups.delay.shutdown"]) == ("FSD OL", str(delay))
    assert delay - 4 < seconds_to_cut(rig) < delay


def test_k_falls_back_on_command_1_if_a_sentry_confirms_nothing():
    rig = started("sentry", "stayoff", hide_coded_cut=True)
    rig.unit._press = lambda key, now: None
    assert (rig.command("shutdown.stayoff"), rig.power.cut_at) == (Outcome.FAILED, None)
    assert (rig.kill_power(), 28 < seconds_to_cut(rig) <= 30) == (Outcome.SUCCESS, True)


@pytest.mark.parametrize(("protocol", "traits"), HIDING)
@pytest.mark.parametrize("ending", ["cut", "ignored"])
def test_fsd_for_a_hidden_cut_ends_with_it(protocol, traits, ending):
    rig = started(protocol, **traits)
    rig.command("shutdown.return")
    rig.run(10)
    rig.power.cut_at = rig.power.time if ending == "cut" else None
    seconds = rig.run_until(lambda: "FSD" not in rig.words)
    assert seconds < 1.5 if ending == "cut" else 24 < seconds < 26.5


def test_fsd_ends_when_someone_else_cancels_our_cut():
    rig = started("megatec")
    rig.command("shutdown.return", "300")
    rig.power.cancel_cut()
    assert rig.run_until(lambda: "FSD" not in rig.words) < 1
    rig.run(2)
    assert rig.variables["ups.delay.shutdown"] == "30"


@pytest.mark.parametrize("by", ["ignoresab", "mapping"])
def test_owner_who_wants_no_fsd_gets_none_for_a_hidden_cut(tmp_path, by):
    (tmp_path / "own.toml").write_text("[flags]\nshutdown_pending = false")
    option = f"mapping={tmp_path}/own.toml" if by == "mapping" else by
    rig = started("megatec", option, hide_shutdown_bit=True)
    assert rig.command("shutdown.return") == Outcome.SUCCESS
    rig.run(2)
    assert not rig.ever("FSD")


@pytest.mark.parametrize(
    ("protocol", "command", "start", "has_worked"),
    [
        ("megatec", "test.battery.start.quick", b"T", lambda rig: rig.power.testing),
        ("megatec", "beeper.toggle", b"Q\r", lambda rig: not rig.unit.beeper),
        ("voltronic", "beeper.disable", b"BZ", lambda rig: not rig.unit.beeper),
        ("sentry", "test.battery.start", b"\xb0", lambda rig: rig.power.testing),
        ("sentry", "bypass.start", b"\xb0", lambda rig: rig.power.bypass == "static"),
    ],
)
def test_other_lost_command_is_sent_again(protocol, command, start, has_worked):
    rig = started(protocol)
    lose_next(rig, start)
    assert (rig.command(command), has_worked(rig), len(rig.unit.taken)) == (
        Outcome.SUCCESS,
        True,
        1,
    )


def test_sentry_command_that_never_shows_is_a_failure():
    rig = started("sentry")
    lost = lose_next(rig, b"\xb0", times=9)
    assert (rig.command("bypass.start"), len(lost)) == (Outcome.FAILED, 3)


def test_beeper_whose_bit_never_follows_is_toggled_an_odd_number_of_times(logged):
    rig = scripted("q1", {"Q1": GOOD})
    assert (rig.command("beeper.toggle"), rig.sent_since(0).count(b"Q\r")) == (Outcome.SUCCESS, 3)
    assert "the UPS did not confirm the change of its beeper" in logged()


@pytest.mark.parametrize("state", [{"mains": False}, {"charge": 10}])
def test_test_that_the_ups_ignores_is_a_failure(state):
    rig = started("megatec")
    vars(rig.power).update(state)
    assert rig.command("test.battery.start.quick") == Outcome.FAILED


@pytest.mark.parametrize(("protocol", "traits"), HIDING[::2])
def test_outage_is_published_while_a_command_is_being_repeated(protocol, traits):
    rig = started(protocol, **traits)
    rig.change_at(began := rig.clock.now() + 0.2, mains=False)
    rig.command("shutdown.return")
    assert next(time for time, words in rig.statuses if "OB" in words) - began < 1


@pytest.mark.parametrize("protocol", ["megatec", "voltronic", "voltronic-qs"])
@pytest.mark.parametrize("gap", [0.5, 0.9, 1.9])
def test_unit_that_ignores_quick_requests_gets_its_cut(protocol, gap):
    halted, running = Rig(protocol, start=False), Rig(protocol, start=False)
    halted.wire.least_interval = running.wire.least_interval = gap
    persist(halted.monitor)
    running.run(90)
    assert running.command("shutdown.return") == Outcome.SUCCESS
    assert None not in (halted.power.cut_at, running.power.cut_at)


@pytest.mark.parametrize(
    ("traits", "command", "most"),
    [
        ({}, "shutdown.return", 1.5),
        ({}, "shutdown.stop", 3),
        ({"hide_shutdown_bit": True}, "shutdown.return", 3),
        ({"stuck_shutdown_bit": True}, "shutdown.return", 6),
    ],
)
def test_simulated_seconds_that_a_command_holds_the_line(traits, command, most):
    rig = started("megatec", **traits)
    began = rig.clock.now()
    assert (rig.command(command), rig.clock.now() - began < most) == (Outcome.SUCCESS, True)


@pytest.mark.parametrize("protocol", ["megatec", "voltronic", "voltronic-qs"])
@pytest.mark.parametrize("seconds", [2.5, 3, 3.5, 4, 5, 5.3, 6])
@pytest.mark.parametrize("is_pending", [False, True])
def test_silence_at_the_start_of_k_does_not_bring_the_harsher_cut(protocol, seconds, is_pending):
    rig = Rig(protocol, BOTH, start=is_pending)
    if is_pending:
        rig.command("shutdown.return", "300")
    rig.faults.silent = True
    mend_after(rig, seconds, rig.faults.clear)
    persist(rig.monitor)
    assert (seconds_to_cut(rig) <= 30, rig.power.restart_after) == (True, 180)


def test_stop_that_is_refused_fails_while_the_ups_shows_a_cut():
    rig = Rig("megatec", refuse_commands=True, start=False)
    rig.power.schedule_cut(120, 180)
    rig.run(2)
    assert rig.command("shutdown.stop") == Outcome.FAILED


def test_unit_with_a_stuck_bit_that_refuses_an_idle_cancellation_is_cut():
    rig = started("megatec", stuck_shutdown_bit=True, refuse_idle_cancel=True)
    assert (rig.command("shutdown.return"), rig.power.cut_at is not None) == (Outcome.SUCCESS, True)


@pytest.mark.parametrize("lost", range(4))
@pytest.mark.parametrize("refused", range(4))
def test_one_refusal_and_one_loss_leave_a_hidden_cut_armed(lost, refused):
    rig = started("megatec", hide_shutdown_bit=True)
    send, number = rig.wire.send, count()

    def spoiling(data, now):
        nth = next(number) if data.startswith(b"S") else None
        if nth != lost:
            rig.unit.stray_refusals += nth == refused
            send(data, now)

    rig.wire.send = spoiling
    assert (rig.kill_power(), rig.power.cut_at is not None) == (Outcome.SUCCESS, True)


def test_slow_bit_is_waited_for_before_a_cancellation_counts_as_failed():
    rig = started("megatec", shutdown_lag=4, refuse_idle_cancel=True)
    rig.command("shutdown.return")
    rig.run(5)
    assert (rig.command("shutdown.stop"), rig.status) == (Outcome.SUCCESS, "OL")


def test_cancelled_cut_whose_bit_comes_late_is_no_fsd():
    rig = started("megatec", shutdown_lag=7)
    break_once_armed(rig, "unplugged", 1)
    assert rig.command("shutdown.return") == Outcome.FAILED
    rig.run(20)
    assert (rig.power.cut_at, rig.ever("FSD")) == (None, False)


@pytest.mark.parametrize(("protocol", "traits"), HIDING[1:])
@pytest.mark.parametrize("earlier", ["confirmed", "in doubt"])
def test_driver_does_not_go_on_cancelling_once_the_host_has_halted(protocol, traits, earlier):
    rig = started(protocol, "offdelay=120", **traits)
    if earlier == "in doubt":
        break_once_armed(rig, "unplugged", 30)
    rig.command("shutdown.return")
    if earlier == "confirmed":
        rig.power.announce = lambda event: rig.break_line("unplugged", True)
    assert rig.kill_power() == Outcome.FAILED
    rig.power.announce = lambda event: None
    rig.power.schedule_cut(120, 180)  # as -k then does, through the port itself
    rig.break_line("unplugged", False)
    rig.run(50)
    assert rig.power.cut_at is not None


def test_silent_sentry_that_turns_out_to_be_small_gets_the_next_command():
    rig = Rig("sentry", BOTH, kva=60, start=False)
    rig.faults.silent = True
    mend_after(rig, 12, rig.faults.clear)
    persist(rig.monitor)
    assert (seconds_to_cut(rig) <= 30, rig.power.restart_after) == (True, None)


def test_cut_that_a_reload_withdraws_is_not_completed():
    rig = started("sentry", "offdelay=120")
    break_once_armed(rig, "silent", 40)
    rig.kill_power()
    rig.options.append("shutdown_method=keystrokes")
    rig.command("driver.reload")
    rig.run(60)
    assert (rig.fresh, rig.monitor.open_order) == (True, None)


def test_cut_at_a_sentrys_panel_is_left_as_it_is_by_the_halt():
    rig = started("sentry", BOTH)
    rig.unit.switch_off_at_panel()
    assert (rig.kill_power(), rig.unit.taken) == (Outcome.INVALID, [])


@pytest.mark.parametrize("first", ["shutdown.return", "shutdown.stayoff"])
def test_sentry_that_has_shown_a_cut_and_now_shows_none_has_failed(first):
    rig = started("sentry")
    rig.command(first)
    rig.command("shutdown.stop")
    lose_next(rig, (b"\xb0\x01", b"\xb0\x06"), times=4)
    assert (rig.command("shutdown.return"), rig.power.cut_at) == (Outcome.FAILED, None)


def test_final_stayoff_is_not_done_until_the_reset_has_got_through():
    rig = started("sentry", "stayoff")
    rig.unit.receive(bytes.fromhex("b0011e00cf b0020300b5 b0060000b6"), rig.clock.now())
    rig.power.cut_at = None  # as after that cut, which leaves its restart set
    send, until = rig.wire.send, []

    def swallow(data, now):
        if not until and data.startswith(b"\xb0\x05"):
            until.append(now + 2.3)
        if not until or now > until[0]:
            send(data, now)

    rig.wire.send = swallow
    assert (rig.kill_power(), rig.power.restart_after) == (Outcome.SUCCESS, None)


@pytest.mark.parametrize(("protocol", "baud"), [("megatec", 2400), ("sentry", 1200)])
def test_driver_that_is_told_to_stop_finishes_a_cut_in_time(protocol, baud):
    traits = {"hide_shutdown_bit": True} if protocol == "megatec" else {}
    rig, asked = started(protocol, f"baud={baud}", baud=baud, **traits), []
    rig.power.announce = lambda event: (asked.append(rig.clock.now()), rig.driver.refuse_more())
    assert (rig.command("shutdown.return"), rig.power.restart_after) == (Outcome.SUCCESS, 180)
    assert asked[-1] - asked[0] < 2


@pytest.fixture
def order_file(tmp_path, monkeypatch):
    monkeypatch.setenv("NUT_STATEPATH", str(tmp_path))
    return lambda rig: OrderFile(rig.monitor.config)


def next_driver(rig, protocol, order_file, *options):
    again = Rig(protocol, "offdelay=120", *options, unit=rig.unit, start=False)
    again.clock.time = rig.clock.now() + 2
    again.monitor.take_over(order_file(again).read())
    again.monitor.on_order = order_file(again).keep
    again.run(18)
    return again


@every_unit
@pytest.mark.parametrize("how", ["confirmed", "to cancel", "to complete"])
@pytest.mark.parametrize("detect", [(), ("protocol=auto",)])
def test_next_driver_takes_over_an_open_cut(order_file, protocol, traits, how, detect):
    rig = started(protocol, "offdelay=120", **traits)
    rig.monitor.on_order = order_file(rig).keep
    if how != "confirmed":
        break_once_armed(rig, "unplugged", 999)
    if how == "to complete":
        rig.kill_power()
    else:
        rig.command("shutdown.return")
    assert f'stage = "{how}"' in order_file(rig).path.read_text()
    rig.power.announce = lambda event: None
    again = next_driver(rig, protocol, order_file, *detect)
    is_kept = how != "to cancel"
    assert (again.ever("FSD"), again.power.cut_at is not None) == (is_kept, is_kept)
    assert not is_kept or again.power.restart_after == 180
    assert again.monitor.device.pending_delay() == (120 if is_kept else None)
    again.skip(130)
    assert not order_file(rig).path.exists()


def test_next_driver_believes_the_bit_that_showed_the_cut(order_file):
    rig = started("megatec", "offdelay=120")
    rig.monitor.on_order = order_file(rig).keep
    rig.command("shutdown.return")
    again = next_driver(rig, "megatec", order_file)
    answer_next(again, "C", "", "NAK")
    assert again.command("shutdown.stop") == Outcome.FAILED
    again.run(10)
    assert ("FSD" in again.words, again.power.cut_at is not None) == (True, True)
    assert (again.command("shutdown.stop"), again.power.cut_at) == (Outcome.SUCCESS, None)


@pytest.mark.parametrize("command", ["shutdown.stop", "shutdown.return"])
def test_cut_that_came_at_once_does_not_make_a_stuck_bit_pass_for_working(command):
    rig = started("megatec", "offdelay=300", stuck_shutdown_bit=True, cut_at_once_if_low=True)
    rig.power.mains, rig.power.charge = False, 10
    rig.run(3)
    assert (rig.command("shutdown.return"), rig.power.output_on) == (Outcome.SUCCESS, False)
    rig.power.mains, rig.power.charge = True, 100
    rig.run(5)
    assert "FSD" not in rig.words
    assert rig.command(command) == Outcome.SUCCESS


def test_stop_of_a_test_fails_while_the_status_still_shows_it():
    rig = started("megatec")
    rig.command("test.battery.start.deep")
    answer_next(rig, "CT", "", "NAK")
    assert (rig.command("test.battery.stop"), rig.status) == (Outcome.FAILED, "OL DISCHRG")
    assert rig.command("test.battery.stop") == Outcome.SUCCESS


def test_stop_of_a_test_that_shows_at_once_is_sent_once():
    rig = started("megatec")
    rig.command("test.battery.start.deep")
    assert (rig.command("test.battery.stop"), rig.unit.taken) == (Outcome.SUCCESS, ["TL", "CT"])


def test_stop_of_a_test_waits_for_a_slow_bit():
    rig = started("megatec", test_lag=4)
    rig.command("test.battery.start.deep")
    rig.run(10)
    assert rig.command("test.battery.stop") == Outcome.SUCCESS


def test_cut_of_another_port_or_boot_is_not_taken_over_and_a_damaged_file_is_ignored(
    order_file, logged
):
    file = order_file(Rig("megatec"))
    sample = (TOP / "tests/data/cut-format-1.toml").read_text()
    ours = sample.replace("0b5e1c7e", boot_id()).replace("/dev/ttyUSB0", "/dev/virtual")
    file.path.write_text(ours)
    assert file.read() == Handover("shutdown_return", 30, 4741.5, Stage.TO_CANCEL, False)
    file.keep(file.read())
    assert file.path.read_text() == ours
    (alias := file.path.with_name("by-id")).symlink_to("/dev/virtual")
    file.path.write_text(ours.replace("/dev/virtual", str(alias)))
    assert file.read()
    others = ours.replace("virtual", "other"), ours.replace(boot_id(), "x")
    damaged = ours[:-9], ours.replace("30", "inf"), ours.replace("to cancel", "sent"), "\0"
    for text in (*others, *damaged):
        file.path.write_text(text)
        assert file.read() is None
    assert sum("ignoring" in each for each in logged()) == 3
    assert sum("left open on /dev/other" in each for each in logged()) == 1


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_k_reopens_a_connection_that_has_gone_half_open(protocol):
    rig = started(protocol)
    rig.power.announce = lambda event: rig.break_line("silent", True)

    def reopen(baud, open_anew=rig.link.open):
        rig.power.announce = lambda event: None
        rig.break_line("silent", False)
        open_anew(baud)

    rig.link.open = reopen
    persist(rig.monitor)
    assert (seconds_to_cut(rig) > 25, rig.power.restart_after) == (True, 180)


@pytest.mark.parametrize(
    ("protocol", "traits", "restart"),
    [("megatec", {}, 180), ("sentry", {}, 180), ("sentry", {"kva": 60}, None)],
)
def test_k_that_cannot_reach_the_ups_replaces_a_cut_in_doubt_if_it_has_one(
    protocol, traits, restart
):
    rig = started(protocol, **traits)
    break_once_armed(rig, "unplugged", 60)
    assert rig.command("shutdown.stayoff", "120") == rig.kill_power() == Outcome.FAILED
    rig.run(70)
    assert (rig.power.cut_at and rig.power.restart_after) == restart
    assert (rig.power.cut_at is None) == (restart is None)


def test_cancellation_that_cannot_be_sent_still_withdraws_a_cut_in_doubt():
    rig = started("megatec", "offdelay=120")
    break_once_armed(rig, "unplugged", 20)
    assert rig.kill_power() == rig.command("shutdown.stop") == Outcome.FAILED
    rig.run(20)
    assert (rig.power.cut_at, rig.ever("FSD")) == (None, False)


@pytest.mark.parametrize("dies_at", [2.5, 4, 6, 9])
def test_line_that_dies_during_a_sentrys_final_stayoff_leaves_a_cut(dies_at):
    rig = started("sentry", "stayoff", "offdelay=120", hide_coded_cut=True)
    mend_after(rig, dies_at, lambda: rig.break_line("silent", True))
    rig.kill_power()
    assert rig.power.cut_at is not None


def test_k_cancels_its_own_hidden_cut_surely():
    rig = started("megatec", hide_shutdown_bit=True, first_order_stands=True)
    rig.command("shutdown.stayoff", "300")
    lose_next(rig, b"C")
    assert (rig.kill_power(), rig.power.restart_after) == (Outcome.SUCCESS, 180)


@pytest.mark.parametrize("deaf_for", [3.5, 4, 4.5, 5])
@pytest.mark.parametrize("is_running", [False, True])
def test_k_does_not_take_an_earlier_cut_for_its_own(deaf_for, is_running):
    rig = Rig("megatec", first_order_stands=True, start=False)
    rig.power.schedule_cut(300, None)
    rig.run(2 if is_running else 0)
    rig.faults.silent = True
    mend_after(rig, deaf_for + (3 if is_running else 0), rig.faults.clear)
    persist(rig.monitor)
    assert rig.power.restart_after == 180


@pytest.mark.parametrize("command", ["shutdown.return", "shutdown.stayoff"])
def test_sentry_gets_its_whole_order_before_the_shortest_delay_is_over(command):
    rig = started("sentry", "baud=1200", baud=1200)
    assert (rig.command(command, "1"), rig.power.output_on) == (Outcome.SUCCESS, True)
    assert (seconds_to_cut(rig) < 5, bool(rig.power.restart_after)) == (True, "return" in command)


def test_settling_our_cut_leaves_one_at_the_panel_alone():
    rig = started("sentry")
    break_once_armed(rig, "unplugged", 3)
    rig.command("shutdown.return")
    rig.unit.switch_off_at_panel()
    rig.run(15)
    assert (seconds_to_cut(rig) > 500, rig.status) == (True, "FSD OL")


def test_default_shutdown_replaces_our_own_hidden_cut():
    rig = started("megatec", hide_shutdown_bit=True, refuse_idle_cancel=True)
    rig.command("shutdown.stayoff")
    assert (rig.command("shutdown.default"), rig.power.restart_after) == (Outcome.SUCCESS, 180)


def test_reopened_bridge_still_cancels_the_kind_of_cut_that_stays_off():
    rig = UsbRig("fabula")
    break_once_armed(rig, "unplugged", 1)
    rig.break_line = lambda how, broken: setattr(rig.socket, "plugged", not broken)
    assert rig.command("shutdown.stayoff") == Outcome.FAILED
    rig.run(10)
    assert (0x1A in rig.bridge.indexes_read, rig.power.cut_at) == (True, None)


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_ups_that_is_found_again_keeps_its_delays_and_its_cut(protocol):
    rig = started(protocol, "protocol=auto")
    rig.set("ups.delay.start", "600")
    rig.command("shutdown.return", "600")
    rig.faults.silent = True
    rig.run_until(lambda: rig.monitor.device is None, 120)
    rig.faults.silent = False
    rig.run_until(lambda: rig.fresh)
    rig.run(3)
    delays = [rig.variables[f"ups.delay.{name}"] for name in ("shutdown", "start")]
    assert (rig.status, delays) == ("FSD OL", ["600", "600"])


def test_k_that_cuts_no_power_leaves_a_cut_in_doubt_to_be_cancelled():
    rig = started("megatec", "offdelay=120", "sdcommands=beeper.toggle")
    break_once_armed(rig, "unplugged", 20)
    assert rig.command("shutdown.return") == rig.kill_power() == Outcome.FAILED
    rig.run(30)
    assert (rig.power.cut_at, "Q" in rig.unit.taken) == (None, False)


def test_slow_bit_is_waited_for_when_only_the_last_cancellation_arrives():
    rig = started("megatec", shutdown_lag=4)
    rig.command("shutdown.return")
    rig.run(6)
    lose_next(rig, b"C", times=2)
    assert (rig.command("shutdown.stop"), rig.power.cut_at) == (Outcome.SUCCESS, None)


@pytest.mark.parametrize("damage", ["drop", "flip", "insert"])
@pytest.mark.parametrize("first", ["lose", "drop"])
def test_unreadable_refusal_is_no_consent(first, damage):
    rig = started("megatec", refuse_commands=True)
    rig.faults.planned += [first, None, damage]
    assert rig.command("shutdown.return") == Outcome.FAILED
    rig.run(2)
    assert not rig.ever("FSD")


@pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs"])
@pytest.mark.parametrize("is_final", [False, True])
def test_late_refusal_by_echo_is_no_consent(protocol, is_final):
    rig = started(protocol, refuse_commands=True)
    send = rig.wire.send

    def delay_the_answer_to_a_cut(data, now):
        rig.wire.run_units(now)
        if data.startswith(b"S"):
            rig.faults.planned.append("late")
        send(data, now)

    rig.wire.send = delay_the_answer_to_a_cut
    assert (rig.kill_power() if is_final else rig.command("shutdown.return")) == Outcome.FAILED
    rig.run(2)
    assert not rig.ever("FSD")


def test_unit_whose_answer_to_a_cut_is_unknown_gets_it_once_more():
    rig = scripted("q1", {"Q1": GOOD, "S.5R0003": b"OK!\r"})
    assert rig.command("shutdown.return") == Outcome.SUCCESS
    assert rig.sent_since(0).count(b"S.5R0003\r") == 3


@pytest.mark.parametrize("lost", range(1, 7))
@pytest.mark.parametrize("is_final", [False, True])
@pytest.mark.parametrize("traits", [{"hide_shutdown_bit": True}, {"shutdown_lag": 4}])
@pytest.mark.parametrize("acceptance", ["", "OK!"])
def test_unit_that_refuses_a_repeat_gets_its_cut_though_one_is_lost(
    lost, is_final, traits, acceptance
):
    rig = started("megatec", **traits)
    answer, sendings = rig.unit._answer, count(1)

    def refuse_a_repeat(request):
        if not request.startswith("S"):
            return answer(request)
        if next(sendings) == lost:
            return ""
        return "NAK" if rig.power.cut_at else answer(request) + acceptance

    rig.unit._answer = refuse_a_repeat
    outcome = rig.kill_power() if is_final else rig.command("shutdown.return")
    assert (outcome, rig.power.cut_at is not None) == (Outcome.SUCCESS, True)


def test_stray_refusal_of_the_status_is_no_late_refusal_of_a_cancellation():
    rig = started("megatec", hide_shutdown_bit=True, refuse_idle_cancel=True)
    rig.command("shutdown.return")
    cancel = rig.power.cancel_cut

    def cancel_and_be_busy():
        cancel()
        rig.unit.stray_refusals = 1

    rig.power.cancel_cut, rig.unit._refusal = cancel_and_be_busy, lambda request: "NAK"
    assert (rig.command("shutdown.stop"), rig.power.cut_at) == (Outcome.SUCCESS, None)


def refuse_repeated_cuts(rig):
    answer = rig.unit._answer

    def refuse_a_repeat(request):
        return request if request.startswith("S") and rig.power.cut_at else answer(request)

    rig.unit._answer = refuse_a_repeat


def test_short_cut_that_is_refused_on_repeat_is_announced_before_it_comes():
    rig = started("megatec", hide_shutdown_bit=True)
    refuse_repeated_cuts(rig)
    lose_next(rig, b"C")
    assert (rig.command("load.off"), rig.power.output_on) == (Outcome.SUCCESS, True)
    rig.run(40)
    assert (rig.ever("FSD"), rig.power.output_on) == (True, False)


@pytest.mark.parametrize("good_replies", range(6))
def test_late_acceptance_does_not_make_an_adapters_echo_pass_for_a_refusal(good_replies):
    rig = started("voltronic", hide_shutdown_bit=True)
    rig.wire.echo = True
    rig.run(10)
    rig.faults.planned.extend([*[None] * good_replies, "late"])
    assert (rig.kill_power(), rig.power.cut_at is not None) == (Outcome.SUCCESS, True)
