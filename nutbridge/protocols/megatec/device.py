"""Polling Megatec Q1 and Voltronic QS units."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import ClassVar, cast

from nutbridge.errors import NoReply, Refused, UnsupportedDialect
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import Action
from nutbridge.protocols.megatec import frames, meaning
from nutbridge.protocols.megatec.commands import Commanded
from nutbridge.protocols.megatec.conversation import QUERY_PATIENCE
from nutbridge.protocols.megatec.details import DIALECT, IDENTITY, Q6, QI, RATING, Detail, Query
from nutbridge.protocols.megatec.frozen import FrozenWatch
from nutbridge.protocols.megatec.layout import StatusQuery
from nutbridge.protocols.megatec.optional import OptionalDetail
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading, Value, raised

# These six are in seconds.
_PROBE_PATIENCE, _THOROUGH_PROBE_PATIENCE = 0.5, 0.8
_EMPTY_LINE_PATIENCE = 0.05
SIGN_PATIENCE = 0.35  # for the query that tells a dialect
_LONGEST_WITHOUT_STATUS = 1.0
_LONGEST_SLOW_ROUND = 8.0

_ALIKE_WITHIN = 0.02  # of the larger reading


def _are_alike(one: float | None, other: float | None) -> bool:
    return math.isclose(one or 0, other or 0, rel_tol=_ALIKE_WITHIN)


def _begins_discharge(status: frames.Status, previous: frames.Status) -> bool:
    begins_outage = status.mains_failed and not previous.mains_failed
    return begins_outage or (status.testing and not previous.testing)


class QFamily(Commanded):
    """The polling that Q1, QS and QGS share: the status, and then each detail that is due."""

    baud_rates = (2400,)
    works_over_usb = True
    longest_delays: ClassVar[dict[str, int]] = {
        "offdelay": 99 * 60,
        "ondelay": frames.LONGEST_ON_DELAY,
    }
    status_query: ClassVar[bytes] = b"Q1"
    detail_queries: ClassVar[tuple[Query | bytes, ...]] = (RATING, IDENTITY)
    reports_bypass: ClassVar[bool] = False

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._extremes: tuple[float, float] | None = None
        self._test_result: str | None = None
        self._probed: frames.Status | None = None
        self._frozen = FrozenWatch(line)
        self._details: list[Detail] = []
        self._is_discharging = False
        self._is_first_round = True
        self.forget()

    def forget(self) -> None:
        self._status = None
        if not self.order.is_open:  # settling an open order needs to know whether the bit works
            self._shutdown_bits_seen.clear()
        self._usual_input: float | None = None
        self._usual_hertz: float | None = None
        self._query = self._new_status_query()
        self._details = [self._new_detail(each) for each in self.detail_queries]

    def _new_detail(self, query: Query | bytes) -> Detail:
        if isinstance(query, bytes) or not query.is_optional:
            return Detail(query, self._talk, self.line)
        detail = OptionalDetail(query, self._talk, self.line)
        if self._is_discharging:  # nobody swaps a UPS then, and there is no time to try it out
            detail.remember(cast(OptionalDetail, self._detail(query)))
        return detail

    @property
    def figures_read_at(self) -> float:
        times = (each.read_at for each in self._details if each.query.drifts and each.values)
        return min(times, default=math.inf)

    def _new_status_query(self) -> StatusQuery:
        return StatusQuery(
            self._talk, self.line, self.status_query, frames.status_fields, frames.USUAL_LAYOUT
        )

    def poll(self) -> Iterator[Reading]:
        status = self._read_status()  # not retried, since a loss is what tells Pace to slow down
        self._frozen.follow(self.line.heard)
        yield self._reading(status)
        self._follow_up_cut_at_once(status)
        yield from self._poll_details()
        self._is_first_round = False

    def _poll_details(self) -> Iterator[Reading]:
        """The status is read again whenever it grows old, and at the end if a detail has news.

        A slow unit's round stops once it has grown long, so that its charge is read again soon.
        The details that it has not reached wait for the next round.
        """
        began = status_read_at = self.clock.now()
        has_news = False
        slowness = self._talk.slowness
        for detail in self._details:
            slowness.check_if_needed(self._look)
            if self._refresh(detail):
                has_news = True
            is_overdue = self.clock.now() - status_read_at > _LONGEST_WITHOUT_STATUS
            is_last = detail is self._details[-1]
            if is_overdue or (has_news and is_last):
                status = slowness.retry_if_too_soon(self._read_status)
                self.on_answer()  # a slow unit's first round may outlast staleafter
                yield self._reading(status)
                if slowness.is_slow and self.clock.now() - began > _LONGEST_SLOW_ROUND:
                    return
                has_news, status_read_at = False, self.clock.now()

    def _refresh(self, detail: Detail) -> bool:
        """True if its answer changed."""
        if not self._is_wanted(detail.query):
            return False
        if not isinstance(detail, OptionalDetail):
            return detail.refresh()
        return detail.refresh_if_worthwhile(
            self._expects_optional_answers(), self._is_discharging, self._is_first_round
        )

    def _expects_optional_answers(self) -> bool:
        return False

    def _detail(self, query: Query) -> Detail:
        return next(each for each in self._details if each.query is query)

    def _is_wanted(self, query: Query) -> bool:
        return not getattr(self.settings, query.skipped_by, False)

    def probe(self, thorough: bool) -> Iterator[None]:
        with suppress(NoReply, Refused):
            # An empty line ends whatever other probes left in the unit's buffer.
            self._talk.tell(b"", _EMPTY_LINE_PATIENCE)
        with suppress(NoReply, Refused):
            patience = _THOROUGH_PROBE_PATIENCE if thorough else _PROBE_PATIENCE
            self._probed = self._ask_status(patience)
            yield None

    def _ask_status(self, patience: float = QUERY_PATIENCE) -> frames.Status:
        return frames.to_status(self._query.ask(patience))

    def _read_status(self) -> frames.Status:
        status = self._talk.slowness.judge_by(self._ask_status)
        previous, self._status = self._status, status
        self._is_discharging = status.mains_failed or status.testing
        self._note_extremes(status, previous)
        if status.testing:
            self._test_result = "running"
        elif self._test_result:
            self._test_result = "done"
        if previous and previous.bits == status.bits:
            self._learn_from(status, previous)
        if previous and _begins_discharge(status, previous):
            self._ask_again_on_battery()
        self.order.follow(status.shutdown_pending, status.has_output)
        return status

    def _note_extremes(self, status: frames.Status, previous: frames.Status | None) -> None:
        seen = [status.input_voltage, *(self._extremes or ())]
        # Many units hold one fault voltage for ever, so only a change tells of a new sag.
        if previous and status.fault_voltage != previous.fault_voltage:
            seen.append(status.fault_voltage)
        if volts := [each for each in seen if each is not None]:
            self._extremes = min(volts), max(volts)

    def _learn_from(self, status: frames.Status, previous: frames.Status) -> None:
        """Two readings with the same bits. One wrong digit would make an outage of a test."""
        self._shutdown_bits_seen.add(status.shutdown_pending)
        if status.mains_failed or status.testing or status.regulating:
            return
        if _are_alike(status.input_voltage, previous.input_voltage):
            self._usual_input = status.input_voltage or None
        if _are_alike(status.frequency, previous.frequency):
            self._usual_hertz = status.frequency

    def _ask_again_on_battery(self) -> None:
        """For the unit's own figures, and the rating that an estimate needs."""
        for detail in self._details:
            if detail.query.drifts or (detail.query is RATING and not detail.values):
                detail.ask_soon()

    def _values(self, status: frames.Status) -> dict[str, Value]:
        values: dict[str, Value] = {**status.measurements}
        for detail in self._details:
            values |= detail.values
        values["input_minimum"], values["input_maximum"] = self._extremes or (None, None)
        values["battery_voltage"] = status.battery_voltage or None
        values["beeper"] = "on" if status.beeper_on else "off"
        values["topology"] = "standby" if status.standby_type else "online"
        values["test"] = self._test_result
        return values

    def _flags(self, status: frames.Status, values: dict[str, Value]) -> frozenset[str]:
        usual = (self._usual_input, values.get("rated_voltage"))
        voltages = [each for each in usual if isinstance(each, float)]
        flags = meaning.flags(status, voltages, self.reports_bypass, self._usual_hertz)
        return flags | self._flags_of_order() | raised(status_frozen=self._frozen.is_suspect)

    def _reading(self, status: frames.Status) -> Reading:
        values = self._values(status)
        return Reading(values, self._flags(status, values))

    def actions(self) -> dict[str, Action]:
        return super().actions() | {"reset_extremes": self._reset_extremes}

    def _reset_extremes(self, argument: str | None) -> None:
        self._extremes = None


