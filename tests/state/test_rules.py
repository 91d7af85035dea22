"""Which words need a second reading, and what losing contact forgets."""

import logging

import pytest

from nutbridge.config.settings import Settings
from nutbridge.protocols.reading import Facts
from nutbridge.state.halting import HaltingRules
from nutbridge.state.status import Flag, StatusRules, alarms, notices, status_variables
from nutbridge.state.thresholds import reason_to_halt
from tests.virtual import Rig


@pytest.mark.parametrize(
    ("readings", "published", "wants_another"),
    [
        ("OB+LB", "OB", True),
        ("OB+LB OB+LB", "OB+LB", False),
        ("LB OB+LB", "OB", True),
        ("OB OB+LB", "OB", True),
        ("- - LB", "-", True),
        ("LB LB", "LB", False),
        ("OB+LB forget OB+LB", "OB", True),
        ("-", "-", True),
        ("- -", "-", False),
        ("- - FSD", "-", True),
        ("- - FSD FSD", "FSD", False),
        ("FSD FSD FSD", "-", False),
        ("FSD - FSD FSD", "-", False),
        ("- - forget FSD FSD", "-", False),
        ("- - FSD FSD forget FSD FSD", "FSD", False),
        ("- - FSD FSD forget forget forget FSD FSD", "FSD", False),
    ],
)
def test_sequence(readings, published, wants_another):
    rules = StatusRules(trust_one_reading=False)
    for reading in readings.split():
        words = (
            rules.forget() if reading == "forget" else rules.admit(set(reading.split("+")) - {"-"})
        )
    assert (words, rules.wants_second_reading) == (set(published.split("+")) - {"-"}, wants_another)


@pytest.mark.parametrize(
    ("charge", "runtime", "low"), [(101, 0, True), (0, 601, True), (100, 600, False)]
)
def test_ignorelb_takes_either_threshold_strictly(charge, runtime, low):
    limits = (
        f"override.battery.charge.low={min(charge, 100)}",
        f"override.battery.runtime.low={runtime}",
    )
    rig = Rig("sentry", "ignorelb", *limits, *["override.battery.charge=99"] * (charge > 100))
    assert ("LB" in rig.words) == low


@pytest.mark.parametrize(("options", "announces"), [((), True), (("ignoresab",), False)])
def test_ignoresab(options, announces):
    rig = Rig("megatec", *options)
    rig.run(2)
    rig.power.schedule_cut(600, None)
    rig.run(2)
    assert ("FSD" in rig.words) == announces


@pytest.mark.parametrize("options", [(), ("report_cal",)])
def test_cal_from_a_users_mapping_needs_report_cal_too(tmp_path, options):
    (tmp_path / "own.toml").write_text('[flags]\nups_failed = { status = "CAL" }')
    rig = Rig("megatec", f"mapping={tmp_path}/own.toml", *options)
    rig.power.faulty = True
    rig.run(2)
    assert ("CAL" in rig.words) == bool(options)


def test_what_is_an_alarm_and_what_a_notice():
    flags = [Flag("lost", alarm=2, outage=True), Flag("fan", alarm=1, notice=True), Flag("plain")]
    assert [alarms(flags, words) for words in ({"OB"}, set())] == [["fan"], ["fan", "lost"]]
    assert notices(flags) == {}
    more = [Flag("a", notice=True), Flag("b", notice=True)]
    assert notices(flags + more) == {"experimental.ups.notice": "a; b"}


def test_halt_options_at_their_limits():
    settings = Settings(halt_after=60, halt_below_charge=30, halt_below_runtime=120)

    def reason(charge, runtime, seconds):
        found = {"battery.charge": str(charge), "battery.runtime": str(runtime)}
        return reason_to_halt(settings, found, seconds)

    assert reason(30, 120, 59.9) is None
    assert reason(30, 120, 60) == "on battery for 60 s (halt_after)"
    assert reason(29, 120, 0) == "the charge is down to 29% (halt_below_charge)"
    assert reason(30, 119, 0) == "the runtime is down to 119 s (halt_below_runtime)"


def test_brownout_is_recorded_and_is_no_time_on_battery():
    rig = Rig("sentry", "halt_after=5")
    rig.power.brownout = True
    rig.run(30)
    assert (rig.monitor.journal.current.kind, rig.ever("LB")) == ("brownout", False)


def test_low_battery_in_a_quick_test_raises_rb():
    rig = Rig("megatec")
    rig.run(3)
    rig.power.health = 10
    rig.power.start_test(10)
    rig.run(15)
    assert rig.status == "OL RB"


def test_flags_are_logged_when_they_change(caplog):
    caplog.set_level(logging.DEBUG, "nutbridge")
    rig = Rig("megatec")
    rig.power.faulty = True
    rig.run(5)
    assert caplog.messages.count("flags: UPS fault") == 1


@pytest.mark.parametrize(
    ("lengths", "ending"),
    [((100, 100, 51), "c"), ((100, 100, 52), "b; +1 more"), ((256,), "+1 more")],
)
def test_alarm_text_keeps_as_many_faults_as_fit(lengths, ending):
    faults = [letter * length for letter, length in zip("abc", lengths, strict=False)]
    assert status_variables(set(), faults)["ups.alarm"].endswith(ending)


def test_ol_comes_right_after_fsd():
    assert status_variables({"FSD", "CHRG"}, [])["ups.status"] == "FSD OL CHRG"


def test_test_bit_claims_no_cal_unless_the_mapping_says_so():
    facts = Facts.among(frozenset())._replace(testing=True, input_healthy=True)
    claims = HaltingRules(StatusRules(trust_one_reading=True)).follow([], facts, now=0)
    assert (claims.facts.testing, claims.words) == (True, set())
