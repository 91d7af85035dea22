"""Computes tests/data/modelled-discharges.csv. Run by hand, with PyBaMM installed.

Lead-acid is one 17 Ah cell of lead_acid.Full with Sulzer2019, at constant power down to 1.76 V.
The aged cell has 60% of the plate area. Lithium is an LFP cell of Prada2013.
"""

import os
from pathlib import Path

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

ROWS_PER_STEP = 60
# Watts and seconds; the last step runs to the end, and 0 W is a pause on mains with no recharge.
LEAD = {
    **{f"{watts} W": [(watts, None)] for watts in (8, 12, 17, 25, 34, 50, 68, 85, 100, 125)},
    "step up": [(25, 2000), (68, None)],
    "step down": [(85, 400), (34, None)],
    "two outages": [(50, 1050), (0, 300), (50, None)],
    "aged 25 W": [(25, None)],
    "aged 50 W": [(50, None)],
}
LITHIUM = {f"lithium {watts} W": [(watts, None)] for watts in (6, 9)}


def rows(name, steps):
    if name in LITHIUM:
        model, values, end = pybamm.lithium_ion.DFN(), pybamm.ParameterValues("Prada2013"), 2.7
    else:
        model, values, end = pybamm.lead_acid.Full(), pybamm.ParameterValues("Sulzer2019"), 1.76
        values["Number of cells connected in series to make a battery"] = 1
        values["Lower voltage cut-off [V]"] = 1.6
        values["Electrode height [m]"] *= 0.6 if name.startswith("aged") else 1
    experiment = pybamm.Experiment(
        [
            pybamm.step.power(watts, duration=seconds or 2e5 / watts, termination=f"{end} V")
            if watts
            else pybamm.step.rest(seconds)
            for watts, seconds in steps
        ],
        period="1 second",
    )
    solution = pybamm.Simulation(model, parameter_values=values, experiment=experiment).solve()
    for (watts, _), part in zip(steps, solution.cycles, strict=True):
        first, last = part["Time [s]"].entries[[0, -1]]
        for row in range(ROWS_PER_STEP + 1):
            seconds = first + (last - first) * row / ROWS_PER_STEP
            yield f"{name},{seconds:.1f},{float(part['Voltage [V]'](seconds)):.4f},{watts}\n"


if __name__ == "__main__":
    lines = [row for name, steps in (LEAD | LITHIUM).items() for row in rows(name, steps)]
    path = Path(__file__).parents[1] / "data/modelled-discharges.csv"
    path.write_text("run,seconds,cell_volts,watts\n" + "".join(lines))
