"""A Megatec Q1 on-line unit, and a Voltronic QS line-interactive one."""

import math
import re
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple

from nutbridge.simulators.power import LONGEST_LAG, NOMINAL_VOLTS, Power
from nutbridge.simulators.unit import Unit, ranged

_LONGEST_LINE = 64
_GHOST_VOLTS = 1.6
_REGULATION_SHARE = 0.08  # a line-interactive unit boosts or trims this far from the nominal
_QUICK_TEST_SECONDS = 10
_MAINS_WAIT_SECONDS = 10  # before the output returns, after a cut that names no restart
_LEAST_TEST_VOLTS_PER_BLOCK = 13  # below this, a QS unit starts no test

RATED_AMPS = 13
CELLS_PER_BLOCK = 6  # in a 12 V battery

# The binary status gives most values as a count and a factor, whose product is divided by these.
_AC_DIVISOR, _BATTERY_DIVISOR = 13056, 510
_AC_FACTOR, _BATTERY_FACTOR_PER_BLOCK = 108, 30
# Its frequency is a clock's rate over the ticks in one cycle, here just under 50 Hz.
_CLOCK_HERTZ, _TICKS_PER_CYCLE = 1228800, 24586
_LEAST_BINARY_INPUT_VOLTS = 7  # the input never reads quite zero
_BATTERY_RATING_SHIFT = 5
_OUTPUT_RATING_230_VOLTS = 3
_ESCAPES = str.maketrans({"\r": "(\0", "\x11": "(\1", "\x13": "(\2", "\n": "(\3", " ": "(\4"})


class StatusBits(NamedTuple):
    """From bit 7 to bit 0, as they are sent."""

    utility_failed: bool
    battery_low: bool
    bypass_or_boost: bool
    ups_failed: bool
    standby_type: bool
    test_in_progress: bool
    shutdown_active: bool
    beeper_on: bool


def binary_digits(bits: Iterable[bool]) -> str:
    return "".join("1" if bit else "0" for bit in bits)


def restart_seconds(minutes: str) -> int | None:
    """From the digits after a cut's R. R0000 gives None, which stays off."""
    return int(minutes) * 60 or None


