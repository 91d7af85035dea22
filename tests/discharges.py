"""Discharge curves, played to the interpreter as a Q1 unit would report them."""

import csv
import math
from bisect import bisect
from collections import defaultdict
from statistics import mean, median
from typing import NamedTuple

from nutbridge.battery.curve import interpolate
from nutbridge.battery.history import History
from nutbridge.config.source import Source
from nutbridge.protocols.reading import Reading
from nutbridge.state.interpreter import Interpreter
from tests.real import TOP

FULL_LOAD_WATTS = 125  # of one cell: about 4C, or ten minutes
READINGS = 1000
UNLOGGED_LOAD = 15
STOCK_LINE = 10.4, 13.0  # what nutdrv_qx assumes of a 12 V battery


class Run(NamedTuple):
    seconds: tuple
    volts: tuple  # of a 12 V battery
    loads: tuple  # 0 while on mains
    low_volts: float = 10.9


def modelled():
    rows = defaultdict(list)
    with (TOP / "tests/data/modelled-discharges.csv").open() as file:
        for name, seconds, volts, watts in list(csv.reader(file))[1:]:
            cells, full = (4, 12) if "lithium" in name else (6, FULL_LOAD_WATTS)
            rows[name].append((float(seconds), float(volts) * cells, float(watts) / full * 100))
    return {
        name: Run(*zip(*each, strict=True), 11.8 if "lithium" in name else 10.9)
        for name, each in rows.items()
    }


def measured(path):
    """A file with the columns run, seconds, volts and amperes."""
    rows = defaultdict(list)
    with open(path) as file:
        for name, seconds, volts, amperes in list(csv.reader(file))[1:]:
            load = float(amperes) * 2 / FULL_LOAD_WATTS * 100
            rows[f"run {name}"].append((float(seconds), float(volts), load))
    return {
        name: Run(seconds, volts, (median(loads),) * len(loads), max(10.9, min(volts) + 0.1))
        for name, each in rows.items()
        for seconds, volts, loads in [zip(*each, strict=True)]
    }


class Log(NamedTuple):
    """Of a real UPS. Each row holds until the next, and second 0 is the mains failure."""

    rows: tuple  # of seconds, volts, load and status
    nominal: int

    @property
    def seconds(self):
        return self.rows[-1][0]

    @property
    def goes_low(self):
        return "LB" in self.rows[-1][3]

    def at(self, seconds):
        return self.rows[max(bisect(self.rows, seconds, key=lambda row: row[0]) - 1, 0)][1:]


def logged(path, warns_at=math.inf):
    """A file with the columns seconds, volts, load and status."""
    with open(path) as file:
        rows = tuple(
            (float(seconds), float(volts), float(load or UNLOGGED_LOAD), status)
            for seconds, volts, load, status in list(csv.reader(file))[1:]
        )
    rows = tuple((*row[:3], "OB LB") if row[0] >= warns_at else row for row in rows)
    return Log(rows, 12 * round(rows[0][1] / 13.5))


class Seen(NamedTuple):
    left: float  # seconds on battery still to come
    volts: float
    charge: float
    runtime: float | None


class Bench:
    """One UPS and its driver's state, with no line between them."""

    def __init__(self, *options, step=0.1, journal=None, nominal=12):
        config = Source("ups", ("port=/dev/null", "protocol=megatec", *options), False).load()
        self.now, self.step, self.nominal = 1000.0, step, nominal
        self.journal = journal or History(wall=lambda: self.now)
        self._interpreter = Interpreter(config.settings, config.mapping, False, self.journal)

    def read(self, volts, load, *flags, after=0.5):
        self.now += after
        rounded = round(volts / self.step) * self.step
        values = {"battery_voltage": rounded, "load": round(load)}
        values["rated_battery_voltage"] = self.nominal
        return self._interpreter.variables(Reading(values, frozenset(flags)), self.now)

    def on_mains(self, load, seconds=0):
        return [self.read(13.6, load, after=each) for each in (1, 1, 1, seconds, 1)][-1]

    def replay(self, log, poll=1.0):
        """The runtime after a day on mains, as the log's first row has it, and the discharge."""
        volts, load, _ = log.rows[0][1:]
        on_mains = [self.read(volts, load, after=each) for each in (1, 1, 15, 1, 86400, 1)][-1]
        seen = []
        for number in range(int(log.seconds / poll)):
            volts, load, status = log.at(max(number * poll, log.rows[1][0]))
            flags = ["mains_failed", "battery_low"] if "LB" in status else ["mains_failed"]
            variables = self.read(volts, load, *flags, after=poll)
            runtime = variables.get("battery.runtime")
            estimates = float(variables["battery.charge"]), runtime and float(runtime)
            seen.append(Seen(log.seconds - number * poll, volts * 12 / log.nominal, *estimates))
        return float(on_mains.get("battery.runtime", 0)), seen

    def discharge(self, run, until=None):
        """`until` is the seconds after the low-battery warning at which the mains returns."""
        length, seen, low_at = run.seconds[-1], [], None
        step = length / READINGS
        for seconds in (0, *(0.5 + n * step for n in range(READINGS))):
            volts, load = (interpolate(seconds, run.seconds, each) for each in run[1:3])
            low_at = low_at or (volts < run.low_volts and seconds)
            if low_at and until is not None and seconds > low_at + max(until, step):
                break
            after = step if seconds > 0.5 else 0.5
            if not load:
                self.read(13.0, run.loads[0], after=after)
                continue
            flags = ("mains_failed", "battery_low") if low_at else ("mains_failed",)
            variables = self.read(volts, load, *flags, after=after)
            runtime = variables.get("battery.runtime")
            estimates = float(variables["battery.charge"]), runtime and float(runtime)
            seen.append((float(variables["battery.voltage"]), *estimates))
        count = len(seen) if until is None else READINGS
        return [Seen((count - n) * step, *each) for n, each in enumerate(seen)]


def charge_error(seen, charge=lambda each: each.charge):
    """The mean, in points. The true charge is the share of the time still to come."""
    return mean(abs(charge(each) - 100 * each.left / seen[0].left) for each in seen)


def stock_charge(each):
    return interpolate(each.volts, STOCK_LINE, (0, 100))


def runtime_error(seen, first=0.3, last=0.9):
    """The median, in percent. An absent runtime counts as wholly wrong."""
    middle = seen[int(first * len(seen)) : int(last * len(seen))]
    return median(100 * abs((each.runtime or 0) / each.left - 1) for each in middle)


def after_learning(taught, run, *options, **arguments):
    """The runtime on mains, and the discharge. The first was cut short, as a halt would."""
    bench = Bench(*options, **arguments)
    bench.on_mains(taught.loads[0])
    bench.discharge(taught, until=20)
    on_mains = bench.on_mains(run.loads[0], seconds=86400).get("battery.runtime")
    return on_mains and float(on_mains), bench.discharge(run)


def first_outage(run, *options, **arguments):
    bench = Bench(*options, **arguments)
    bench.on_mains(run.loads[0])
    return bench.discharge(run)