class Megatec(QFamily):
    mapping_name = "megatec"
    longest_delays: ClassVar[dict[str, int]] = {
        "offdelay": 10 * 60,
        "ondelay": frames.LONGEST_ON_DELAY,
    }
    detail_queries: ClassVar[tuple[Query | bytes, ...]] = (RATING, IDENTITY, Q6)
    reports_bypass = True
    _has_advised_q6 = False

    def _is_wanted(self, query: Query) -> bool:
        if query is Q6 and self._status and self._status.standby_type:
            return False  # only on-line units have it
        return super()._is_wanted(query)

    def _refresh(self, detail: Detail) -> bool:
        changed = super()._refresh(detail)
        is_unasked_for = detail.query is Q6 and not self._expects_optional_answers()
        if is_unasked_for and detail.values and not self._has_advised_q6:
            self._has_advised_q6 = True
            log.info(
                "the UPS gives its own charge and runtime; write 'protocol = q6', so that a driver "
                "that starts in an outage reads them too"
            )
        return changed

    def rules_out(self, dialect: str) -> bool:
        status = self._probed
        if dialect != "q6" or status is None:
            return False
        return status.standby_type or status.mains_failed


class PlainQ1(Megatec):
    """nutdrv_qx's name for units that know neither F nor I."""

    detail_queries = ()


