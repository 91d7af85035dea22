"""The variations on Megatec that nutdrv_qx names, one row each."""

import re
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from nutbridge.errors import NoReply, Refused
from nutbridge.protocols.megatec.details import IDENTITY, Q6, RATING, Detail, Query
from nutbridge.protocols.megatec.device import SIGN_PATIENCE, Megatec
from nutbridge.protocols.megatec.frames import TOGGLE_BEEPER, Status
from nutbridge.protocols.reading import Reading, Value

_BEST_MODELS = {
    "AX1": "Axxium Rackmount",
    "FOR": "Fortress",
    "FTC": "Fortress Telecom",
    "PRO": "Patriot Pro",
    "PR2": "Patriot Pro II",
}
_BEST_MODELS_THAT_INVERT_REGULATING = (_BEST_MODELS["PRO"], _BEST_MODELS["PR2"])
_BLOCK_VOLTS, _FULL_BLOCK_VOLTS = 12.0, 13.8  # of one lead-acid block: nominal, and on float
_WIRE_TIME_MARGIN = 1.3


def _parse_best_identity(line: bytes) -> dict[str, Value] | None:
    if not (match := re.fullmatch(rb"(\w{3})" + rb", *(\d{1,5}(?:\.\d+)?)" * 5, line)):
        return None
    model_code, *numbers = match.groups()
    code = model_code.decode()
    va, volts_in, volts_out, empty, full = map(float, numbers)
    blocks = round(full / _FULL_BLOCK_VOLTS)
    return {
        "maker": "Sola Australia" if code.isdigit() else "Best Power",
        "model": _BEST_MODELS.get(code, code),
        "rated_va": va,
        "rated_voltage": volts_in,
        "rated_output_voltage": volts_out,
        "rated_battery_voltage": blocks * _BLOCK_VOLTS if blocks else None,
        "battery_empty": empty,
        "battery_full": full,
    }


def _one_number(name: str, pattern: bytes) -> Callable[[bytes], dict[str, Value] | None]:
    def parse(line: bytes) -> dict[str, Value] | None:
        match = re.fullmatch(pattern, line)
        return {name: float(match[1])} if match else None

    return parse


def _correct_best_regulating(status: Status, values: dict[str, Value]) -> Status:
    """The bit's sense depends on the model, and it means nothing during a test or a countdown."""
    model = values.get("model")
    if not model or status.testing or status.shutdown_pending:
        return status._replace(regulating=False)
    if model in _BEST_MODELS_THAT_INVERT_REGULATING:
        return status._replace(regulating=not status.regulating)
    return status


_FIRMWARE = IDENTITY._replace(request=b"FW?")
_BEST_IDENTITY = Query(b"ID", _parse_best_identity, length=26)
_RUNTIME = Query(b"RT", _one_number("runtime_minutes", rb"(\d{3})"), length=4, every=5, drifts=True)
_PACKS = Query(b"BP?", _one_number("packs", rb"(\d\d)"), length=3)
_CHARGE = Query(b"BL", _one_number("charge", rb"BL(100|0?\d?\d)"), length=6, every=5, drifts=True)
_PROTOCOL_98 = Query(b"QPI", lambda line: {} if line in (b"(PI98", b"(NAK") else None, length=5)


class Row(NamedTuple):
    """How one dialect differs from plain Megatec."""

    sign: Query | None = None  # a query that only this dialect answers
    status_query: bytes = b"Q1"
    detail_queries: tuple[Query, ...] = (RATING, IDENTITY)
    usual_delays: tuple[int, int] = Megatec.usual_delays  # offdelay and ondelay, in seconds
    longest_off_minutes: int = 10
    restarts_with_mains: bool = True
    has_beeper: bool = True
    correct: Callable[[Status, dict[str, Value]], Status] | None = None
    expects_q6: bool = False


ROWS = {
    "megatec-old": Row(status_query=b"D"),
    "bestups": Row(
        _BEST_IDENTITY,
        detail_queries=(_BEST_IDENTITY, _RUNTIME, _PACKS),
        longest_off_minutes=99,
        restarts_with_mains=False,
        has_beeper=False,
        correct=_correct_best_regulating,
    ),
    "mecer": Row(_PROTOCOL_98),
    "zinto": Row(_FIRMWARE, detail_queries=(RATING, _FIRMWARE)),
    "hunnox": Row(_CHARGE, detail_queries=(RATING, IDENTITY, _CHARGE), usual_delays=(60, 0)),
    "q6": Row(Q6, detail_queries=(RATING, IDENTITY, Q6), expects_q6=True),
    "ablerex": Row(),  # known by its USB bridge
}


class _Dialect(Megatec):
    row: ClassVar[Row]

    def recognises(self) -> bool:
        if self.line.carrier.name == "ablerex":
            return self.mapping_name == "ablerex"
        sign = self.row.sign
        # A bridge that takes no text has a fixed set of queries, none of which tells a dialect.
        carries_text = self._carries(_BEST_IDENTITY.request)
        if sign is None or not carries_text or not super()._is_wanted(sign):
            return False
        # A bridge may pass a long reply on only when it is whole.
        patience = max(SIGN_PATIENCE, _WIRE_TIME_MARGIN * self.line.wire_time(sign.length))
        try:
            Detail(sign, self._talk, self.line).ask(patience)
        except (NoReply, Refused):
            return False
        return True

    def _expects_optional_answers(self) -> bool:
        return self.row.expects_q6

    def _is_wanted(self, query: Query) -> bool:
        return (query is Q6 and self.row.expects_q6) or super()._is_wanted(query)

    def _reading(self, status: Status) -> Reading:
        if self.row.correct:
            status = self.row.correct(status, self._values(status))
        return super()._reading(status)


def _device_class(name: str, row: Row) -> type[Megatec]:
    commands = {
        action: command
        for action, command in Megatec.plain_commands.items()
        if row.has_beeper or command != TOGGLE_BEEPER
    }
    attributes = {
        "row": row,
        "mapping_name": name,
        "status_query": row.status_query,
        "detail_queries": row.detail_queries,
        "usual_delays": row.usual_delays,
        "restarts_with_mains": row.restarts_with_mains,
        "longest_delays": Megatec.longest_delays | {"offdelay": 60 * row.longest_off_minutes},
        "plain_commands": commands,
    }
    return type(name, (_Dialect,), attributes)


# The registry finds each dialect's class in this module, under the name of its row.
globals().update({name: _device_class(name, row) for name, row in ROWS.items()})
