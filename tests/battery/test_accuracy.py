"""The estimate's errors on the modelled curves. `make bench` prints them, with measured ones."""

import math

import pytest

from tests.discharges import (
    Bench,
    after_learning,
    charge_error,
    first_outage,
    modelled,
    runtime_error,
)

pytestmark = pytest.mark.long

RUNS = modelled()


@pytest.mark.parametrize("step", [0.1, 0.06])  # a 12 V reading, and one per cell
@pytest.mark.parametrize("name", ["12 W", "50 W", "100 W", "aged 50 W", "two outages"])
def test_first_outage(name, step):
    seen = first_outage(RUNS[name], step=step)
    assert charge_error(seen) <= 7
    assert runtime_error(seen) <= 20
    assert [each.runtime for each in seen[:50]] == [None] * 50
    assert all(each.runtime <= each.left for each in seen[-40:])
    assert seen[-1].charge == 0


@pytest.mark.parametrize(
    ("taught", "name"),
    [("25 W", "25 W"), ("50 W", "17 W"), ("50 W", "85 W"), ("lithium 9 W", "lithium 9 W")],
)
def test_after_one_full_discharge(taught, name):
    on_mains, seen = after_learning(RUNS[taught], RUNS[name])
    assert on_mains == pytest.approx(seen[0].left, rel=0.1)
    assert charge_error(seen) <= 4
    assert runtime_error(seen) <= 10
    assert [each.charge for each in seen] == sorted((each.charge for each in seen), reverse=True)


def test_what_was_learned_gives_way_when_the_battery_has_aged():
    _, seen = after_learning(RUNS["50 W"], RUNS["aged 50 W"])
    assert charge_error(seen) <= 7
    assert runtime_error(seen) <= 20


@pytest.mark.parametrize(("name", "step"), [("step up", 0.725), ("step down", 0.14)])
def test_runtime_follows_a_step_in_the_load(name, step):
    seen = first_outage(RUNS[name])
    assert runtime_error(seen, step + 0.01, step + 0.9 * (1 - step)) <= 20
    before, after = (seen[int(1000 * step) + n].charge for n in (-5, 10))
    assert before - after <= 10


@pytest.mark.parametrize("early", [0.7, -0.3])  # surface charge, and the dip of a real battery
def test_first_minute_does_not_mislead(early):
    run = RUNS["25 W"]
    times = (0, 5, 10, 20, 30, 45, 60, *run.seconds[1:])
    volts = (run.volts[0],) * 6 + run.volts
    volts = [each + early * math.exp(-at / 25) for at, each in zip(times, volts, strict=True)]
    seen = first_outage(run._replace(seconds=times, volts=volts, loads=(20,) * len(times)))
    assert charge_error(seen) <= 7
    assert all(each.runtime is None or each.runtime > each.left / 2 for each in seen[:800])


def test_halved_runtime_raises_rb_until_the_battery_is_replaced():
    bench, run = Bench(), RUNS["50 W"]
    for share, status in ((1, "OL"), (0.7, "OL"), (0.45, "OL RB")):
        bench.on_mains(40, seconds=86400)
        bench.discharge(run._replace(seconds=[share * each for each in run.seconds]), until=20)
        assert bench.on_mains(40)["ups.status"] == status
    assert "fell from" in bench.on_mains(40)["experimental.battery.replace.reason"]
    bench.journal.replace_battery()
    assert bench.on_mains(40)["ups.status"] == "OL"
    assert "battery.runtime" not in bench.on_mains(40)


def test_short_run_on_a_battery_that_has_not_recharged_teaches_nothing():
    bench, run = Bench(), RUNS["50 W"]
    bench.on_mains(40)
    bench.discharge(run)
    bench.on_mains(40, seconds=3600)
    rest = [each - run.seconds[-10] for each in run.seconds[-10:]]
    bench.discharge(run._replace(seconds=rest, volts=run.volts[-10:]))
    variables = bench.on_mains(40, seconds=86400)
    assert variables["ups.status"] == "OL"
    assert float(variables["battery.runtime"]) == pytest.approx(run.seconds[-1], rel=0.1)
