"""-k and the commands that cut power: always sent, and only as ordered."""

from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from nutbridge import logs
from nutbridge.config.source import Source
from nutbridge.driver import kill_power
from nutbridge.driver.kill_power import persist
from nutbridge.errors import ConfigError, InvalidRequest, LinkError, PortBusy, PortDenied
from nutbridge.nut.request import Outcome
from tests.protocols.test_megatec import GOOD
from tests.virtual import Rig, scripted

with_commands = pytest.mark.parametrize("protocol", ["megatec", "voltronic-qs", "sentry"])
HEAD = "[ups]\ndriver = nutbridge\nport = /dev/ttyS9\nprotocol = sentry\nondelay = 300\n"


def mend_after(rig, seconds, mend):
    sleep, due = rig.clock.sleep, rig.clock.now() + seconds

    def sleep_and_mend(time):
        sleep(time)
        if rig.clock.now() >= due:
            mend()

    rig.clock.sleep = sleep_and_mend


def plan(rig):
    return [words[1] for words in rig.request("QUERY", "plan")[:-1]]


@with_commands
@pytest.mark.parametrize("detect", [False, True])
@pytest.mark.parametrize("late", [3, 15])
def test_late_port_is_waited_for(protocol, detect, late):
    rig = Rig(protocol, *["protocol=auto"] * detect, start=False)
    rig.link.plugged = False
    mend_after(rig, late, lambda: rig.break_line("unplugged", False))
    persist(rig.monitor)
    assert rig.power.cut_at - rig.power.time == pytest.approx(30, abs=2)


def test_sentry_is_asked_until_it_says_what_it_is():
    rig = Rig("sentry", start=False)
    rig.faults.silent = True
    mend_after(rig, 10, rig.faults.clear)
    persist(rig.monitor)
    assert rig.power.cut_at is not None


@pytest.mark.parametrize(
    ("error", "seconds"), [(LinkError("x"), 20), (PortBusy("x"), 20), (PortDenied("x"), 0)]
)
def test_waiting_is_bounded(error, seconds):
    def fail(baud):
        raise error

    rig = Rig("megatec", start=False)
    rig.link.open, started = fail, rig.clock.now()
    with pytest.raises(type(error)):
        persist(rig.monitor)
    assert rig.clock.now() - started == pytest.approx(seconds, abs=1)


def test_unit_that_cannot_be_cut_is_not_waited_for():
    rig = Rig("sentry", kva=60, start=False)
    started = rig.clock.now()
    with pytest.raises(InvalidRequest, match="SWBY"):
        persist(rig.monitor)
    assert rig.clock.now() - started < 1


def test_cable_that_draws_power_from_the_port_is_given_a_second():
    rig = Rig("megatec", start=False)
    rig.unit.receive = lambda data, now: b"@\r" if now < 1000.9 else GOOD * (data == b"Q1\r")
    persist(rig.monitor)
    times = [when - 1000 for when, data in rig.link.sent if data == b"Q1\r"]
    assert times[:2] == [0, pytest.approx(1, abs=0.01)]


@pytest.mark.parametrize(
    "line",
    [
        *("ofdelay = 60", "offdelay = 1 minute", "offdelay = 99999", "mapping = none.toml"),
        *("override.ups.delay.shutdown = 99999", "sdcommands = shutdown.retrun", "stayoff = no"),
        *('desc = "a # b"', "norating", "chroot = /jail", "novendor", "novendr"),
    ],
)
def test_mistake_in_ups_conf_costs_only_its_own_line(ups_conf, logged, line):
    ups_conf(f"{HEAD}{line}\n")
    settings = Source("ups").salvage().settings
    assert (settings.ondelay, settings.offdelay, settings.stayoff) == (300, None, False)
    assert "ups.conf:6" in logged()[-1]


@pytest.mark.parametrize("line", ["adress = 2", "address = 9", "prot = /dev/ttyS1", "vendr = x"])
def test_mistake_in_which_ups_is_meant_cuts_none(ups_conf, line):
    ups_conf(f"{HEAD}{line}\n")
    with pytest.raises(ConfigError, match="another UPS might be cut"):
        Source("ups").salvage()


@pytest.mark.parametrize(
    ("line", "options"),
    [("statepath = /a", ()), ("STATEPATH = /a", ()), ("statepath = /b", ("StatePath=/a",))],
)
def test_running_driver_is_looked_for_where_it_serves(ups_conf, line, options):
    ups_conf(f"{line}\n{HEAD}")
    source = Source("ups", options)
    assert source.locate().settings.statepath == source.load().settings.statepath == "/a"


