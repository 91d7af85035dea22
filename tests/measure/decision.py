"""From low battery to real upsmon's decision to halt."""

import time
from statistics import mean

from nutbridge.admin import programs, upsd
from nutbridge.admin.sandbox import Sandbox, wait_for
from tests.measure.costs import print_table
from tests.real import NUTBRIDGE, simulation

TRIALS, DEBIANS_POLL = 25, 5
CONTENDERS = {
    "nutdrv_qx, Debian's upsmon.conf": ("nutdrv_qx", DEBIANS_POLL),
    "nutdrv_qx, POLLFREQALERT 1": ("nutdrv_qx", 1),
    "nutbridge, Debian's upsmon.conf": ("nutbridge", DEBIANS_POLL),
    "nutbridge, as setup leaves it": ("nutbridge", 1),
}


def measure(driver, poll):
    """The low battery falls evenly over upsmon's cycle."""
    with Sandbox() as nut, simulation("megatec") as ups:
        ups.power.runtime = 1e6
        nut.configure({"ups": {"driver": driver, "port": ups.port.name, "protocol": "megatec"}})
        nut.start(
            "ups", NUTBRIDGE if driver == "nutbridge" else programs.find(driver), "-a", "ups", "-F"
        )
        wait_for((nut.state / f"{driver}-ups").exists, driver, 60)
        ups.control("mains off")
        return mean(trial(nut, ups, poll, n * DEBIANS_POLL / TRIALS) for n in range(TRIALS))


def trial(nut, ups, poll, offset):
    halted, server = nut.flags / "halted", nut.start_upsd()
    wait_for(lambda: nut.variables().get("ups.status") == "OB", "OB alone")
    nut.start_upsmon_with(
        "upsmon",
        f"MONITOR {nut.target()} 1 admin {nut.password} master\nMINSUPPLIES 1\nFINALDELAY 0\n"
        f'SHUTDOWNCMD "touch {halted}"\nPOLLFREQ {DEBIANS_POLL}\nPOLLFREQALERT {poll}\n',
    )
    wait_for(lambda: nut.ask(upsd.clients), "upsmon")
    time.sleep(1 + offset)
    began = time.time()
    ups.control("charge 15")
    wait_for(halted.exists, "SHUTDOWNCMD")
    seconds = halted.stat().st_mtime - began
    ups.control("charge 100")
    halted.unlink()
    server.terminate()  # it would keep the FSD
    server.wait()
    return seconds


def report(results):
    stock, *_, ours = results
    rows = [
        [title, f"{seconds:.2f} s", f"{seconds / stock:.2f}x", ""]
        for title, seconds in zip(CONTENDERS, results, strict=True)
    ]
    rows[-1][-1] = f"<= 0.35x {'met' if ours <= 0.35 * stock else 'MISSED'}"
    print_table(["Battery low to upsmon's decision", "Mean", "Ratio", "Target"], rows)
