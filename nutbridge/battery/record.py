"""The battery's record: its outages and tests, and the text that they are stored as."""

from typing import Any, NamedTuple

from nutbridge.battery.curve import MAX_POINTS, Point
from nutbridge.files import parse_toml, toml_value

FORMAT = 2  # which adds a discharge's load_on_mains; a record with none is still of format 1
MAX_BYTES = 128 * 1024
OUTAGE, TEST, BROWNOUT = KINDS = ("outage", "test", "brownout")
CHARGED = 90  # percent

# The highest numbers that a stored record may hold. Any that is higher shows damage.
_HIGHEST_NUMBER = 1e9
_HIGHEST_UPTIME_SECONDS = 1e12
_HIGHEST_WALL_TIME = 1e11
_HIGHEST_BY_KEY = {"start": _HIGHEST_WALL_TIME, "charge_before": 1000, "charge_after": 1000}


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
    is_format_1 = all(each.load_on_mains is None for each in record.discharges)
    head = {
        "format": 1 if is_format_1 else FORMAT,
        "replaced": record.replaced,
        "boot": record.boot,
        "uptime": record.uptime,
        "outage_seconds": record.outage_seconds or None,
        "replaced_at": record.replaced_at,
    }
    lines = ["# nutbridge's record of one battery. 'nutbridge battery' shows it."]
    lines += _assignments(head)
    lines += ["", "[ups]"]
    lines += [f"{toml_value(name)} = {toml_value(text)}" for name, text in record.ups.items()]
    for each in record.discharges:
        lines += ["", "[[discharge]]", *_assignments(each._asdict())]
    return "\n".join(lines) + "\n"


def _assignments(table: dict[str, Any]) -> list[str]:
    """TOML has no None, so such a key is left out."""
    return [f"{key} = {toml_value(value)}" for key, value in table.items() if value is not None]


def parse(data: bytes) -> Record:
    """Raises ValueError, whatever is wrong."""
    document = parse_toml(data.decode())
    version = document.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise ValueError(f"it has format {version}, from a later nutbridge")
    _require(version in (1, FORMAT))
    try:
        return _record(document)
    except (KeyError, TypeError, AttributeError):
        raise ValueError("a part is missing or of the wrong kind") from None


def _record(document: dict[str, Any]) -> Record:
    _require(all(isinstance(text, str) for text in document["ups"].values()))
    discharges = tuple(_discharge(table) for table in document.get("discharge", ()))
    replaced_at = document.get("replaced_at")
    return Record(
        ups=document["ups"],
        discharges=discharges,
        replaced=int(_number(document["replaced"], len(discharges))),
        uptime=_number(document["uptime"], _HIGHEST_UPTIME_SECONDS),
        outage_seconds=_number(document.get("outage_seconds", 0), _HIGHEST_UPTIME_SECONDS),
        boot=str(document["boot"]),
        replaced_at=None if replaced_at is None else _number(replaced_at, _HIGHEST_WALL_TIME),
    )


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("a value is out of range")


def _number(value: Any, highest: float) -> float:
    _require(0 <= value <= highest)
    return float(value)


def _discharge(table: dict[str, Any]) -> Discharge:
    rows = table.pop("curve")
    read = Discharge(**table)
    _require(read.kind in KINDS and len(rows) <= MAX_POINTS and read.cells != 0)
    for key in table.keys() - {"kind"}:
        _number(table[key], _HIGHEST_BY_KEY.get(key, _HIGHEST_NUMBER))
    curve = tuple(Point(*(_number(each, _HIGHEST_NUMBER) for each in row)) for row in rows)
    times = [point.seconds for point in curve]
    _require(times == sorted(times))
    return read._replace(curve=curve)
