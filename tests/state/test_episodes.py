"""The timers, doubts and situations behind the status, reading by reading."""

import pytest

from nutbridge.battery.history import History
from nutbridge.protocols.reading import Facts
from nutbridge.state import situation
from nutbridge.state.episodes import BatteryTest, PausableTimer
from nutbridge.state.status import StatusRules
from tests.virtual import Rig


@pytest.mark.parametrize(
    ("readings", "seconds"),
    [
        ([(0, True), (5, True), (100, True)], 100),
        ([(0, True), (5, True), (6, False), (14.9, True)], 6),
        ([(0, True), (5, True), (6, False), (15, True)], 0),
        ([(0, True), (5, True), (15, False)], 0),
    ],
)
def test_time_on_battery(readings, seconds):
    timer = PausableTimer()
    for now, on_battery in readings:
        timer.follow(on_battery, now)
    assert timer.seconds == seconds


def test_bit_that_comes_in_an_outage_is_ignored_after_a_time_on_mains_too():
    test, healthy = BatteryTest(), Facts(input_healthy=True)
    for now, is_draining in ((0, False), (1, True), (7, True)):
        test.follow(healthy, is_draining, False, now)
    assert not test.follow(healthy._replace(testing=True), True, False, 8)


def test_bypass_drops_every_word_of_a_discharge():
    claimed = {"OB", "LB", "DISCHRG", "BYPASS"}
    assert situation.decide(claimed, Facts(manual_bypass=True), report_cal=False) == {"BYPASS"}


def test_bypass_whose_line_has_failed_is_not_shown_beside_ob():
    assert situation.decide({"OB", "BYPASS"}, Facts(static_bypass=True), report_cal=False) == {"OB"}


def test_change_of_the_feed_asks_for_a_second_reading():
    rules, wanted = StatusRules(trust_one_reading=False), []
    for words in (set(), set(), {"OB"}, {"OB"}, set()):
        rules.admit(words)
        wanted.append(rules.wants_second_reading)
    assert wanted[1:] == [False, True, False, True]


def test_limit_is_logged_and_the_record_saved_once_in_each_outage(logged):
    saved = []
    rig = Rig("sentry", "halt_after=5", journal=History(saved.append))
    for outages in (1, 2):
        rig.power.mains = False
        rig.run(4)
        saved.clear()
        rig.run(10)
        assert [round(each.discharges[-1].seconds) for each in saved] == [5]
        assert sum("raising LB" in each for each in logged()) == outages
        rig.power.mains = True
        rig.run(12)
