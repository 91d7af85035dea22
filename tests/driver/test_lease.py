"""A drill that is killed at any step leaves no cut to come, and never shows FSD."""

import pytest

from nutbridge.driver import lease
from nutbridge.nut.request import Outcome, Request
from nutbridge.simulators import SIMULATORS
from tests.virtual import Rig

UNITS = [
    ("megatec", (), {}),
    ("megatec", (), {"hide_shutdown_bit": True}),
    ("megatec", (), {"shutdown_lag": 3}),
    ("voltronic-qs", (), {}),
    ("voltronic", (), {}),
    ("sentry", (), {}),
    ("sentry", ("shutdown_method=keystrokes", "sdcommands=shutdown.stayoff"), {}),
]


class Drill:
    """Its connection, which goes at a given time, even in the middle of an exchange."""

    def __init__(self, rig, lasts, renews=True):
        self.rig, self.renews, self.dies_at = rig, renews, rig.clock.now() + lasts
        rig.driver.submit(Request("INSTCMD", lease.CUT, abandoned=lambda: self.is_dead))

    @property
    def is_dead(self):
        return self.rig.clock.now() >= self.dies_at

    def run(self, seconds):
        end = self.rig.clock.now() + seconds
        while self.rig.clock.now() < end:
            if self.renews and not self.is_dead:
                self.rig.submit("QUERY", "drill")
            self.rig.run(0.5)


def ready(protocol="megatec", options=(), traits=None):
    rig = Rig(protocol, "offdelay=60", *options, **traits or {})
    rig.run(5)
    return rig


@pytest.mark.long
@pytest.mark.parametrize(("protocol", "options", "traits"), UNITS)
def test_drill_killed_at_any_step(protocol, options, traits):
    for lasts in (0, 0.05, 0.2, 0.4, 0.7, 1, 1.5, 2.5, 4, 8, 25):
        rig = ready(protocol, options, traits)
        Drill(rig, lasts).run(lasts + 20)
        assert (rig.power.cut_at, rig.power.output_on, rig.ever("FSD")) == (None, True, False), (
            lasts
        )
    assert rig.power.restart_after != 0  # so a cut was ordered


@pytest.mark.parametrize(("protocol", "options", "traits"), UNITS)
def test_drill_that_lives_gets_its_cut_with_no_fsd(protocol, options, traits):
    rig = ready(protocol, options, traits)
    drill = Drill(rig, 1000)
    drill.run(25)
    assert rig.power.cut_at
    rig.power.cut_at = min(rig.power.cut_at, rig.power.time + 45)  # by keystrokes, ten minutes
    drill.run(60)
    assert (rig.power.output_on, rig.ever("FSD")) == (False, False)


@pytest.mark.parametrize("how", ["silent", "unplugged"])
def test_cut_is_cancelled_when_contact_returns(how):
    rig = ready()
    drill = Drill(rig, 8)
    drill.run(5)
    for is_broken in (True, False):
        rig.break_line(how, is_broken)
        drill.run(15)
    assert (rig.power.cut_at, rig.ever("FSD")) == (None, False)


@pytest.mark.parametrize(("protocol", "options", "traits"), UNITS[:6])
def test_cut_that_runs_late_is_still_cancelled(protocol, options, traits):
    rig = ready(protocol, options, traits)
    drill = Drill(rig, 75)
    drill.run(20)
    rig.power.cut_at += 60
    drill.run(54)
    for is_silent, seconds in ((True, 4), (False, 15)):
        rig.break_line("silent", is_silent)
        drill.run(seconds)
    assert (rig.power.cut_at, rig.power.output_on, rig.ever("FSD")) == (None, True, False)


@pytest.mark.parametrize("protocol", ["megatec", "sentry"])
def test_detected_unit_is_not_given_up_in_a_drill(protocol):
    rig = Rig("auto", "offdelay=180", unit=SIMULATORS[protocol]())
    rig.run(10)
    drill = Drill(rig, 73)
    for is_silent, seconds in ((False, 5), (True, 70), (False, 60)):
        rig.break_line("silent", is_silent)
        drill.run(seconds)
    assert (rig.power.cut_at, rig.power.restart_after != 0, rig.ever("FSD")) == (None, True, False)


def test_output_that_is_to_stay_off_does_though_the_unit_fell_silent():
    rig = ready(options=["stayoff"])
    drill = Drill(rig, 1000)
    drill.run(58)
    rig.break_line("silent", True)
    drill.run(12)
    assert rig.command(lease.RELEASE) == Outcome.SUCCESS
    rig.break_line("silent", False)
    rig.run(20)
    assert not rig.power.output_on


@pytest.mark.parametrize("ending", ["the connection goes", "the driver stops"])
def test_cancellation_does_not_wait_for_the_lease_to_lapse(ending):
    rig = ready()
    drill = Drill(rig, 5 if ending == "the connection goes" else 1000)
    drill.run(4.9)
    if ending == "the driver stops":
        rig.driver.refuse_more()
    drill.run(1.5)
    assert (rig.power.cut_at, rig.driver.is_busy) == (None, False)


def test_lease_lapses_unless_it_is_renewed():
    rig = ready()
    Drill(rig, 1000, renews=False).run(12)
    assert rig.power.cut_at is None


def test_next_driver_cancels_what_a_crash_left():
    rig = ready()
    Drill(rig, 1000).run(5)
    again = Rig("megatec", "offdelay=60", unit=rig.unit, start=False)
    again.clock.time = rig.clock.now()
    again.monitor.take_over(rig.monitor.open_order)
    again.run(5)
    assert (again.power.cut_at, again.ever("FSD")) == (None, False)


@pytest.mark.parametrize("command", ["shutdown.return", "driver.killpower"])
def test_cut_in_earnest_is_neither_hidden_nor_cancelled(command):
    rig = ready()
    drill = Drill(rig, 10)
    drill.run(5)
    outcome = rig.kill_power() if command == "driver.killpower" else rig.command(command)
    drill.run(20)
    assert (outcome, rig.power.cut_at is not None, "FSD" in rig.words) == (
        Outcome.SUCCESS,
        True,
        True,
    )


def test_drill_does_not_replace_a_cut_in_earnest():
    rig = ready()
    rig.command("shutdown.return")
    rig.run(2)
    assert (rig.command(lease.CUT), "FSD" in rig.words) == (Outcome.INVALID, True)