class Mustek(Megatec):
    """nutdrv_qx's name for Megatec units whose status query is QS."""

    status_query = b"QS"
    detail_queries = (RATING, IDENTITY)


class VoltronicQs(QFamily):
    mapping_name = "voltronic-qs"
    status_query = b"QS"
    detail_queries: ClassVar[tuple[Query | bytes, ...]] = (RATING, DIALECT, QI)
    restarts_with_mains = False
    plain_commands: ClassVar[dict[str, bytes]] = {
        action: command
        for action, command in QFamily.plain_commands.items()
        if command in (b"T", frames.TOGGLE_BEEPER)
    }

    def _expects_optional_answers(self) -> bool:
        return self._detail(DIALECT).values.get("dialect") == "H"

    def recognises(self) -> bool:
        """Some answer Q1 too, but take only the commands of their own document."""
        for _ in range(2):  # since one lost reply would cost it its power cut
            try:
                dialect = Detail(DIALECT, self._talk, self.line).ask(SIGN_PATIENCE)["dialect"]
                if dialect not in ("V", "H"):
                    return False
                self._ask_status()  # raises unless it answers QS too
                return True
            except NoReply:
                continue
            except Refused:
                break
        return False

    def poll(self) -> Iterator[Reading]:
        try:
            yield from super().poll()
        except (NoReply, Refused):
            if self._status is None and not self.settings.novendor:
                self._check_dialect()
            raise

    def _check_dialect(self) -> None:
        try:
            dialect = Detail(DIALECT, self._talk, self.line).ask()["dialect"]
        except (NoReply, Refused):
            return
        if dialect in ("P", "T"):
            raise UnsupportedDialect(
                f"this UPS speaks Voltronic's binary '{dialect}' dialect; "
                "write 'protocol = voltronic-qs-hex'"
            )
