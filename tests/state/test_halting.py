import pytest

from nutbridge.battery.history import History
from tests.virtual import ALL_PROTOCOLS, PROTOCOLS, Rig

EVERY_LIMIT = ("halt_after=1", "halt_below_charge=100", "halt_below_runtime=99999")


def outage(protocol, *options, **arguments):
    rig = Rig(protocol, *options, **arguments)
    rig.run(3)
    rig.power.mains = False
    return rig


@pytest.mark.long
@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_halt_after(protocol, logged):
    rig = outage(protocol, "halt_after=30")
    assert 30 <= rig.run_until(lambda: "LB" in rig.words) <= 33
    assert "OB" in rig.words
    assert sum("(halt_after)" in message for message in logged()) == 1
    rig.power.mains = True
    rig.run(4)
    assert "LB" not in rig.words
    rig.run(10)
    rig.power.mains = False
    assert rig.run_until(lambda: "LB" in rig.words) >= 30


@pytest.mark.long
@pytest.mark.parametrize("protocol", [*PROTOCOLS, "voltronic"])
def test_halt_below_charge(protocol):
    rig = outage(protocol, "halt_below_charge=60")
    rig.run_until(lambda: "LB" in rig.words, 600)
    assert 45 < rig.power.charge < 72


@pytest.mark.long
@pytest.mark.parametrize("protocol", [*PROTOCOLS, "voltronic"])
def test_halt_below_runtime(protocol):
    rig = outage(protocol, "halt_below_runtime=300")
    rig.run_until(lambda: "LB" in rig.words, 600)
    assert 200 < rig.power.seconds_left < 480


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_units_own_warning_still_counts(protocol):
    rig = outage(protocol, "halt_after=9999", "halt_below_charge=1", "halt_below_runtime=1")
    rig.power.charge = 15
    assert rig.run_until(lambda: {"OB", "LB"} <= rig.words) < 3
    rig.run(3)
    assert rig.monitor.journal.current.low_after < 3


@pytest.mark.parametrize("flags", [(), ("report_cal",)])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_never_on_mains_or_in_a_test(protocol, flags):
    rig = Rig(protocol, *EVERY_LIMIT, *flags, start=False)
    rig.power.charge = 70
    rig.run(20)
    rig.power.start_test(8 if protocol == "sentry" else 100)  # its own tests are never longer
    rig.run(120)
    assert not rig.ever("LB")


def test_time_in_a_test_does_not_count_for_the_outage_that_follows():
    rig = Rig("megatec", "halt_after=30")
    rig.power.start_test(100)
    rig.run(50)
    rig.power.mains = False
    assert rig.run_until(lambda: "LB" in rig.words) >= 30
    assert rig.variables["ups.test.result"].startswith("Aborted")


def test_a_value_that_only_stands_in_halts_nothing():
    rig = outage("megatec", "halt_below_runtime=1000", "default.battery.runtime=900")
    rig.run(30)
    assert not rig.ever("LB")


def test_lb_stays_when_the_runtime_recovers_and_goes_when_the_option_does():
    rig = outage("sentry", "halt_below_runtime=400")
    rig.run_until(lambda: "LB" in rig.words, 600)
    rig.power.load = 5
    rig.run(10)
    assert (int(rig.variables["battery.runtime"]) > 400, "LB" in rig.words) == (True, True)
    rig.options.pop()
    rig.command("driver.reload")
    rig.run(2)
    assert "LB" not in rig.words


def test_one_reply_that_shows_mains_does_not_reset_the_time():
    rig = outage("megatec", "halt_after=30")
    rig.run(20)
    rig.power.mains = True
    rig.run_until(lambda: "OL" in rig.words)
    rig.power.mains = False
    assert rig.run_until(lambda: "LB" in rig.words) < 12


@pytest.mark.parametrize(
    ("boot", "down_for", "lb_after"), [("a", 10, 40), ("b", 10, 100), ("a", 2000, 100)]
)
def test_restart_goes_on_with_the_same_outage_only(boot, down_for, lb_after):
    saved = []
    first = outage("megatec", "halt_after=100", journal=History(saved.append, "a"))
    first.run(50)
    journal = History(boot=boot)
    journal.open(saved[-1])
    second = Rig("megatec", "halt_after=100", journal=journal, start=False)
    second.power.mains, second.clock.time = False, first.clock.now() + down_for
    assert second.run_until(lambda: "LB" in second.words, 200) == pytest.approx(lb_after, abs=2)


@pytest.mark.parametrize(
    ("options", "drops", "fast"),
    [((), 0, True), (("pollinterval=0.5",), 0, False), ((), 0.2, False)],
)
def test_polls_faster_on_battery_unless_told_or_dropping(options, drops, fast):
    rig = outage("megatec", *options)
    rig.faults.rates["lose"] = drops
    rig.run(60)
    since = rig.clock.now()
    rig.run(20)
    assert (len(rig.sent_since(since)) > 70) == fast
    assert fast or len(rig.sent_since(since)) < 45
