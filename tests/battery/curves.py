"""Discharges of our own making, with the features of real ones. Volts are a 12 V battery's."""

import math
from functools import cache
from typing import NamedTuple

from nutbridge.battery import record
from nutbridge.battery.history import History
from tests.discharges import Bench

DAY = 86400


def lead(seconds, top=12.5, exponent=0.45, dip=0.0):
    """Down to 10.5 V, after the surface charge and a dip that is deepest at one minute."""

    def volts(at):
        falling = 10.5 + (top - 10.5) * max(1 - at / seconds, 0) ** exponent
        return falling + 0.7 * math.exp(-at / 15) - dip * at / 60 * math.exp(1 - at / 60)

    return volts


def plateau(level, dip=0.15):
    return lead(math.inf, level, dip=dip)


def collapse(at):
    return 12.6 - 2.6 * at / 90


class Moment(NamedTuple):
    seconds: float
    volts: float
    charge: float
    runtime: float | None
    status: str


def outage(bench, volts, seconds, load=20, low_at=math.inf, poll=2, until_halt=None):
    """`load` may be a function of the time. `until_halt` is the seconds that follow an LB."""
    moments, at = [], 0
    while at <= seconds:
        flags = ["mains_failed", "battery_low"] if at >= low_at else ["mains_failed"]
        found = bench.read(volts(at), load(at) if callable(load) else load, *flags, after=poll)
        runtime = found.get("battery.runtime")
        figures = float(found["battery.charge"]), runtime and float(runtime)
        moments.append(Moment(at, volts(at), *figures, found["ups.status"]))
        if until_halt is not None and "LB" in found["ups.status"]:
            seconds = min(seconds, at + until_halt)
        at += poll
    return moments


def halted(moments):
    return next((each.seconds for each in moments if "LB" in each.status), None)


def rest(bench, load=20, seconds=DAY):
    """The variables after a while on mains."""
    bench.on_mains(load, 15)
    return bench.on_mains(load, seconds)


class Host(Bench):
    """It keeps what the driver saved, and can boot again with only that."""

    def __init__(self, *options, stored=None, wall=1.8e9, **arguments):
        self.saved, self.options, self.wall_at_boot = [], options, wall
        history = History(self.saved.append, f"boot at {wall}", self.wall)
        super().__init__(*options, journal=history, **arguments)
        if stored:
            self.saved.append(stored)
            history.open(record.parse(record.dump(stored).encode()))

    def wall(self):
        return self.wall_at_boot + self.now

    def rebooted(self, *options, after=600):
        wall = self.wall() + after - 1000
        return Host(*options or self.options, stored=self.saved[-1], wall=wall)


def fresh(*options, load=20, **arguments):
    host = Host(*options, **arguments)
    rest(host, load)
    return host


def calibrated(*options, seconds=3600, load=20, **shape):
    """By an outage that went low with a twentieth left, and ended with the host's halt."""
    host = _halted_by_an_outage(seconds, load, **shape).rebooted(*options)
    rest(host, load)
    return host


@cache
def _halted_by_an_outage(seconds, load, **shape):
    host = fresh(load=load)
    low_at = 0.95 * seconds
    outage(host, lead(seconds, **shape), low_at + 20, load, low_at, poll=max(seconds / 500, 2))
    return host
