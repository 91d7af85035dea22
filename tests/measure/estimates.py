"""The errors of the charge and runtime estimates, beside the straight line of NUT's drivers."""

import math
import os
import sys
from pathlib import Path
from statistics import mean, median

from tests import discharges
from tests.discharges import after_learning, charge_error, first_outage, runtime_error
from tests.measure.costs import print_table

MODELLED = {
    "Modelled, light": (["12 W", "17 W", "25 W"], "50 W"),
    "Modelled, heavy": (["50 W", "85 W", "100 W"], "25 W"),
    "Modelled, aged": (["aged 50 W"], "aged 25 W"),
    "Modelled, lithium": (["lithium 9 W"], "lithium 6 W"),
}
MEASURED = {
    "Measured": (["run 2", "run 4", "run 6"], "run 3"),
    "Measured, second battery": (["run 8"], None),
}
WARNINGS = {"lifepo4": 14277}  # seconds; by its maker's own level, which its log does not mark
STEPS = {"step up": 0.725, "step down": 0.14}


def errors(outages):
    charge, runtime = mean(map(charge_error, outages)), median(map(runtime_error, outages))
    return charge, runtime


def cell(found, targets):
    missed = any(error > target for error, target in zip(found, targets, strict=False))
    return " / ".join(f"{error:.1f}" for error in found) + " MISSED" * missed


def learned_cell(pairs):
    results = [after_learning(taught, run) for taught, run in pairs]
    on_mains = median(100 * abs(runtime / seen[0].left - 1) for runtime, seen in results)
    return cell((*errors([seen for _, seen in results]), on_mains), (4, 10, 10))


def given_files():
    """measured.csv and the logs. DISCHARGES is that file, its folder, or the logs' folder."""
    if not os.environ.get("DISCHARGES"):
        print(
            "\nFor measured curves and real logs too, give DISCHARGES=FOLDER; see docs/battery.md."
        )
        return None, []
    path = Path(os.environ["DISCHARGES"])
    if path.is_file():
        return path, sorted(path.parent.glob("ups/*.csv"))
    files = sorted([*path.glob("*.csv"), *path.glob("ups/*.csv")])
    if not files:
        sys.exit(f"DISCHARGES: {path} is neither a CSV file nor a folder with some")
    measured = next((each for each in files if each.name == "measured.csv"), None)
    return measured, [each for each in files if each != measured]


def longest_overestimate(seen):
    """In the last third, in seconds beyond 1.25 times the truth plus 90 s."""
    runtimes = [each for each in seen[len(seen) * 2 // 3 :] if each.runtime is not None]
    return max((each.runtime - 1.25 * each.left - 90 for each in runtimes), default=math.inf)


def report_logs(paths):
    """Each log is played twice, so that the second time has learned from the first."""
    to_low, ended_early = [], []
    for path in paths:
        log = discharges.logged(path, WARNINGS.get(path.stem, math.inf))
        bench = discharges.Bench(step=0.01, nominal=log.nominal)
        (_, first), (on_mains, second) = bench.replay(log), bench.replay(log)
        stock = discharges.stock_charge
        if log.goes_low:
            excess = longest_overestimate(first)
            to_low.append(
                [
                    path.stem,
                    f"{charge_error(first, stock):.1f}",
                    cell(errors([first]), (7, 20)),
                    "yes" if excess <= 0 else f"{excess:.0f} s over MISSED",
                    cell((*errors([second]), 100 * abs(on_mains / log.seconds - 1)), (4, 10, 10)),
                ]
            )
        else:
            ended_early.append(
                [
                    path.stem,
                    f"{log.seconds:.0f}",
                    f"{min(map(stock, first)):.0f}",
                    f"{min(each.charge for each in first):.0f} / {first[-1].charge:.0f}",
                    f"{on_mains:.0f} or more" if on_mains else "not shown",
                ]
            )
    print_table(
        [
            "Logs that go low",
            "Stock's line: charge, points",
            "First outage: charge / runtime, %",
            "Last third within 1.25x + 90 s",
            "Learned: charge / runtime / on mains",
        ],
        to_low,
    )
    print_table(
        [
            "Logs that end early",
            "Seconds",
            "Stock's line: lowest charge",
            "Charge: lowest / last",
            "Runtime on mains afterwards, s",
        ],
        ended_early,
    )


def report():
    runs, groups = discharges.modelled(), dict(MODELLED)
    measured, logs = given_files()
    if measured:
        runs, groups = runs | discharges.measured(measured), groups | MEASURED
    rows = []
    for title, (names, teacher) in groups.items():
        first = [first_outage(runs[name]) for name in names]
        rows.append(
            [
                title,
                f"{mean(charge_error(seen, discharges.stock_charge) for seen in first):.1f}",
                cell(errors(first), (7, 20)),
                learned_cell([(runs[name], runs[name]) for name in names]),
                learned_cell([(runs[teacher], runs[name]) for name in names]) if teacher else "",
            ]
        )
    print_table(
        [
            "Curves",
            "Stock's line: charge, points",
            "First outage: charge / runtime, %",
            "Learned at this load: charge / runtime / on mains",
            "Learned at another load",
        ],
        rows,
    )
    second = first_outage(runs["two outages"])
    rest = [["Second outage, half charged", cell(errors([second[len(second) // 2 :]])[1:], (20,))]]
    for name, step in STEPS.items():
        error = runtime_error(
            first_outage(runs[name]), step + 0.3 * (1 - step), step + 0.9 * (1 - step)
        )
        rest.append([f"After a {name} in the load", cell([error], (20,))])
    _, aged = after_learning(runs["50 W"], runs["aged 50 W"])
    rest.append(["Learned when new, then aged", cell([runtime_error(aged)], (20,))])
    print_table(["Modelled", "Runtime, %"], rest)
    if logs:
        report_logs(logs)


if __name__ == "__main__":
    report()
