"""The errors of the charge and runtime estimates, beside the straight line of NUT's drivers."""

import os
from statistics import mean, median

from tests import discharges
from tests.discharges import after_learning, charge_error, first_outage, runtime_error
from tests.measure.costs import print_table

# The estimate's constants were set on the other runs: 8, 34, 68 and 125 W, and the odd numbers.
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


def report():
    runs, groups = discharges.modelled(), dict(MODELLED)
    if path := os.environ.get("DISCHARGES"):
        runs, groups = runs | discharges.measured(path), groups | MEASURED
    else:
        print("\nFor measured curves too, give DISCHARGES=FILE; see docs/battery.md.")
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


if __name__ == "__main__":
    report()
