"""A fixed set of stories, and proof that their judges can tell a bad ending."""

import logging

import pytest

from nutbridge.battery.history import History
from nutbridge.driver import cuts
from nutbridge.errors import Refused
from nutbridge.link.usb.ours import Ours
from nutbridge.logs import log
from nutbridge.protocols.megatec.cutting import Cutting
from nutbridge.state import episodes, halting, thresholds
from tests.stories.script import PAIRINGS, SERIAL, Event, Story, invent
from tests.stories.shrinking import account, shrunk
from tests.stories.telling import Telling

pytestmark = pytest.mark.long

SEEDS, AT_A_TIME = range(150), 10


@pytest.mark.parametrize("first", SEEDS[::AT_A_TIME])
def test_every_story_ends_right(first):
    log.setLevel(logging.CRITICAL)
    for story in map(invent, range(first, first + AT_A_TIME)):
        if Telling(story).first_violation():
            pytest.fail(account(story), pytrace=False)


def test_the_fixed_set_has_every_protocol_and_bridge_and_a_seed_gives_one_story():
    assert {(story.protocol, story.link) for story in map(invent, SEEDS)} == set(PAIRINGS)
    assert invent(7) == invent(7)
    assert invent(7).events != invent(8).events


def story(options, *events):
    return Story(0, "sentry", SERIAL, options, {}, {}, tuple(Event(*each) for each in events), 70)


SURGE = story({"halt_below_runtime": 180}, (8, "outage", (30,)), (20, "surge", (150, 1)))
FLAPPING = story({"halt_after": 10}, (8, "flapping", (4, 1, 12)))
DROP = story(
    {"offdelay": 120},
    (8, "command", ("shutdown.return", None)),
    (8.2, "break_line", ("unplugged", 1)),
)
CUT = DROP._replace(events=DROP.events[:1])
TWIN = story(
    {}, (8, "plug_in_another", ("cypress",)), (9, "break_line", ("unplugged", 2))
)._replace(protocol="megatec", link="cypress")
OFF_ON_MAINS = story({}, (8, "command", ("load.off", None)))._replace(
    protocol="megatec", link="armac", traits={"ignore_timed_cuts": True}
)


def refuse(*_):
    raise Refused("no")


@pytest.mark.parametrize(
    ("told", "fault", "verdict"),
    [
        (SURGE, (thresholds, "HOLD_SECONDS", 0), "false halt by OB LB"),
        (FLAPPING, (episodes, "RECOVERY_SECONDS", 0), "missed halt_after"),
        (DROP, (cuts, "settle", lambda device: None), "untrue failure"),
        (TWIN, (Ours, "twins_among", lambda ours, attached: []), "took another UPS"),
        (
            OFF_ON_MAINS,
            (Cutting, "_cancel_and_verify", lambda cut, _: cut.order.end()),
            "left without backup",
        ),
        (CUT, (cuts, "order_or_take_back", refuse), "needless failure"),
        (SURGE, (History, "follow", lambda *_: 1 / 0), "the driver raised"),
        (
            story({}, (8, "cut_at_panel")),
            (halting, "_with_the_known_cut", lambda words, *_: words - {"FSD"}),
            "missed halt before a cut",
        ),
    ],
)
def test_fault_that_is_put_into_the_driver_is_found(monkeypatch, told, fault, verdict):
    told = told._replace(power={"runtime": 600})
    assert Telling(told).first_violation() is None
    monkeypatch.setattr(*fault)
    assert Telling(told).first_violation().kind == verdict


def test_failure_is_told_with_its_seed_and_without_what_does_not_matter(monkeypatch):
    monkeypatch.setattr(episodes, "RECOVERY_SECONDS", 0)
    padded = FLAPPING._replace(
        seed=4711, traits={"echo": True}, events=(Event(1, "load", (9,)), *FLAPPING.events)
    )
    assert shrunk(padded) == FLAPPING._replace(seed=4711)
    assert account(padded).startswith("story 4711: sentry on serial")
