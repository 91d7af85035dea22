"""`make bench`: nutbridge beside the stock drivers, on the same simulators, in one run."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty, SimpleQueue
from statistics import mean, median

from nutbridge.admin import programs
from nutbridge.admin.sandbox import Sandbox, wait_for
from nutbridge.simulators.ports import PtyPort
from tests.measure import decision, estimates, room, usb_start
from tests.measure.costs import cpu_seconds, prepare, print_table, resident_mb
from tests.real import NUTBRIDGE, Client, simulation

STOCK = {
    "megatec": "nutdrv_qx",
    "voltronic-qs": "nutdrv_qx",
    "sentry": "riello_ser",
    "hipulse": None,
}
OUTAGES = 25
LONGEST_POLL_SECONDS = 2
STEADY_SECONDS, SILENCE_SECONDS, REPLUG_SECONDS, KILL_RUNS = 60, 90, 40, 5

# Key, title, unit, and the target as a test of (ours, ours / stock).
ROWS = (
    ("OB", "Mains fails to OB, mean", "s", "<= 0.45x", lambda v, r: r <= 0.45),
    ("LB", "Battery low to LB, mean", "s", "<= 0.5x", lambda v, r: r <= 0.5),
    ("ping", "PING while the UPS is silent, worst", "s", "<= 0.01x", lambda v, r: r <= 0.01),
    ("stale", "Silent UPS marked stale", "s", "10-12 s", lambda v, r: 10 <= v <= 12),
    ("replug", "Adapter replugged to fresh data", "s", "<= 3 s", lambda v, r: v <= 3),
    ("kill", "-k to power-cut bytes, median", "s", "<= 0.6x", lambda v, r: r <= 0.6),
    ("memory", "Resident memory", "MB", "<= 20 MB", lambda v, r: v <= 20),
    ("cpu", "CPU, share of a core", "%", "<= 0.3%", lambda v, r: v <= 0.3),
)
HIPULSE_TARGETS = {"OB": 0.7, "LB": 1.2}
LIMITS = {"stale": SILENCE_SECONDS, "replug": REPLUG_SECONDS}


class Watcher:
    """A socket client that notes when each line arrives."""

    def __init__(self, client):
        self.client, self._lines = client, SimpleQueue()
        client.socket.settimeout(None)
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        with suppress(OSError, ValueError):
            while line := self.client.line():
                self._lines.put((time.monotonic(), line))

    def seconds_until(self, since, limit, start, word=""):
        with suppress(Empty):
            while True:
                when, line = self._lines.get(timeout=max(0, since + limit - time.monotonic()))
                if when >= since and line.startswith(start) and word in line:
                    return when - since
        return math.inf

    def status_after(self, act, word, limit):
        since = time.monotonic()
        act()
        return self.seconds_until(since, limit, "SETINFO ups.status", word)


class Contender:
    def __init__(self, nut, protocol, driver, pollinterval=None):
        self.nut, self.protocol, self.driver = nut, protocol, driver
        self.name = f"{protocol}-{driver}{pollinterval or ''}"
        self.program = NUTBRIDGE if driver == "nutbridge" else programs.find(driver)
        self.section = {"driver": driver, "port": nut.folder / self.name}
        if driver != "riello_ser":
            self.section["protocol"] = protocol
        if pollinterval:
            self.section["pollinterval"] = pollinterval
        self.results = {}

    def simulator(self):
        return simulation(self.protocol, PtyPort(self.section["port"]))

    @contextmanager
    def running(self):
        path = self.nut.state / f"{self.driver}-{self.name}"
        path.unlink(missing_ok=True)
        with self.simulator() as ups, ExitStack() as stack:
            process = self.nut.start(self.name, self.program, "-a", self.name, "-F")
            wait_for(path.exists, self.name, 60)
            time.sleep(5)
            watchers = [Watcher(stack.enter_context(Client(path))) for _ in range(2)]
            try:
                yield ups, process.pid, *watchers
            finally:
                process.kill()
                process.wait()

    def measure_running(self):
        with self.running() as (ups, pid, watcher, pinger):
            self._outages(ups, watcher)
            before = cpu_seconds(pid)
            time.sleep(STEADY_SECONDS)
            self.results["cpu"] = (cpu_seconds(pid) - before) / STEADY_SECONDS * 100
            self.results["memory"] = resident_mb(pid)
            self._silence(ups, watcher, pinger)
        with self.running() as (ups, _, watcher, _):
            ups.control("unplug")
            ups.control("mains off")
            time.sleep(2.25)
            plug = lambda: ups.control("plug")  # noqa: E731
            self.results["replug"] = watcher.status_after(plug, "OB", REPLUG_SECONDS)

    def _outages(self, ups, watcher):
        """Each event is timed from the driver's last report, which may have moved its polls."""
        delays = {"OB": [], "LB": []}
        for outage in range(OUTAGES):
            into_the_cycle = LONGEST_POLL_SECONDS * (outage + 0.5) / OUTAGES
            for pause, word, control in ((4, "OB", "mains off"), (2, "LB", "charge 15")):
                time.sleep(pause + into_the_cycle)
                delays[word].append(
                    watcher.status_after(lambda c=control: ups.control(c), word, 3.9)
                )
            ups.control("mains on")
            ups.control("charge 100")
        for word, seconds in delays.items():
            seen = [each for each in seconds if each < math.inf]
            self.results[word] = mean(seen) if seen else math.inf
            if late := len(seconds) - len(seen):
                print(f"{self.name}: {late} of {OUTAGES} {word} took over 3.9 s and are left out")

    def _silence(self, ups, watcher, pinger):
        since, pings = time.monotonic(), []
        ups.control("silence")
        while time.monotonic() < since + SILENCE_SECONDS:
            sent = time.monotonic()
            pinger.client.send("PING")
            pings.append(pinger.seconds_until(sent, 60, "PONG"))
            time.sleep(0.23)
        self.results["ping"] = max(pings)
        self.results["stale"] = watcher.seconds_until(since, SILENCE_SECONDS, "DATASTALE")

    def measure_kill(self):
        delays = []
        for _ in range(KILL_RUNS):
            with self.simulator() as ups:
                cuts = []
                ups.power.announce = lambda event, cuts=cuts: (
                    event.startswith("received S") and cuts.append(time.monotonic())
                )
                started = time.monotonic()
                self.nut.run(self.program, "-a", self.name, "-k")
                delays.append(cuts[0] - started if cuts else math.inf)
        self.results["kill"] = median(delays)


