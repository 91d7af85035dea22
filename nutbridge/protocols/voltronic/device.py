"""A Voltronic unit: QGS at each poll, and the slower queries when due or when its flags change."""

import math
from typing import ClassVar

from nutbridge.protocols.device import Action
from nutbridge.protocols.megatec.conversation import QUERY_PATIENCE
from nutbridge.protocols.megatec.details import Query
from nutbridge.protocols.megatec.device import QFamily
from nutbridge.protocols.megatec.frames import TOGGLE_BEEPER, Status
from nutbridge.protocols.megatec.layout import StatusQuery
from nutbridge.protocols.reading import Reading, Value, raised
from nutbridge.protocols.voltronic import frames

_HOURLY = 3600  # seconds between the queries whose answers are fixed
_MODE = Query(b"QMOD", frames.parse_mode, length=3, every=3)
_WARNINGS = Query(b"QWS", frames.parse_warnings, length=66, every=15)
_FAULT = Query(b"QFS", frames.parse_fault, length=4, every=15)
_PROTOCOL = Query(b"QPI", frames.parse_protocol, length=6, every=_HOURLY)
_LOW_WARNING = "warning7"
_OVERLOAD_FAULT, _OVERLOAD_ON_PI31 = "fault43", "07"
_MODES_WITHOUT_OUTPUT = ("standby", "starting", "fault", "shutting down")
_LAG_SECONDS = 8  # for which the slower replies may still tell of what QGS has left behind
_AVR_PROTOCOLS = ("PI00", "PI08")  # where the bypass flag means a tap on the transformer


