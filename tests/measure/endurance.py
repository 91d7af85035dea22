"""`make endurance`: a simulated month of outages and faults, real churn, and fifty drivers."""

import logging
import os
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from statistics import mean

from nutbridge.admin.sandbox import Sandbox
from nutbridge.logs import log
from nutbridge.simulators.faults import KINDS
from nutbridge.simulators.ports import PtyPort
from tests.measure.costs import cpu_seconds, descriptors, prepare, print_table, resident_mb
from tests.real import Client, simulation
from tests.virtual import PROTOCOLS, Rig

DAYS, OUTAGES = 30, 1000
BACKGROUND_FAULT_RATE, STORM_FAULT_RATE = 0.01, 1 / 3
REPLUGS = 40
FLEET_SECONDS = 300


def month(protocol):
    log.setLevel(logging.CRITICAL)
    seeded, rig = random.Random(protocol), Rig(protocol, "pollinterval=2", seed=1)
    rig.power.runtime = 1e6  # the script alone decides when the battery is low
    started, missed, false, slowest, memory = rig.clock.now(), 0, 0, 0, []

    def spoil(rate):
        rig.faults.rates = dict.fromkeys(KINDS, 1 - (1 - rate) ** (1 / len(KINDS)))

    def seconds_to(*words):
        since = rig.clock.now()
        while rig.clock.now() - since < 30:
            if rig.fresh and set(words) <= rig.words:
                return rig.clock.now() - since
            rig.run(0.1)
        return None

    for outage in range(OUTAGES):
        spoil(BACKGROUND_FAULT_RATE)
        rig.run(seeded.uniform(10, 600))
        how = seeded.choice(["silent", "rubbish", "unplugged"])
        rig.break_line(how, True)
        rig.run(seeded.uniform(1, 60))
        rig.break_line(how, False)
        rig.run(started + (outage + 0.9) * DAYS * 86400 / OUTAGES - rig.clock.now())

        spoil(seeded.choice([BACKGROUND_FAULT_RATE, STORM_FAULT_RATE]))
        rig.power.mains = False
        delays = [seconds_to("OB")]
        rig.run(seeded.uniform(5, 120))
        false += rig.ever("OB", "LB") or rig.ever("FSD")
        if outage % 2:
            rig.power.charge = 15
            delays.append(seconds_to("OB", "LB"))
        missed += None in delays
        slowest = max(slowest, *filter(None, delays), 0)
        rig.power.mains, rig.power.charge = True, 100
        seconds_to("OL")
        false += rig.ever("FSD")
        rig.statuses.clear()
        if outage + 1 in (OUTAGES // 10, OUTAGES):
            memory.append(f"{resident_mb(os.getpid()):.1f} MB, {descriptors(os.getpid())}")
    rig.run(started + DAYS * 86400 - rig.clock.now())
    return protocol, missed, false, len(rig.unit.taken), f"{slowest:.1f} s", *memory


def months():
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        rows = list(pool.map(month, PROTOCOLS))
    heading = ["Missed", "False", "Unasked commands", "Slowest", "Day 3", "Day 30"]
    print_table([f"{DAYS} days, {OUTAGES} outages", *heading], rows)


def start_fleet(stack, size):
    nut = stack.enter_context(Sandbox())
    protocols = {f"u{n}": PROTOCOLS[n % len(PROTOCOLS)] for n in range(size)}
    units = {
        n: stack.enter_context(simulation(p, PtyPort(nut.folder / n))) for n, p in protocols.items()
    }
    nut.configure({n: {"port": units[n].port.name, "protocol": p} for n, p in protocols.items()})
    pids = {name: nut.start_driver(name).pid for name in units}
    nut.start_upsd()
    for name in units:
        nut.wait_for_status("OL", name=name)
    return nut, protocols, units, pids


def churn():
    with ExitStack() as stack:
        nut, protocols, units, pids = start_fleet(stack, len(PROTOCOLS))
        samples = {name: [] for name in units}
        for cycle in range(REPLUGS):
            for ups in units.values():
                for control in ("unplug", f"mains {'on' if cycle % 2 else 'off'}", "plug"):
                    ups.control(control)
            for name in units:
                for _ in range(25):
                    with Client(nut.state / f"nutbridge-{name}") as client:
                        client.send("DUMPALL")
                nut.wait_for_status("OL" if cycle % 2 else "OB", name=name)
            if cycle + 1 in (REPLUGS // 10, REPLUGS):
                time.sleep(4)
                for name, pid in pids.items():
                    samples[name].append(f"{resident_mb(pid):.1f} MB, {descriptors(pid)}")
    heading = [f"{REPLUGS} replugs, {REPLUGS * 25} clients", "After a tenth", "At the end"]
    print_table(heading, [[protocols[name], *sample] for name, sample in samples.items()])


def fleet(size):
    with ExitStack() as stack:
        nut, protocols, _, pids = start_fleet(stack, size)
        before = {name: cpu_seconds(pid) for name, pid in pids.items()}
        started, stale = time.monotonic(), 0
        while time.monotonic() - started < FLEET_SECONDS:
            stale += sum(nut.variables(name).get("ups.status") != "OL" for name in pids)
            time.sleep(5)
        seconds = time.monotonic() - started
        shares = [
            mean(cpu_seconds(pids[n]) - before[n] for n in pids if protocols[n] == protocol)
            / seconds
            for protocol in PROTOCOLS
        ]
        memory = mean(map(resident_mb, pids.values()))
    return size, *(f"{share:.2%}" for share in shares), f"{memory:.1f} MB", stale


def fleets():
    heading = ["Drivers", *(f"CPU, {protocol}" for protocol in PROTOCOLS), "Memory", "Bad answers"]
    print_table(heading, [fleet(5), fleet(50)])


if __name__ == "__main__":
    prepare()
    parts = {"months": months, "churn": churn, "fleets": fleets}
    for part in sys.argv[1:] or parts:
        parts[part]()
