"""From low battery to the last of many real secondaries starting its halt."""

import random
import time
from statistics import mean

from nutbridge.admin import programs, upsd
from nutbridge.admin.room import host_list
from nutbridge.admin.sandbox import Sandbox, wait_for
from tests.doctoring import write_files
from tests.measure.costs import prepare, print_table
from tests.real import NUTBRIDGE, simulation

SIZES, TRIALS, CYCLE = (20, 200), 5, 5
DEBIANS = "POLLFREQALERT 5\nFINALDELAY 5\n"
SETUPS = "POLLFREQALERT 1\nFINALDELAY 0\n"  # test_joining.py holds --join to these
CONTENDERS = {
    "nutdrv_qx, Debian's upsmon.conf": ("nutdrv_qx", DEBIANS),
    "nutbridge, Debian's upsmon.conf": ("nutbridge", DEBIANS),
    "nutdrv_qx, setup's upsmon.conf": ("nutdrv_qx", SETUPS),
    "nutbridge, setup's upsmon.conf": ("nutbridge", SETUPS),
}


def start_driver(nut, ups, driver):
    ups.power.runtime = 1e6
    nut.configure({"ups": {"driver": driver, "port": ups.port.name, "protocol": "megatec"}})
    program = NUTBRIDGE if driver == "nutbridge" else programs.find(driver)
    nut.start("ups", program, "-a", "ups", "-F")
    wait_for((nut.state / f"{driver}-ups").exists, driver, 60)


def start_upsmons(nut, settings, size):
    """The primary first. They are spread over their cycle, as hosts that booted apart are."""
    began = time.monotonic()
    for number in range(size + 1):
        time.sleep(max(began + CYCLE * number / size - time.monotonic(), 0))
        role = "secondary" if number else "primary"
        nut.start_upsmon_with(
            f"upsmon{number}",
            f"MONITOR {nut.target()} 1 admin {nut.password} {role}\nMINSUPPLIES 1\n{settings}"
            f'SHUTDOWNCMD "touch {nut.flags}/halted{number}"\n',
        )
    wait_for(lambda: len(nut.ask(upsd.clients) or ()) > size, "the logins", 60)


def trial(driver, settings, size, offset):
    with Sandbox() as nut, simulation("megatec") as ups:
        ups.control("mains off")
        start_driver(nut, ups, driver)
        nut.start_upsd()
        nut.wait_for_status("OB")
        start_upsmons(nut, settings, size)
        time.sleep(1 + offset)
        began = time.time()
        ups.control("charge 15")
        halted = [nut.flags / f"halted{number + 1}" for number in range(size)]
        wait_for(lambda: all(each.exists() for each in halted), "the halts", 60)
        return max(each.stat().st_mtime for each in halted) - began


def report_halts():
    offsets = [CYCLE * (number + 0.5) / TRIALS + random.random() for number in range(TRIALS)]
    columns = [
        [mean(trial(*each, size, offset) for offset in offsets) for each in CONTENDERS.values()]
        for size in SIZES
    ]
    rows = [
        [title, *(f"{times[row]:.2f} s, {times[row] / times[0]:.2f}x" for times in columns)]
        for row, title in enumerate(CONTENDERS)
    ]
    verdicts = ["met" if times[-1] <= 0.35 * times[0] else "MISSED" for times in columns]
    heading = ["Battery low to the last halt's start", *(f"{size} secondaries" for size in SIZES)]
    print_table(heading, [*rows, ["Target for the last: <= 0.35x", *verdicts]])


def report_tools():
    """On loopback all log in from one address, so the others are listed and found missing."""
    size, rows = SIZES[-1], []
    with Sandbox() as nut, simulation("megatec") as ups:
        start_driver(nut, ups, "nutbridge")
        write_files(nut)
        nut.start_upsd()
        nut.wait_for_status("OL")
        start_upsmons(nut, SETUPS, size)
        lines = "".join(f"HOST 127.0.0.{number + 1} 5\n" for number in range(size))
        nut.write(host_list.FILE, f"FORMAT 1\n{lines}")
        for command, proof in (("hosts", f"1 of {size} hosts"), ("doctor", "and 189 more")):
            times = []
            for _ in range(TRIALS):
                began = time.monotonic()
                assert proof in nut.run(NUTBRIDGE, command).stdout
                times.append(time.monotonic() - began)
            verdict = "met" if max(times) < 2 else "MISSED"
            rows.append([command, f"{max(times):.2f} s", f"< 2 s {verdict}"])
    print_table([f"With {size} listed and logged in", "Slowest run", "Target"], rows)


def report():
    report_halts()
    report_tools()


if __name__ == "__main__":
    prepare()
    report()
