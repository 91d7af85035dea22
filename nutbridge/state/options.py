"""The options that bear on the status words and the estimates."""

from nutbridge.options import OwnValues, decimal, flag, value, whole

_WEEK_SECONDS = 7 * 24 * 3600


def _runtimecal(text: str) -> tuple[float, ...]:
    parts = text.split(",")
    if len(parts) == 4:
        parse = decimal(1, 1_000_000)
        time1, load1, time2, load2 = (parse(part.strip()) for part in parts)
        loads_fit = max(load1, load2) <= 100 and abs(load1 - load2) >= 1
        heavier_is_shorter = time1 < time2 if load1 > load2 else time2 < time1
        if loads_fit and heavier_is_shorter:
            return time1, load1, time2, load2
    raise ValueError(
        "give seconds,load,seconds,load without spaces, such as 240,100,720,50; "
        "the higher load must have the shorter time"
    )


class StateOptions(OwnValues):
    ignorelb: bool = flag(
        "Ignore the UPS's own warning, and raise LB by battery.charge.low or battery.runtime.low"
    )
    ignoresab: bool = flag("Never raise FSD, even for a power cut that is ordered with upscmd")
    report_cal: bool = flag("Raise CAL during a battery test (unsafe with upsmon 2.8.0 and 2.8.1)")
    runtimecal: tuple[float, ...] = value(
        _runtimecal, (), "seconds,load,seconds,load: two known runtimes"
    )
    chargetime: float = value(decimal(1, 1_000_000), 43200, "Seconds to recharge from empty")
    idleload: float = value(decimal(0, 100), 10, "Least load percentage used for the runtime")
    battery_voltage_reports_one_pack: bool = flag(
        "The UPS gives the voltage of one block of several"
    )
    mapping: str | None = value(str, None, "A TOML file laid over the built-in mapping")
    halt_after: int | None = value(
        whole(1, _WEEK_SECONDS), None, "Raise LB after this many seconds on battery"
    )
    halt_below_charge: int | None = value(
        whole(1, 100), None, "On battery, raise LB below this percentage of charge"
    )
    halt_below_runtime: int | None = value(
        whole(1, _WEEK_SECONDS), None, "On battery, raise LB below this many seconds of runtime"
    )
    battery_record: str | None = value(
        str, None, "The file that records outages and tests, if not the usual", needs_restart=True
    )
