"""From the start of a driver with a bare `port = auto` to its first data, on the real libusb."""

import time
from contextlib import suppress
from statistics import median

from nutbridge.admin import programs
from nutbridge.admin.sandbox import Sandbox
from tests.measure.costs import prepare, print_table
from tests.real import NUTBRIDGE, Client
from tests.usbfs.kernel import Kernel

RUNS, TARGET, LIMIT_SECONDS = 5, 0.5, 120
PROTOCOLS = ("megatec", "voltronic-qs", "voltronic")


def has_data(path):
    with suppress(OSError), Client(path) as client:
        lines = client.ask("DUMPALL", "DUMPDONE")
        return "DATASTALE" not in lines and any("ups.status" in line for line in lines)
    return False


def seconds_to_data(nut, kernel, protocol, driver):
    program = NUTBRIDGE if driver == "nutbridge" else programs.find(driver)
    path = nut.state / f"{driver}-ups"
    path.unlink(missing_ok=True)
    nut.configure({"ups": {"driver": driver, "port": "auto"}})
    with kernel.simulation("cypress", protocol):
        started = time.monotonic()
        process = nut.start(driver, program, "-a", "ups", "-F")
        while not has_data(path):
            assert process.poll() is None, nut.log(driver)
            assert time.monotonic() < started + LIMIT_SECONDS, nut.log(driver)
            time.sleep(0.01)
        seconds = time.monotonic() - started
        process.kill()
        process.wait()
    return seconds


def report():
    rows = []
    with Sandbox() as nut:
        kernel = Kernel(nut)
        for protocol in PROTOCOLS:
            ours, stock = (
                median(seconds_to_data(nut, kernel, protocol, driver) for _ in range(RUNS))
                for driver in ("nutbridge", "nutdrv_qx")
            )
            verdict = "met" if ours <= TARGET * stock else "MISSED"
            times = [f"{ours:.2f} s", f"{stock:.2f} s", f"{ours / stock:.2f}x"]
            rows.append([protocol, *times, f"<= {TARGET}x", verdict])
    heading = ["Bare port = auto to first data", "nutbridge", "nutdrv_qx", "Ratio", "Target", ""]
    print_table(heading, rows)


if __name__ == "__main__":
    prepare()
    report()
