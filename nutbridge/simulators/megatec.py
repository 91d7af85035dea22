"""A Megatec Q1 on-line unit, and a Voltronic QS line-interactive one."""

import math
import re
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from nutbridge.simulators.power import LONGEST_LAG, NOMINAL_VOLTS, Power
from nutbridge.simulators.unit import Unit, ranged

_LONGEST_LINE = 64
_GHOST_VOLTS = 1.6


@dataclass
class MegatecUnit(Unit):
    usual_baud = 2400
    status_query: ClassVar[str] = "Q1"
    longest_delay_minutes: ClassVar[int] = 10

    model: str = "Tower 3000"
    cells: int = ranged(36, 3, 240)
    per_cell: bool = True
    standby: bool = False
    bypass: bool = False
    stuck_shutdown_bit: bool = False
    no_identity: bool = False
    no_cr: bool = False
    acknowledge: bool = False
    refuse_commands: bool = False
    wide_battery: bool = False
    trailer: str = ""  # after the status bits
    ignore_timed_cuts: bool = False
    _: KW_ONLY
    stuck_test_bit: bool = False
    hide_shutdown_bit: bool = False
    shutdown_lag: int = ranged(0, 0, LONGEST_LAG)
    test_lag: int = ranged(0, 0, LONGEST_LAG)  # seconds for which the bit outlasts a test
    unpadded: bool = False  # the load and the battery have no leading zeros
    refuse_idle_cancel: bool = False
    first_order_stands: bool = False  # while it counts down, it ignores another cut
    cut_at_once_if_low: bool = False  # Falcon's 6b, for a battery that is low already
    answers_q6: bool = False
    ghost_output: bool = False  # an output that is off reads 1.6 V

    def __post_init__(self) -> None:
        self.beeper = True
        self.stray_refusals = 0  # of the next requests, whatever they are
        self._line = b""

    def swap(self) -> None:
        self.model, self.cells = "Rack 1000", 6 if self.cells != 6 else 12

    def receive(self, data: bytes, now: float) -> bytes:
        *lines, rest = (self._line + data).split(b"\r")
        self._line = rest[-_LONGEST_LINE:]
        replies = (self._answer(line.decode("latin-1")) for line in lines if line)
        end = "" if self.no_cr else "\r"
        return "".join(reply + end for reply in replies if reply).encode("latin-1")

    def _answer(self, request: str) -> str:
        if self.stray_refusals:
            self.stray_refusals -= 1
            return self._refusal(request)
        if request == self.status_query:
            return self._status()
        if not self.no_identity and (reply := self._identity(request)):
            return reply
        if self.refuse_commands or not self._obey(request):
            return self._refusal(request)
        self.take(request)
        return "(ACK" if self.acknowledge else ""

    def _refusal(self, request: str) -> str:
        return request

    def _identity(self, request: str) -> str | None:
        if request == "Q6" and self.answers_q6:
            return self._three_phase_status()
        if request == "I":
            return f"#{'Simulated':15} {self.model:10.10} {'V1.0':10}"
        return self._rating() if request == "F" else None

    def _three_phase_status(self) -> str:
        power, (volts_out, _) = self.power, self._state()
        inputs = " ".join([f"{power.input_volts:05.1f}"] * 3)
        return (
            f"({inputs} {power.input_hertz:04.1f} {volts_out:05.1f} 000.0 000.0 "
            f"{50 * power.output_on:04.1f} {power.output_load:03.0f} 000 000 "
            f"{power.volts_per_cell * self.cells:05.1f} 000.0 31.0 {self._seconds_left()} "
            f"{self.shown_charge:03.0f} 32 00000000 00000000 11"
        )

    def _seconds_left(self) -> str:
        return f"{min(self.shown_runtime, 99999):05.0f}"

    def _rating(self) -> str:
        volts = 2 * self.cells
        return f"#{NOMINAL_VOLTS:05.1f} 013 {volts:05.{2 if volts < 100 else 1}f} 50.0"

    def _frequency(self) -> float:
        return self.power.input_hertz

    def _sets_mains_bit(self, power: Power) -> bool:
        """It follows the inverter, except in an on-line unit's test."""
        return not power.mains or (power.discharging and (self.standby or not power.testing))

    def _sets_shutdown_bit(self) -> bool:
        is_pending = self.power.earlier(self.shutdown_lag).cut_at is not None
        return self.stuck_shutdown_bit or (is_pending and not self.hide_shutdown_bit)

    def _state(self) -> tuple[float, tuple[bool, ...]]:
        """The output voltage, and the status bits from 7 to 0."""
        power = self.power
        volts_in = power.input_volts
        regulating = self.standby and power.mains and abs(volts_in / NOMINAL_VOLTS - 1) > 0.08
        bypass = self.bypass or (not self.standby and power.feed in ("bypass", "manual"))
        on_battery = self._sets_mains_bit(power)
        passing_through = not on_battery and (bypass or (self.standby and not regulating))
        volts_out = volts_in if passing_through else NOMINAL_VOLTS
        if not power.output_on:
            volts_out = _GHOST_VOLTS if self.ghost_output else 0
        return volts_out, (
            self._sets_mains_bit(power.earlier(self.mains_lag)),
            self.shows_low,
            regulating or bypass,
            power.faulty or not power.rectifier,
            self.standby,
            power.testing or power.earlier(self.test_lag).testing or self.stuck_test_bit,
            self._sets_shutdown_bit(),
            self.beeper,
        )

    def _status(self) -> str:
        power = self.power
        volts_in, (volts_out, bits) = power.input_volts, self._state()
        fault_volts = volts_in if power.last_sag is None else power.last_sag
        power.last_sag = None
        volts = power.volts_per_cell * (1 if self.per_cell else self.cells)
        battery = f"{volts:.2f}" if self.per_cell else f"{volts:04.1f}"[:4]
        if self.wide_battery:
            battery = f"{volts:05.2f}"
        return (
            f"({volts_in:05.1f} {fault_volts:05.1f} {volts_out:05.1f} {self._load()} "
            f"{self._frequency():04.1f} {battery.lstrip('0') if self.unpadded else battery} 31.0 "
            f"{''.join('01'[bit] for bit in bits)}{self.trailer}"
        )

    def _load(self) -> str:
        return format(self.power.output_load, ".0f" if self.unpadded else "03.0f")

    def _cancel(self) -> bool:
        power = self.power
        is_idle = power.cut_at is None and power.output_on and power.has_backup
        if self.refuse_idle_cancel and is_idle:
            return False
        power.cancel_cut()
        return True

    def _obey(self, command: str) -> bool:
        if command == "Q":
            self.beeper = not self.beeper
        elif command == "C":
            return self._cancel()
        elif command == "S00R0000":
            if not self.ignore_timed_cuts:
                self.power.schedule_cut(0, None)
            elif self.power.mains:
                self.power.has_backup = False
            else:
                self.power.schedule_cut(0, 0)  # such a unit then returns
        elif self._ignores_cuts() and command.startswith("S"):
            pass
        elif order := re.fullmatch(r"S(\.[2-9]|[0-9]{2})(?:R([0-9]{4}))?", command):
            minutes = float(order[1])
            return 0 < minutes <= self.longest_delay_minutes and self._cut(minutes * 60, order[2])
        else:
            return self._test(command)
        return True

    def _ignores_cuts(self) -> bool:
        is_counting_down = self.power.cut_at is not None
        return self.ignore_timed_cuts or (self.first_order_stands and is_counting_down)

    def _cut(self, delay: float, restart: str | None) -> bool:
        if self.cut_at_once_if_low and self.power.discharging and self.power.low:
            delay = 0
        if restart is None:
            self.power.schedule_cut(delay, 0, mains_wait=10, when_low=True)
        else:
            self.power.schedule_cut(delay, int(restart) * 60 or None, when_low=True)
        return True

    def _test(self, command: str) -> bool:
        if command == "CT":
            self.power.stop_test()
        elif command in ("T", "TL"):
            self.power.start_test(10 if command == "T" else math.inf)
        elif re.fullmatch(r"T(?!00)[0-9]{2}", command):
            self.power.start_test(int(command[1:]) * 60)
        else:
            return False
        return True