def test_line_with_no_equals_sign_does_not_move_the_running_driver(ups_conf):
    ups_conf(f"statepath = /a\nSTATEPATH /b\n{HEAD}")
    assert Source("ups").locate().settings.statepath == "/a"


def go_deaf_after_the_cut(rig):
    rig.power.announce = lambda event: rig.faults.rates.update(lose=1)


@with_commands
def test_cut_that_is_reported_as_failed_is_not_left_armed(protocol):
    rig = Rig(protocol)
    go_deaf_after_the_cut(rig)
    assert (rig.command("shutdown.return"), rig.power.cut_at) == (Outcome.FAILED, None)


def test_other_unconfirmed_command_cancels_nothing():
    rig = Rig("megatec")
    go_deaf_after_the_cut(rig)
    assert (rig.command("test.battery.start.quick"), rig.unit.taken) == (Outcome.FAILED, ["T"])


def test_unconfirmed_cut_ends_the_list_of_sdcommands():
    rig = Rig("megatec", "sdcommands=shutdown.return,shutdown.stayoff")
    go_deaf_after_the_cut(rig)
    assert (rig.kill_power(), rig.unit.taken) == (Outcome.SUCCESS, ["C", "S.5R0003"])


@pytest.mark.parametrize(
    ("protocol", "options", "expected"),
    [
        ("megatec", ["sdcommands=shutdown.return,load.off"], [r"C\r S.5R0003\r", "30", "True"]),
        ("megatec", ["sdcommands=load.off,shutdown.return"], [r"C\r S.2R0000\r", "12", "False"]),
        ("megatec", ["stayoff", "offdelay=61"], [r"C\r S02R0000\r", "120", "False"]),
        (
            "sentry",
            ["ondelay=0"],
            ["hex b0 01 1e 00 cf, b0 02 01 00 b3, b0 06 00 00 b6, each twice", "30", "True"],
        ),
        (
            "sentry",
            ["stayoff"],
            [
                "hex b0 05 00 00 b5 twice, b0 01 1e 00 cf; "
                "unless confirmed, the keys 9 0 3 7 4 7 2 6 3",
                "30",
                "False",
            ],
        ),
        (
            "sentry",
            ["stayoff", "shutdown_method=keystrokes"],
            ["the keys 9 0 3 7 4 7 2 6 3", "600", "False"],
        ),
        ("megatec", ["sdcommands=beeper.toggle"], []),
        ("sentry", ["sdcommands=bypass.start"], []),
    ],
)
def test_plan_is_what_would_be_sent(protocol, options, expected):
    assert plan(Rig(protocol, *options)) == expected


@with_commands
def test_final_cut_replaces_an_earlier_one_that_would_stay_off(protocol):
    rig = Rig(protocol)
    rig.power.schedule_cut(500, None)
    assert rig.command("shutdown.default") == Outcome.SUCCESS
    assert rig.unit.taken[0] in ("C", "b0 05 00 00 b5")
    rig.run_until(lambda: not rig.power.output_on, 32)
    rig.run_until(lambda: rig.power.output_on, 200)


def test_second_order_cancels_the_first():
    rig = Rig("megatec")
    for command in ("shutdown.stayoff", "shutdown.return"):
        rig.command(command)
    assert rig.unit.taken == ["S.5R0000", "C", "S.5R0003"]
    rig.kill_power()
    assert rig.unit.taken[3:] == ["C", "S.5R0003"]


def test_default_shutdown_is_advertised_only_where_it_works():
    assert "shutdown.default" in scripted("q1", {"Q1": GOOD}).commands
    assert "shutdown.default" not in Rig("sentry", kva=60).commands


def test_debug_level_is_published_and_writable(monkeypatch):
    monkeypatch.setattr(logs, "debug_level", 0)
    rig = Rig("megatec")
    assert rig.variables["driver.debug"] == "0"
    assert [rig.set("driver.debug", text) for text in ("2", "x")] == [0, Outcome.INVALID]
    assert (rig.variables["driver.debug"], logs.log.level) == ("2", logs.WIRE)


def test_k_uses_the_port_itself_if_the_running_driver_is_too_busy_to_be_armed(monkeypatch):
    asked = []
    driver = SimpleNamespace(tracked=lambda request: asked.append(request) or Outcome.FAILED)
    monkeypatch.setattr(kill_power, "Instance", lambda path: nullcontext(driver))
    assert not kill_power.ask_running_driver(Rig("megatec").monitor.config)
    assert asked == ["SET driver.flag.allow_killpower 1"]
