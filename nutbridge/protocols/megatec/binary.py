"""Voltronic's binary QS, which standby units speak: P has ten fields, and T adds the ratings."""

import re
from typing import ClassVar

from nutbridge.protocols.device import Action
from nutbridge.protocols.megatec.device import QFamily, VoltronicQs
from nutbridge.protocols.megatec.frames import Status
from nutbridge.protocols.reading import Value

_WIDTHS = (2, 1, 2, 1, 1, 2, 3, 1, 1, 1, 1)
_ESCAPED = {0: b"\r", 1: b"\x11", 2: b"\x13", 3: b"\n", 4: b" ", 0x28: b"("}
_OUTPUT_VOLTS = {0: 110.0, 1: 120.0, 2: 220.0, 3: 230.0, 4: 240.0}


def _unescape(field: bytes, width: int) -> bytes:
    """An escape is also possible data, so only as many are undone as the length calls for."""
    for escapes in (rb"\([\0-\4]", rb"\(\("):
        if (excess := len(field) - width) > 0:
            field = re.sub(escapes, lambda pair: _ESCAPED[pair[0][1]], field, count=excess)
    return field


def parse(line: bytes) -> tuple[Status, dict[str, Value]] | None:
    """The status, and what else the reply tells."""
    parts = line.partition(b"#")[2].split(b" ")
    fields = [_unescape(part, width) for part, width in zip(parts, _WIDTHS, strict=False)]
    if len(parts) not in (10, 11) or tuple(map(len, fields)) != _WIDTHS[: len(parts)]:
        return None
    numbers = [int.from_bytes(field) for field in fields]
    f1, f2, f3, f4, load, period, clock, f8, f9, bits, *rating = numbers
    if not any(numbers[:9]):
        return None
    hertz = min(clock / period, 99.9) if period else 0.0
    measured = (f1 * f2 / 13056, None, f3 * f4 / 13056, float(load), hertz, f8 * f9 / 510, None)
    status = Status._make([*measured, *(bit == "1" for bit in f"{bits:08b}")])
    told: dict[str, Value] = {"dialect": "T" if rating else "P"}
    for code in rating:
        told["rated_frequency"] = 60.0 if code & 0x80 else 50.0
        told["rated_battery_voltage"] = 12.0 * (1 + (code >> 5 & 3))
        told["rated_voltage"] = _OUTPUT_VOLTS.get(code & 7)
    return status, told


class VoltronicQsHex(QFamily):
    mapping_name = "voltronic-qs-hex"
    detail_queries = ()
    restarts_with_mains = False
    plain_commands = VoltronicQs.plain_commands
    longest_delays: ClassVar[dict[str, int]] = {"offdelay": 9 * 60, "ondelay": 9999 * 60}

    def forget(self) -> None:
        super().forget()
        self._heard: dict[str, Value] = {}
        self._told: dict[str, Value] = {}

    def _ask_status(self, patience: float = 1.0) -> Status:
        status, heard = self._talk.ask(b"QS", parse, 27, patience)
        if heard == self._heard or not self._told:  # one wrong bit would double the battery
            self._told = heard
        self._heard = heard
        return status

    def _values(self, status: Status) -> dict[str, Value]:
        return super()._values(status) | self._told

    def actions(self) -> dict[str, Action]:
        actions = super().actions()
        if self._told.get("dialect") != "T":
            actions.pop("quick_test", None)
        return actions