@dataclass
class QsUnit(MegatecUnit):
    status_query = "QS"
    longest_delay_minutes = 99

    model: str = "V"  # the answer to M; an H also answers QI
    cells: int = ranged(12, 3, 48)
    per_cell: bool = False
    standby: bool = True
    _: KW_ONLY
    answers_q1: bool = False

    def swap(self) -> None:
        self.model, self.cells = "H", 6 if self.cells != 6 else 12

    def _identity(self, request: str) -> str | None:
        if request == "M":
            return self.model
        if request == "Q1" and self.answers_q1:
            return self._status()
        if request == "QI" and self.model == "H":
            power = self.power
            return (
                f"({self.shown_charge:03.0f} {self._seconds_left()} {power.input_hertz:04.1f} "
                f"{13 * power.output_load / 100:05.1f} 169 279 0 0000010000102000"
            )
        return self._rating() if request == "F" else None

    def _status(self) -> str:
        return self._binary_status() if self.model in ("P", "T") else super()._status()

    def _binary_status(self) -> str:
        power, (volts_out, bits) = self.power, self._state()
        fields = [
            (round(max(power.input_volts, 7) * 13056 / 108), 2),  # never quite zero
            (108, 1),
            (round(volts_out * 13056 / 108), 2),
            (108, 1),
            (round(power.output_load), 1),
            (24586 * power.output_on, 2),
            (1228800, 3),
            (min(round(power.volts_per_cell * 6 * 510 / 30), 255), 1),
            (5 * self.cells, 1),
            (sum(bit << 7 - n for n, bit in enumerate(bits)), 1),
            *[((self.cells // 6 - 1 & 3) << 5 | 3, 1)] * (self.model == "T"),
        ]
        escapes = {byte: "(" + chr(n) for n, byte in enumerate(b"\r\x11\x13\n ")}
        texts = (number.to_bytes(width).decode("latin-1") for number, width in fields)
        return "#" + " ".join(text.translate(escapes) for text in texts)

    def _frequency(self) -> float:
        return 50.0 * self.power.output_on

    def _cut(self, delay: float, restart: str | None) -> bool:
        if restart is None:
            return False
        at_once = restart == "0000" and not self.power.mains
        self.power.schedule_cut(0 if at_once else delay, int(restart) * 60 or None)
        return True

    def _test(self, command: str) -> bool:
        if command == "T" and self.power.volts_per_cell > 13 / 6:
            self.power.start_test(10)
        return command == "T"
