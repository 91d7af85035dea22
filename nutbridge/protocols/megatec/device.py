"""Megatec Q1 and Voltronic QS units."""

from collections.abc import Iterator
from contextlib import suppress
from typing import ClassVar

from nutbridge.errors import InvalidRequest, NoReply, Refused, UnsupportedDialect
from nutbridge.link.exchange import Line
from nutbridge.logs import log
from nutbridge.protocols.device import (
    Action,
    Delay,
    Device,
    Plan,
    log_confirmation,
    read_back,
    retry,
    seconds_argument,
    whole_minutes,
)
from nutbridge.protocols.megatec import Options, frames, meaning
from nutbridge.protocols.megatec.conversation import Conversation, ResendAsked
from nutbridge.protocols.megatec.details import Detail
from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading, Value
from nutbridge.text import escape

_SAFE_RESTART_SECONDS = 180


class _Q1Family(Device):
    settings: Options
    baud_rates = (2400,)
    status_query: ClassVar[bytes]
    detail_queries: ClassVar[tuple[bytes, ...]]
    restarts_with_mains: ClassVar[bool]  # knows S<n> without R<m>
    reports_bypass: ClassVar[bool]

    def __init__(self, line: Line, settings: DeviceOptions) -> None:
        super().__init__(line, settings)
        self._talk = Conversation(line)
        self._extremes: tuple[float, float] | None = None
        self._test_result: str | None = None
        self.forget()

    def forget(self) -> None:
        self._status: frames.Status | None = None
        self._usual_input: float | None = None
        self._details = {each: Detail(each, self._talk, self.line) for each in self.detail_queries}

    @classmethod
    def configured_delays(cls, settings: DeviceOptions) -> dict[str, int]:
        delays = super().configured_delays(settings)
        if 0 < delays["ondelay"] < 60:  # less than the UPS can wait, so blazer_ser's minutes
            delays["ondelay"] *= 60
        return delays

    @classmethod
    def check(cls, settings: DeviceOptions) -> None:
        super().check(settings)
        seconds = cls.configured_delays(settings)["ondelay"]
        if settings.ondelay not in (None, seconds):
            log.warning(
                "ondelay = %s is read as minutes, as blazer_ser would; write %d to say so",
                settings.ondelay,
                seconds,
            )
        cls._warn_of_early_restart(seconds)

    @classmethod
    def _restart_minutes(cls, seconds: int) -> int | None:
        if seconds == 0 and cls.restarts_with_mains:
            return None
        return max(1, whole_minutes(seconds))  # R0000 would stay off

    @classmethod
    def _warn_of_early_restart(cls, seconds: int) -> None:
        if (minutes := cls._restart_minutes(seconds)) and minutes * 60 < _SAFE_RESTART_SECONDS:
            log.warning("early firmware never restarts with an ondelay below 180 seconds")

    def poll(self) -> Iterator[Reading]:
        try:
            status = self._read_status()
        except (NoReply, Refused):
            if self._status is None and b"M" in self._details and not self.settings.novendor:
                self._check_dialect()
            raise
        yield self._reading(status)
        changed = [
            detail.refresh()
            for query, detail in self._details.items()
            if not (self.settings.norating if query == b"F" else self.settings.novendor)
        ]
        if any(changed):
            yield self._reading(self._read_status())

    def probe(self, thorough: bool) -> Iterator[None]:
        with suppress(NoReply, Refused):
            self._talk.tell(b"", patience=0.1)  # ends whatever other probes left in its buffer
        try:
            self._talk.ask(self.status_query, frames.parse_status, frames.STATUS_LENGTH, 0.7)
        except (NoReply, Refused):
            if b"M" in self._details and self.line.heard:
                self._check_dialect()
        else:
            yield None

    def _check_dialect(self) -> None:
        try:
            dialect = self._details[b"M"].ask()["dialect"]
        except (NoReply, Refused):
            return
        if dialect in ("P", "T"):
            raise UnsupportedDialect(
                f"this UPS speaks Voltronic's binary '{dialect}' dialect, which nutbridge does "
                "not; use nutdrv_qx with protocol = voltronic-qs-hex"
            )

    def _read_status(self) -> frames.Status:
        status = self._talk.ask(self.status_query, frames.parse_status, frames.STATUS_LENGTH)
        seen = [status.input_voltage, *(self._extremes or ())]
        # Many units hold one fault voltage for ever, so only a change tells of a new sag.
        if self._status and status.fault_voltage != self._status.fault_voltage:
            seen.append(status.fault_voltage)
        if volts := [each for each in seen if each is not None]:
            self._extremes = min(volts), max(volts)
        if status.testing or self._test_result:
            self._test_result = "running" if status.testing else "done"
        steady = self._status and self._status[7:] == status[7:]  # the same bits twice running
        if steady and not (status.mains_failed or status.testing or status.regulating):
            self._usual_input = status.input_voltage or None
        self._status = status
        return status

    def _reading(self, status: frames.Status) -> Reading:
        values: dict[str, Value] = dict(zip(status._fields[:7], status, strict=False))
        for detail in self._details.values():
            values |= detail.values
        values["input_minimum"], values["input_maximum"] = self._extremes or (None, None)
        values["battery_voltage"] = status.battery_voltage or None
        values["beeper"] = "on" if status.beeper_on else "off"
        values["topology"] = "standby" if status.standby_type else "online"
        values["test"] = self._test_result
        usual = (self._usual_input, values.get("rated_voltage"))
        voltages = [each for each in usual if isinstance(each, float)]
        return Reading(values, meaning.flags(status, voltages, self.reports_bypass))

    def delays(self) -> dict[str, Delay]:
        off = frames.round_off_delay(self.wanted["offdelay"])
        on = 60 * (self._restart_minutes(self.wanted["ondelay"]) or 0)
        least_on = 0 if self.restarts_with_mains else 60
        return {
            "offdelay": Delay(off, frames.SHORTEST_OFF_DELAY, self.longest_delays["offdelay"]),
            "ondelay": Delay(on, least_on, self.longest_delays["ondelay"]),
        }

    def actions(self) -> dict[str, Action]:
        return {
            "shutdown_return": lambda _: self._cut_power("shutdown_return"),
            "shutdown_stayoff": lambda _: self._cut_power("shutdown_stayoff"),
            "load_off": lambda _: self._cut_power("load_off"),
            "cancel_shutdown": lambda _: self._cancel_shutdown(),
            "quick_test": lambda _: self._plain_command(b"T"),
            "toggle_beeper": lambda _: self._set_beeper(None),
            "enable_beeper": lambda _: self._set_beeper(True),
            "disable_beeper": lambda _: self._set_beeper(False),
            "reset_extremes": lambda _: setattr(self, "_extremes", None),
        }

    def _shutdown_command(self, action: str) -> tuple[bytes, int]:
        off = frames.SHORTEST_OFF_DELAY if action == "load_off" else self.wanted["offdelay"]
        for option, most in self.longest_delays.items():
            if self.wanted[option] > most:
                raise InvalidRequest(f"{option} is over this UPS's limit of {most} seconds")
        minutes = (
            self._restart_minutes(self.wanted["ondelay"]) if action == "shutdown_return" else 0
        )
        return frames.shutdown(off, minutes), frames.round_off_delay(off)

    def plan(self, action: str) -> Plan | None:
        if action not in ("shutdown_return", "shutdown_stayoff", "load_off"):
            return None
        command, delay = self._shutdown_command(action)
        return Plan(
            escape(b"C\r") + " " + escape(command + b"\r"), delay, action == "shutdown_return"
        )

    def cancel_countdown(self) -> None:
        with suppress(NoReply, Refused):  # many refuse when there is nothing to cancel
            self._talk.tell(b"C", patience=0.15)
        self._status = self._status and self._status._replace(shutdown_pending=False)

    def _send(self, command: bytes) -> frames.Status:
        retry(lambda: self._talk.tell(command))
        return read_back(self._read_status)

    def _plain_command(self, command: bytes) -> None:
        self._send(command)

    def _cut_power(self, action: str) -> None:
        command, _ = self._shutdown_command(action)
        if action == "shutdown_return":
            self._warn_of_early_restart(self.wanted["ondelay"])
        if self._status and self._status.shutdown_pending:
            self.cancel_countdown()  # a unit that is counting down may ignore a second order
        log_confirmation(f"power cut {command.decode()}", self._send(command).shutdown_pending)

    def _cancel_shutdown(self) -> None:
        log_confirmation("cancellation", not self._send(b"C").shutdown_pending)

    def _set_beeper(self, on: bool | None) -> None:
        is_on = retry(self._read_status).beeper_on
        wanted = not is_on if on is None else on
        for _ in range(3):
            if is_on == wanted:
                return
            try:
                self._talk.tell(b"Q")
            except ResendAsked:
                is_on = read_back(self._read_status).beeper_on  # a toggle is never sent blind
            else:
                read_back(self._read_status)
                return
        raise Refused("the UPS could not read 'Q'")