@dataclass
class MegatecUnit(Unit):
    """A dialect overrides `_identity` for its other queries, and `_obey` for its commands."""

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
        self.model = "Rack 1000"
        self._swap_battery()

    def _swap_battery(self) -> None:
        self.cells = 12 if self.cells == 6 else 6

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
        power = self.power
        self._status_bits()  # Q6 has none, but the first status of any kind starts their lags
        inputs = " ".join([f"{power.input_volts:05.1f}"] * 3)
        return (
            f"({inputs} {power.input_hertz:04.1f} {self._output_volts():05.1f} 000.0 000.0 "
            f"{power.output_hertz:04.1f} {power.output_load:03.0f} 000 000 "
            f"{self._battery_volts():05.1f} 000.0 31.0 {self._seconds_left()} "
            f"{self.shown_charge:03.0f} 32 00000000 00000000 11"
        )

    def _seconds_left(self) -> str:
        return f"{min(self.shown_runtime, 99999):05.0f}"

    def _minutes_left(self) -> str:
        return f"{min(self.shown_runtime // 60, 999):03.0f}"

    def _battery_volts(self) -> float:
        return self.power.volts_per_cell * self.cells

    def _output_amps(self) -> float:
        return RATED_AMPS * self.power.output_load / 100

    def _rating(self) -> str:
        volts = 2 * self.cells
        battery = f"{volts:05.2f}" if volts < 100 else f"{volts:05.1f}"
        return f"#{NOMINAL_VOLTS:05.1f} {RATED_AMPS:03} {battery} 50.0"

    def _frequency(self) -> float:
        return self.power.input_hertz

    def _sets_mains_bit(self, power: Power) -> bool:
        """It follows the inverter, except in an on-line unit's test."""
        return not power.mains or (power.discharging and (self.standby or not power.testing))

    def _sets_test_bit(self) -> bool:
        power = self.power
        return power.testing or power.earlier(self.test_lag).testing or self.stuck_test_bit

    def _sets_shutdown_bit(self) -> bool:
        is_pending = self.power.earlier(self.shutdown_lag).cut_at is not None
        return self.stuck_shutdown_bit or (is_pending and not self.hide_shutdown_bit)

    def _is_regulating(self) -> bool:
        deviation = abs(self.power.input_volts / NOMINAL_VOLTS - 1)
        return self.standby and self.power.mains and deviation > _REGULATION_SHARE

    def _is_on_bypass(self) -> bool:
        return self.bypass or (not self.standby and self.power.feed in ("bypass", "manual"))

    def _output_volts(self) -> float:
        power = self.power
        if not power.output_on:
            return _GHOST_VOLTS if self.ghost_output else 0
        if self._sets_mains_bit(power):
            return NOMINAL_VOLTS
        passes_mains_through = self._is_on_bypass() or (self.standby and not self._is_regulating())
        return power.input_volts if passes_mains_through else NOMINAL_VOLTS

    def _status_bits(self) -> StatusBits:
        power = self.power
        return StatusBits(
            utility_failed=self._sets_mains_bit(power.earlier(self.mains_lag)),
            battery_low=self.shows_low,
            bypass_or_boost=self._is_regulating() or self._is_on_bypass(),
            ups_failed=power.faulty or not power.rectifier,
            standby_type=self.standby,
            test_in_progress=self._sets_test_bit(),
            shutdown_active=self._sets_shutdown_bit(),
            beeper_on=self.beeper,
        )

    def _status(self) -> str:
        power = self.power
        fault_volts = power.input_volts if power.last_sag is None else power.last_sag
        power.last_sag = None
        return (
            f"({power.input_volts:05.1f} {fault_volts:05.1f} {self._output_volts():05.1f} "
            f"{self._load()} {self._frequency():04.1f} {self._battery()} 31.0 "
            f"{binary_digits(self._status_bits())}{self.trailer}"
        )

    def _battery(self) -> str:
        volts = self.power.volts_per_cell if self.per_cell else self._battery_volts()
        if self.wide_battery:
            text = f"{volts:05.2f}"
        elif self.per_cell:
            text = f"{volts:.2f}"
        else:
            text = f"{volts:04.1f}"[:4]  # from 100 V up, the field has no room for the decimal
        return text.lstrip("0") if self.unpadded else text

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
        """False refuses the command."""
        if command == "Q":
            self.beeper = not self.beeper
            return True
        if command == "C":
            return self._cancel()
        if command == "S00R0000":
            self._switch_off_now()
            return True
        if command.startswith("S"):
            return self._ignores_cuts() or self._obey_timed_cut(command)
        return self._test(command)

    def _switch_off_now(self) -> None:
        if not self.ignore_timed_cuts:
            self.power.schedule_cut(delay=0, restart_after=None)
        elif self.power.mains:
            self.power.has_backup = False
        else:
            self.power.schedule_cut(delay=0, restart_after=0)  # such a unit then returns

    def _obey_timed_cut(self, command: str) -> bool:
        order = re.fullmatch(r"S(?P<delay>\.[2-9]|[0-9]{2})(?:R(?P<restart>[0-9]{4}))?", command)
        if not order:
            return False
        minutes = float(order["delay"])
        if not 0 < minutes <= self.longest_delay_minutes:
            return False
        return self._cut(minutes * 60, order["restart"])

    def _ignores_cuts(self) -> bool:
        is_counting_down = self.power.cut_at is not None
        return self.ignore_timed_cuts or (self.first_order_stands and is_counting_down)

    def _cut(self, delay: float, restart: str | None) -> bool:
        if self.cut_at_once_if_low and self.power.discharging and self.power.low:
            delay = 0
        if restart is None:
            self.power.schedule_cut(delay, 0, mains_wait=_MAINS_WAIT_SECONDS, when_low=True)
        else:
            self.power.schedule_cut(delay, restart_seconds(restart), when_low=True)
        return True

    def _test(self, command: str) -> bool:
        if command == "CT":
            self.power.stop_test()
        elif command == "T":
            self.power.start_test(_QUICK_TEST_SECONDS)
        elif command == "TL":
            self.power.start_test(math.inf)
        elif re.fullmatch(r"T(?!00)[0-9]{2}", command):
            self.power.start_test(int(command.removeprefix("T")) * 60)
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
        self.model = "H"
        self._swap_battery()

    def _identity(self, request: str) -> str | None:
        if request == "M":
            return self.model
        if request == "Q1" and self.answers_q1:
            return self._status()
        if request == "QI" and self.model == "H":
            power = self.power
            return (
                f"({self.shown_charge:03.0f} {self._seconds_left()} {power.input_hertz:04.1f} "
                f"{self._output_amps():05.1f} 169 279 0 0000010000102000"
            )
        return self._rating() if request == "F" else None

    def _status(self) -> str:
        return self._binary_status() if self.model in ("P", "T") else super()._status()

    def _binary_status(self) -> str:
        power = self.power
        volts_in = max(power.input_volts, _LEAST_BINARY_INPUT_VOLTS)
        block_volts = power.volts_per_cell * CELLS_PER_BLOCK
        battery_count = round(block_volts * _BATTERY_DIVISOR / _BATTERY_FACTOR_PER_BLOCK)
        fields = [  # each a number, and its width in bytes
            (round(volts_in * _AC_DIVISOR / _AC_FACTOR), 2),
            (_AC_FACTOR, 1),
            (round(self._output_volts() * _AC_DIVISOR / _AC_FACTOR), 2),
            (_AC_FACTOR, 1),
            (round(power.output_load), 1),
            (_TICKS_PER_CYCLE if power.output_on else 0, 2),
            (_CLOCK_HERTZ, 3),
            (min(battery_count, 255), 1),
            (_BATTERY_FACTOR_PER_BLOCK * self.cells // CELLS_PER_BLOCK, 1),
            (int(binary_digits(self._status_bits()), 2), 1),
        ]
        if self.model == "T":
            fields.append((self._ratings_byte(), 1))
        texts = (number.to_bytes(width).decode("latin-1") for number, width in fields)
        return "#" + " ".join(text.translate(_ESCAPES) for text in texts)

    def _ratings_byte(self) -> int:
        """Bits 6 and 5 give a battery of 12, 24, 36 or 48 V, and the lowest bits the output."""
        battery_rating = (self.cells // CELLS_PER_BLOCK - 1) % 4
        return (battery_rating << _BATTERY_RATING_SHIFT) | _OUTPUT_RATING_230_VOLTS

    def _frequency(self) -> float:
        return self.power.output_hertz

    def _cut(self, delay: float, restart: str | None) -> bool:
        if restart is None:
            return False
        at_once = restart == "0000" and not self.power.mains
        self.power.schedule_cut(0 if at_once else delay, restart_seconds(restart))
        return True

    def _test(self, command: str) -> bool:
        if command != "T":
            return False
        if self.power.volts_per_cell > _LEAST_TEST_VOLTS_PER_BLOCK / CELLS_PER_BLOCK:
            self.power.start_test(_QUICK_TEST_SECONDS)
        return True