class Voltronic(QFamily):
    mapping_name = "voltronic"
    reports_bypass = True
    cancel_command = b"CS"
    detail_queries = (
        # First, since the status is long, and a slow unit may be ready again by the end of it.
        Query(b"QBV", frames.parse_battery, length=21, every=5, drifts=True),
        _MODE,
        _WARNINGS,
        _FAULT,
        _PROTOCOL,
        Query(b"QMD", frames.parse_model, length=48),
        Query(b"QRI", frames.parse_rating, length=22, skipped_by="norating"),
        Query(b"QVFW", frames.parse_firmware, length=16, skipped_by="novendor", every=_HOURLY),
        Query(b"QMF", frames.parse_maker, length=8, skipped_by="novendor", every=_HOURLY),
        Query(b"QID", frames.parse_serial, length=16, skipped_by="novendor", every=_HOURLY),
        Query(b"QFLAG", frames.parse_switches, length=20, is_optional=True),
        Query(b"QHE", frames.parse_eco_window, length=9, every=_HOURLY, is_optional=True),
        Query(
            b"F",
            frames.parse_input_rating,
            length=22,
            skipped_by="norating",
            every=_HOURLY,
            is_optional=True,
        ),
    )
    plain_commands: ClassVar[dict[str, bytes]] = {
        **{
            action: command
            for action, command in QFamily.plain_commands.items()
            if command != TOGGLE_BEEPER
        },
        "enable_beeper": b"BZON",
        "disable_beeper": b"BZOFF",
        "load_on": b"SON",
    }

    def forget(self) -> None:
        super().forget()
        # When QGS last showed what each of these modes, and the low warning, would say too.
        self._flagged_at = dict.fromkeys(("battery", "bypass", "fault", "test"), -math.inf)
        self._low_at = -math.inf

    def _new_status_query(self) -> StatusQuery:
        return StatusQuery(self._talk, self.line, b"QGS", frames.status_fields, frames.USUAL_LAYOUT)

    def _is_wanted(self, query: Query) -> bool:
        if query is _FAULT:  # without the flag, it gives a fault that is long past
            is_flagged = bool(self._status and self._status.ups_failed)
            return is_flagged or self._detail(_MODE).values.get("mode") == "fault"
        return super()._is_wanted(query)

    def _expects_optional_answers(self) -> bool:
        return bool(self._detail(_PROTOCOL).values)

    def _ask_status(self, patience: float = QUERY_PATIENCE) -> Status:
        status, self._measured = frames.to_status(self._query.ask(patience))
        return status

    def _read_status(self) -> Status:
        previous = self._status
        status = super()._read_status()
        self._note_when_flagged(status)
        if previous is None or previous.bits != status.bits:
            self._expire_details(status, previous)
        return status

    def _note_when_flagged(self, status: Status) -> None:
        shown = raised(
            battery=status.mains_failed,
            bypass=status.regulating,
            fault=status.ups_failed,
            test=status.testing,
        )
        for mode in shown:
            self._flagged_at[mode] = self.clock.now()
        if status.battery_low:
            self._low_at = self.clock.now()

    def _expire_details(self, status: Status, previous: Status | None) -> None:
        """The flags of QGS have changed, so the slower replies may no longer hold."""
        self._detail(_MODE).expire()
        if status.regulating and not status.mains_failed:
            self._detail(_MODE).refresh()  # only the mode tells ECO from a bypass
        if previous and previous.battery_low:
            self._detail(_WARNINGS).expire()
        self._detail(_FAULT).expire()

    def _has_caught_up(self, query: Query, flagged_at: float) -> bool:
        return self._detail(query).read_at > flagged_at + _LAG_SECONDS

    def _mode_says(self, mode: str, values: dict[str, Value]) -> bool:
        """Whether QMOD gives this mode, and is not just lagging behind a flag that has gone."""
        return values.get("mode") == mode and self._has_caught_up(_MODE, self._flagged_at[mode])

    def _reading(self, status: Status) -> Reading:
        values = self._values(status)
        warnings = str(values.pop("warnings", ""))
        fault = str(values.pop("fault", "OK"))
        status = self._with_what_the_mode_adds(status, values)
        flags = self._flags(status, values) | self._flags_of_warnings(warnings)
        if status.ups_failed:
            flags |= _flags_of_fault(fault, values.get("protocol"))
        return Reading(values, flags)

    def _values(self, status: Status) -> dict[str, Value]:
        values = super()._values(status) | self._measured
        del values["fault_voltage"]
        mode, protocol = values.get("mode"), values.get("protocol")
        values["eco"] = "on" if mode == "eco" else None
        # NUT writes PI01 as P01.
        values["protocol_name"] = str(protocol).replace("PI", "P") if protocol else None
        if not values.get("rated_input_frequency") and mode != "converter":
            values["rated_input_frequency"] = values.get("rated_frequency")
        return values

    def _with_what_the_mode_adds(self, status: Status, values: dict[str, Value]) -> Status:
        return status._replace(
            mains_failed=status.mains_failed or self._mode_says("battery", values),
            ups_failed=status.ups_failed or self._mode_says("fault", values),
            testing=status.testing or self._mode_says("test", values),
            standby_type=status.standby_type or values.get("protocol") in _AVR_PROTOCOLS,
        )

    def _flags(self, status: Status, values: dict[str, Value]) -> frozenset[str]:
        flags = super()._flags(status, values) - {"load_off"}  # which Q1's frequency would decide
        if values.get("mode") == "eco":
            flags -= {"bypass"}
        return flags | self._flags_of_output(status, values)

    def _flags_of_output(self, status: Status, values: dict[str, Value]) -> frozenset[str]:
        """In standby, some units still feed the load through their bypass."""
        is_idle = status.load == values["output_frequency"] == 0
        mode = values.get("mode")
        is_off = status.lacks_output and (is_idle or mode in _MODES_WITHOUT_OUTPUT)
        if (status.regulating or mode == "bypass") and not status.mains_failed:
            is_off = False  # the output of a maintenance bypass is not measured
        is_fed_by_mains = not (status.mains_failed or status.lacks_output)
        return raised(load_off=is_off, bypass=is_fed_by_mains and self._mode_says("bypass", values))

    def _flags_of_warnings(self, bits: str) -> set[str]:
        flags = {f"warning{n}" for n, bit in enumerate(bits) if bit == "1"}
        if not self._has_caught_up(_WARNINGS, self._low_at):
            flags.discard(_LOW_WARNING)
        return flags

    def _cut_command(self, action: str, argument: str | None = None) -> bytes:
        return b"SOFF" if action == "load_off" else super()._cut_command(action, argument)

    def actions(self) -> dict[str, Action]:
        return super().actions() | {"toggle_beeper": lambda _: self._set_beeper(None)}


def _flags_of_fault(code: str, protocol: Value) -> set[str]:
    if protocol == "PI31":  # which has other codes
        return {_OVERLOAD_FAULT} if code == _OVERLOAD_ON_PI31 else set()
    return set() if code == "OK" else {f"fault{code}"}