class Megatec(_Q1Family):
    mapping_name = "megatec"
    status_query = b"Q1"
    detail_queries: ClassVar[tuple[bytes, ...]] = (b"F", b"I")
    longest_delays: ClassVar[dict[str, int]] = {"offdelay": 10 * 60, "ondelay": 9999 * 60}
    restarts_with_mains = True
    reports_bypass = True

    def actions(self) -> dict[str, Action]:
        return super().actions() | {
            "deep_test": lambda _: self._plain_command(b"TL"),
            "timed_test": self._timed_test,
            "stop_test": lambda _: self._plain_command(b"CT"),
        }

    def _timed_test(self, argument: str | None) -> None:
        self._send(b"T%02d" % whole_minutes(seconds_argument(argument, 60, 1, 99 * 60)))


class PlainQ1(Megatec):
    """nutdrv_qx's name for units that know neither F nor I."""

    detail_queries = ()


class Mustek(Megatec):
    """nutdrv_qx's name for Megatec units whose status query is QS."""

    status_query = b"QS"


class VoltronicQs(_Q1Family):
    mapping_name = "voltronic-qs"
    status_query = b"QS"
    detail_queries = (b"F", b"M")
    longest_delays: ClassVar[dict[str, int]] = {"offdelay": 99 * 60, "ondelay": 9999 * 60}
    restarts_with_mains = False
    reports_bypass = False
