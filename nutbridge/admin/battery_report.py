"""The battery's record, as facts and as a page for the terminal."""

import time
from collections.abc import Iterator
from typing import Any

from nutbridge.admin.summary import duration
from nutbridge.battery.curve import interpolate
from nutbridge.battery.evidence import examine
from nutbridge.battery.learning import learn
from nutbridge.battery.model import USUAL_LOAD
from nutbridge.battery.record import TEST, Discharge, Record
from nutbridge.battery.verdicts import judge_ended_test, seconds_until_low

_HOW_TO_MEASURE = "measuring it takes a deep test or a long outage"
_PLOT_WIDTH = 16
_LEAST_PLOTTED_FALL = 0.05  # of the voltage, or the rounding would look like a cliff

Report = dict[str, Any]


def report(
    record: Record, load: float | None, idleload: float, origin: str | None = None
) -> Report:
    """`load` and `origin` are today's; without them, the record stands in."""
    known = learn(record.of_this_battery)
    loads = [each.load for each in record.discharges if each.load is not None]
    if load is None and loads:
        load = loads[-1]
    calibration = known.valid_calibration
    at_load = known.load_on_battery(USUAL_LOAD if load is None else load, idleload)
    least = None if calibration else known.least_runtime_at(at_load)

    def runtime(each: Discharge) -> int | None:
        found = examine(each).calibration
        return round(found.runtime.at(at_load)) if found else None

    first = next(filter(None, map(runtime, record.of_this_battery)), None)
    return {
        "load": None if load is None else round(load),
        "runtime": round(calibration.runtime.at(at_load)) if calibration else None,
        "least_runtime": least and round(least),
        "calibrated": bool(calibration),
        "figures": origin or f"any estimate is {'calibrated' if calibration else 'a first guess'}",
        "first_runtime": first,
        "replace": known.why_replace,
        "discharges": [
            _describe(each) | {"runtime": runtime(each), "earlier_battery": n < record.replaced}
            for n, each in enumerate(record.discharges)
        ],
    }


def _describe(each: Discharge) -> Report:
    return {
        "kind": each.kind,
        "start": time.strftime("%Y-%m-%dT%H:%M:%S%z", time.localtime(each.start)),
        "seconds": round(each.seconds),
        "load": None if each.load is None else round(each.load),
        "reached_low": seconds_until_low(each) is not None,
        "saw_its_end": each.ended,
        "result": judge_ended_test(each).text if each.kind == TEST and each.ended else None,
        "curve": [
            {"seconds": round(t, 1), "load": round(load), "volts": round(v * (each.cells or 1), 2)}
            for t, load, v in each.curve
        ],
    }


def page(facts: Report, plain: bool) -> Iterator[str]:
    now, first = facts["runtime"], facts["first_runtime"]
    if figures := facts.get("figures"):
        yield f"Figures  {figures}"
    if now:
        yield f"Runtime  {duration(now)} from full, at {facts['load']}% load"
        if first and first != now:
            yield f"Change   {now / first - 1:+.0%}, from {duration(first)} when first measured"
    elif least := facts.get("least_runtime"):
        yield f"Runtime  {duration(least)} or more; {_HOW_TO_MEASURE}"
    else:
        yield f"Runtime  not measured yet; {_HOW_TO_MEASURE}"
    yield f"Health   {'replace it: ' + facts['replace'] if facts['replace'] else 'no fault seen'}"
    if not facts["discharges"]:
        yield "No outage or test has been recorded yet."
        return
    yield from _table(facts["discharges"], plain)


def _table(discharges: list[Report], plain: bool) -> Iterator[str]:
    yield f"\n{'Start':17}{'Kind':9}{'Length':>12} Load  {'Volts':>5} {'':{_PLOT_WIDTH}} {'':6}Low"
    earlier = False
    for each in reversed(discharges):
        if each["earlier_battery"] and not earlier:
            earlier = True
            yield "Before the battery was replaced:"
        start = each["start"][: len("YYYY-MM-DDThh:mm")].replace("T", " ")
        length = ("" if each["saw_its_end"] else ">") + duration(each["seconds"])
        load = "-" if each["load"] is None else f"{each['load']}%"
        low = "yes" if each["reached_low"] else "no"
        plot = _plot(each["curve"], plain)
        yield f"{start} {each['kind']:9}{length:>12} {load:>4}  {plot:29}{low}"


def _plot(curve: list[dict[str, float]], plain: bool) -> str:
    if not curve:
        return ""
    times = [point["seconds"] for point in curve]
    volts = [point["volts"] for point in curve]
    marks = "_.-=*#" if plain else "▁▂▃▄▅▆▇█"
    top = max(volts)
    bottom = min(*volts, top * (1 - _LEAST_PLOTTED_FALL))
    line = ""
    for column in range(_PLOT_WIDTH):
        seconds = times[-1] * column / (_PLOT_WIDTH - 1)
        height = interpolate(interpolate(seconds, times, volts), (bottom, top), (0, len(marks) - 1))
        line += marks[round(height)]
    return f"{volts[0]:5.4g} {line} {volts[-1]:.4g}"
