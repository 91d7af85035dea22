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
FAULT_RATE = 0.01
REPLUGS = 40
FLEET_SECONDS = 300


def month(protocol):
    """For leaks alone. The stories judge the halts."""
    log.setLevel(logging.CRITICAL)
    seeded, rig = random.Random(protocol), Rig(protocol, "pollinterval=2", seed=1)
    rig.power.runtime = 1e6
    rig.faults.rates = dict.fromkeys(KINDS, FAULT_RATE / len(KINDS))
    started, memory = rig.clock.now(), []
    for outage in range(1, OUTAGES + 1):
        how = seeded.choice(["silent", "rubbish", "unplugged"])
        rig.break_line(how, True)
        rig.run(seeded.uniform(1, 60))
        rig.break_line(how, False)
        rig.power.mains, rig.power.charge = False, seeded.choice([100, 15])
        rig.run(seeded.uniform(5, 120))
        rig.power.mains, rig.power.charge = True, 100
        rig.run(started + outage * DAYS * 86400 / OUTAGES - rig.clock.now())
        rig.statuses.clear()
        if outage in (OUTAGES // 10, OUTAGES):
            memory.append(f"{resident_mb(os.getpid()):.1f} MB, {descriptors(os.getpid())}")
    return protocol, *memory


def months():
    with ProcessPoolExecutor(max_tasks_per_child=1) as pool:
        rows = list(pool.map(month, PROTOCOLS))
    print_table([f"{DAYS} days, {OUTAGES} outages", "Day 3", "Day 30"], rows)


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
