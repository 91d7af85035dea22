"""A Voltronic unit: QGS at each poll, and the slower queries when due or when its flags change."""

import math
from typing import ClassVar

from nutbridge.protocols.device import Action
from nutbridge.protocols.megatec.details import Query
from nutbridge.protocols.megatec.device import QFamily
from nutbridge.protocols.megatec.frames import Status
from nutbridge.protocols.megatec.layout import StatusQuery
from nutbridge.protocols.reading import Reading, Value, raised
from nutbridge.protocols.voltronic import frames

_FIXED = 3600
_MODE = Query(b"QMOD", frames.parse_mode, 3, every=3)
_WARNINGS = Query(b"QWS", frames.parse_warnings, 66, every=15)
_FAULT = Query(b"QFS", frames.parse_fault, 4, every=15)
_LOW_WARNING = "warning7"
_LAG_SECONDS = 8  # for which the slower replies may still tell of what QGS has left behind
_AVR_PROTOCOLS = ("PI00", "PI08")  # where the bypass flag means a tap on the transformer


class Voltronic(QFamily):
    mapping_name = "voltronic"
    reports_bypass = True
    cancel_command = b"CS"
    detail_queries = (
        _MODE,
        Query(b"QBV", frames.parse_battery, 21, every=5, drifts=True),
        _WARNINGS,
        _FAULT,
        Query(b"QPI", frames.parse_protocol, 6, every=_FIXED),
        Query(b"QMD", frames.parse_model, 48),
        Query(b"QRI", frames.parse_rating, 22, "norating"),
        Query(b"QVFW", frames.parse_firmware, 16, "novendor", _FIXED),
        Query(b"QMF", frames.parse_maker, 8, "novendor", _FIXED),
        Query(b"QID", frames.parse_serial, 16, "novendor", _FIXED),
    )
    plain_commands: ClassVar[dict[str, bytes]] = {
        **{
            action: command for action, command in QFamily.plain_commands.items() if command != b"Q"
        },
        "enable_beeper": b"BZON",
        "disable_beeper": b"BZOFF",
        "load_on": b"SON",
    }

    def forget(self) -> None:
        super().forget()
        self._on_battery_at = self._low_at = -math.inf  # by QGS

    def _new_status_query(self) -> StatusQuery:
        return StatusQuery(self._talk, self.line, b"QGS", frames.status_fields, frames.USUAL_LAYOUT)

    def _is_wanted(self, query: Query) -> bool:
        if query is _FAULT:  # without the flag, it gives a fault that is long past
            return bool(self._status and self._status.ups_failed)
        return super()._is_wanted(query)

    def _ask_status(self, patience: float = 1.0) -> Status:
        status, self._measured = frames.to_status(self._query.ask(patience))
        return status

    def _read_status(self) -> Status:
        previous, status = self._status, super()._read_status()
        if status.mains_failed:
            self._on_battery_at = self.clock.now()
        if status.battery_low:
            self._low_at = self.clock.now()
        if previous is None or previous.bits != status.bits:
            for detail in self._details:
                if detail.query in (_MODE, _FAULT) or (
                    detail.query is _WARNINGS and previous and previous.battery_low
                ):
                    detail.expire()
                if detail.query is _MODE and status.regulating and not status.mains_failed:
                    detail.refresh()  # only the mode tells ECO from a bypass
        return status

    def _is_newer(self, query: Query, than: float) -> bool:
        detail = next(each for each in self._details if each.query is query)
        return detail.read_at > than + _LAG_SECONDS

    def _reading(self, status: Status) -> Reading:
        values: dict[str, Value] = self._values(status) | self._measured
        mode, warnings, fault = (
            values.get("mode"),
            values.pop("warnings", ""),
            values.pop("fault", "OK"),
        )
        del values["fault_voltage"]
        values["eco"] = "on" if mode == "eco" else None
        status = status._replace(
            mains_failed=status.mains_failed
            or (mode == "battery" and self._is_newer(_MODE, self._on_battery_at)),
            testing=status.testing or mode == "test",
            standby_type=status.standby_type or values.get("protocol") in _AVR_PROTOCOLS,
        )
        flags = self._flags(status, values) - raised(bypass=mode == "eco", load_off=True)
        flags |= {f"warning{n}" for n, bit in enumerate(str(warnings)) if bit == "1"}
        if not self._is_newer(_WARNINGS, self._low_at):
            flags -= {_LOW_WARNING}
        flags |= raised(
            load_off=status.output_voltage == status.load == values["output_frequency"] == 0
        )
        if fault != "OK" and values.get("protocol") != "PI31":  # which has other codes
            flags |= {f"fault{fault}"}
        return Reading(values, flags)

    def _cut_command(self, action: str, argument: str | None = None) -> bytes:
        return b"SOFF" if action == "load_off" else super()._cut_command(action, argument)

    def actions(self) -> dict[str, Action]:
        return super().actions() | {"toggle_beeper": lambda _: self._set_beeper(None)}