def figure(key, value, unit):
    if value == math.inf:
        return f"not in {LIMITS[key]} s" if key in LIMITS else "never"
    return f"{value:.3g} {unit}"


def report(protocol, ours, *stock):
    rows = []
    for key, title, unit, target, holds in ROWS:
        if key not in ours.results:
            continue
        value = ours.results[key]
        ratio = value / stock[0].results[key] if stock else math.nan
        if not stock and key in HIPULSE_TARGETS:
            target, verdict = f"<= {HIPULSE_TARGETS[key]} s", value <= HIPULSE_TARGETS[key]
        elif holds and (stock or not target.endswith("x")):
            verdict = holds(value, ratio)
        else:
            target, verdict = "", None
        figures = [figure(key, each.results[key], unit) for each in (ours, *stock)]
        ratios = [f"{ratio:.2g}x" if ratio else "-"] if stock else []
        rows.append(
            [title, *figures, *ratios, target, {True: "met", False: "MISSED", None: ""}[verdict]]
        )
    rivals = [stock[0].driver, "at pollinterval 1", "Ratio"] if stock else []
    print_table([protocol, "nutbridge", *rivals, "Target", ""], rows)


def main():
    prepare()
    print("This takes about 25 minutes.", flush=True)
    with Sandbox() as nut:
        teams = {
            protocol: [Contender(nut, protocol, "nutbridge")]
            + [Contender(nut, protocol, stock, interval) for interval in (None, 1) if stock]
            for protocol, stock in STOCK.items()
        }
        everyone = [contender for team in teams.values() for contender in team]
        nut.configure({contender.name: contender.section for contender in everyone})
        with ThreadPoolExecutor(len(everyone) + len(decision.CONTENDERS)) as pool:
            decisions = [pool.submit(decision.measure, *e) for e in decision.CONTENDERS.values()]
            list(pool.map(Contender.measure_running, everyone))
        for contender in teams["megatec"]:  # one at a time, since start-up is what counts
            contender.measure_kill()
    for protocol, team in teams.items():
        report(protocol, *team)
    decision.report([each.result() for each in decisions])
    room.report()
    usb_start.report()
    estimates.report()


if __name__ == "__main__":
    main()
