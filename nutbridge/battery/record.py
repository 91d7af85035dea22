"""The battery's record: its outages and tests, and the text that they are stored as."""

from typing import Any, NamedTuple

from nutbridge.battery.curve import MAX_POINTS, Point
from nutbridge.files import parse_toml, toml_value

FORMAT = 2  # which adds a discharge's load_on_mains; a record with none is still of format 1
MAX_BYTES = 128 * 1024
OUTAGE, TEST, BROWNOUT = KINDS = ("outage", "test", "brownout")
CHARGED = 90  # percent


class Discharge(NamedTuple):
    kind: str
    start: float  # by the wall clock
    seconds: float = 0
    load: float | None = None
    charge_before: float | None = None
    charge_after: float | None = None
    charged: bool = False  # known to have begun on a nearly full battery
    low_after: float | None = None  # seconds until the UPS's own warning
    ended: bool = False  # the driver saw the mains take over
    cells: float | None = None  # if known, the curve's volts are per cell
    curve: tuple[Point, ...] = ()
    load_on_mains: float | None = None  # if the reading changed as the battery took over


class Record(NamedTuple):
    ups: dict[str, str]  # the variables that tell one UPS from another
    discharges: tuple[Discharge, ...] = ()
    replaced: int = 0  # how many of the discharges were an earlier battery's
    boot: str = ""
    uptime: float = 0  # when the latest discharge was last seen, in that boot
    outage_seconds: float = 0  # on battery by then, over short returns of the mains too
    replaced_at: float | None = None  # by the wall clock

    @property
    def of_this_battery(self) -> tuple[Discharge, ...]:
        return self.discharges[self.replaced :]

    @property
    def last_of_this_battery(self) -> Discharge | None:
        ours = self.of_this_battery
        return ours[-1] if ours else None

    def with_new_battery(self, when: float | None = None) -> "Record":
        return self._replace(replaced=len(self.discharges), replaced_at=when)


def dump(record: Record) -> str:
    lines = ["# nutbridge's record of one battery. 'nutbridge battery' shows it."]
    is_format_1 = all(each.load_on_mains is None for each in record.discharges)
    lines += [f"format = {1 if is_format_1 else FORMAT}"]
    lines += [
        f"{key} = {toml_value(getattr(record, key))}" for key in ("replaced", "boot", "uptime")
    ]
    if record.outage_seconds:
        lines.append(f"outage_seconds = {toml_value(record.outage_seconds)}")
    if record.replaced_at is not None:
        lines.append(f"replaced_at = {toml_value(record.replaced_at)}")
    lines += [
        "",
        "[ups]",
        *(f"{toml_value(key)} = {toml_value(text)}" for key, text in record.ups.items()),
    ]
    for each in record.discharges:
        fields = {key: value for key, value in each._asdict().items() if value is not None}
        lines += ["", "[[discharge]]", *(f"{key} = {toml_value(v)}" for key, v in fields.items())]
    return "\n".join(lines) + "\n"


def parse(data: bytes) -> Record:
    """Raises ValueError, whatever is wrong."""
    document = parse_toml(data.decode())
    if isinstance(version := document.get("format"), int) and version > FORMAT:
        raise ValueError(f"it has format {version}, from a later nutbridge")
    try:
        _require(version in (1, FORMAT))
        _require(all(isinstance(text, str) for text in document["ups"].values()))
        discharges = tuple(map(_discharge, document.get("discharge", ())))
        replaced = int(_number(document["replaced"], 0, len(discharges)))
        uptime = _number(document["uptime"], 0, 1e12)
        outage = _number(document.get("outage_seconds", 0), 0, 1e12)
        boot, when = str(document["boot"]), document.get("replaced_at")
        replaced_at = None if when is None else _number(when, 0, _HIGHEST["start"])
        return Record(document["ups"], discharges, replaced, boot, uptime, outage, replaced_at)
    except (KeyError, TypeError, AttributeError):
        raise ValueError("a part is missing or of the wrong kind") from None


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("a value is out of range")


def _number(value: Any, low: float, high: float) -> float:
    _require(low <= value <= high)
    return float(value)


_HIGHEST = {"start": 1e11, "charge_before": 1000, "charge_after": 1000}


def _discharge(table: dict[str, Any]) -> Discharge:
    rows = table.pop("curve")
    read = Discharge(**table)
    _require(read.kind in KINDS and len(rows) <= MAX_POINTS and read.cells != 0)
    for key in table.keys() - {"kind"}:
        _number(table[key], 0, _HIGHEST.get(key, 1e9))
    curve = tuple(Point(*(_number(each, 0, 1e9) for each in row)) for row in rows)
    times = [point.seconds for point in curve]
    _require(times == sorted(times))
    return read._replace(curve=curve)
