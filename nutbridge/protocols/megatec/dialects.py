"""The variations on Megatec that nutdrv_qx names, one row each."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar, NamedTuple

from nutbridge.errors import NoReply, Refused
from nutbridge.protocols.megatec import frames
from nutbridge.protocols.megatec.details import IDENTITY, Q6, RATING, Detail, Query
from nutbridge.protocols.megatec.device import SIGN_PATIENCE, Megatec
from nutbridge.protocols.megatec.frames import Status
from nutbridge.protocols.reading import Reading, Value

_BEST_MODELS = {
    "AX1": "Axxium Rackmount",
    "FOR": "Fortress",
    "FTC": "Fortress Telecom",
    "PRO": "Patriot Pro",
    "PR2": "Patriot Pro II",
}


def _parse_best_identity(line: bytes) -> dict[str, Value] | None:
    if not (match := re.fullmatch(rb"(\w{3})" + rb", *(\d{1,5}(?:\.\d+)?)" * 5, line)):
        return None
    code = match[1].decode()
    va, volts_in, volts_out, empty, full = map(float, match.groups()[1:])
    return {
        "maker": "Sola Australia" if code.isdigit() else "Best Power",
        "model": _BEST_MODELS.get(code, code),
        "rated_va": va,
        "rated_voltage": volts_in,
        "rated_output_voltage": volts_out,
        "rated_battery_voltage": 12.0 * round(full / 13.8) or None,
        "battery_empty": empty,
        "battery_full": full,
    }


def _one_number(name: str, pattern: bytes) -> Callable[[bytes], dict[str, Value] | None]:
    return lambda line: {name: float(m[1])} if (m := re.fullmatch(pattern, line)) else None


def _correct_best_bit5(status: Status, values: dict[str, Value]) -> Status:
    model = values.get("model")
    meaningful = model and not (status.testing or status.shutdown_pending)
    inverted = model in (_BEST_MODELS["PRO"], _BEST_MODELS["PR2"])
    return status._replace(regulating=bool(meaningful) and status.regulating != inverted)


_FIRMWARE = IDENTITY._replace(request=b"FW?")
_BEST_IDENTITY = Query(b"ID", _parse_best_identity, 26)
_RUNTIME = Query(b"RT", _one_number("runtime_minutes", rb"(\d{3})"), 4, every=5, drifts=True)
_PACKS = Query(b"BP?", _one_number("packs", rb"(\d\d)"), 3)
_CHARGE = Query(b"BL", _one_number("charge", rb"BL(100|0?\d?\d)"), 6, every=5, drifts=True)
_PROTOCOL_98 = Query(b"QPI", lambda line: {} if line in (b"(PI98", b"(NAK") else None, 5)


class Row(NamedTuple):
    sign: Query | None = None  # which only this dialect answers
    status_query: bytes = b"Q1"
    detail_queries: tuple[Query, ...] = (RATING, IDENTITY)
    usual_delays: tuple[int, int] = Megatec.usual_delays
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
        correct=_correct_best_bit5,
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
        carrier, sign = self.line.carrier, self.row.sign
        # A bridge that takes no text has a fixed set of queries, none of which tells.
        if sign and self._carries(b"ID") and carrier.name != "ablerex" and super()._is_wanted(sign):
            with suppress(NoReply, Refused):
                # A bridge may pass a long reply on only when it is whole.
                patience = max(SIGN_PATIENCE, 1.3 * self.line.wire_time(sign.length))
                Detail(sign, self._talk, self.line).ask(patience)
                return True
        return carrier.name == self.mapping_name == "ablerex"

    def _expects_optional_answers(self) -> bool:
        return self.row.expects_q6

    def _is_wanted(self, query: Query) -> bool:
        return (query is Q6 and self.row.expects_q6) or super()._is_wanted(query)

    def _reading(self, status: frames.Status) -> Reading:
        correct = self.row.correct
        return super()._reading(correct(status, self._values(status)) if correct else status)


def _device(name: str, row: Row) -> type[Megatec]:
    commands = Megatec.plain_commands.items()
    attributes = {
        "row": row,
        "mapping_name": name,
        "status_query": row.status_query,
        "detail_queries": row.detail_queries,
        "usual_delays": row.usual_delays,
        "restarts_with_mains": row.restarts_with_mains,
        "longest_delays": Megatec.longest_delays | {"offdelay": 60 * row.longest_off_minutes},
        "plain_commands": {a: c for a, c in commands if row.has_beeper or c != b"Q"},
    }
    return type(name, (_Dialect,), attributes)


globals().update({name: _device(name, row) for name, row in ROWS.items()})  # for the registry
