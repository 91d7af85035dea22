"""A command's outcome is what the UPS will do, whatever is lost on the way."""

import pytest

from nutbridge.driver.kill_power import persist
from nutbridge.nut.request import Outcome
from tests.protocols.test_megatec import GOOD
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
    assert rig.run_until(lambda: "FSD" in rig.words) < 12


@every_unit
def test_lost_cancellation_is_sent_again(protocol, traits):
    rig = started(protocol, "offdelay=120", **traits)
    assert (rig.command("shutdown.return"), rig.run(1), rig.status)[::2] == (0, "FSD OL")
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
    assert (rig.command("shutdown.stop"), rig.run(1), rig.status)[::2] == (Outcome.FAILED, "FSD OL")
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
    assert (rig.command("shutdown.stop"), rig.run(1), rig.status)[::2] == (Outcome.FAILED, "FSD OL")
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
    first.run(300)
    rig = Rig("sentry", "stayoff", unit=first.unit, start=False)
    rig.clock.time = first.clock.now()
    rig.run(2)
    lose_next(rig, b"\xb0\x05", lost)
    assert (rig.kill_power() if final else rig.command("shutdown.stayoff")) == Outcome.SUCCESS
    rig.run(1000)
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
    assert (rig.command("shutdown.return"), rig.run(2), rig.ever("FSD"))[::2] == (0, False)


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
    assert (rig.command(command), has_worked(rig), len(rig.unit.taken)) == (0, True, 1)


@pytest.mark.parametrize(
    ("protocol", "command", "start"),
    [("megatec", "beeper.toggle", b"Q\r"), ("sentry", "bypass.start", b"\xb0")],
)
def test_other_command_that_never_shows_is_a_failure(protocol, command, start):
    rig = started(protocol)
    lost = lose_next(rig, start, times=9)
    assert (rig.command(command), len(lost)) == (Outcome.FAILED, 3)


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
