"""A Sentry unit: binary messages, text mode with its panel keys, 5-byte commands, history."""

import math
import struct
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum

from nutbridge.simulators.power import NOMINAL_VOLTS
from nutbridge.simulators.sentry_layout import (
    ALARM_BYTES,
    Byte,
    Flag,
    put_bytes,
    put_phases,
    put_word,
    raise_flag,
)
from nutbridge.simulators.unit import Unit, ranged

_EPOCH = datetime(2024, 3, 1, 12)
_LOG_SIZE = 120
_CELLS = 192
_WATTS_PER_KVA_AND_PERCENT = 8  # of load, at a power factor of 0.8
_CREST_FACTOR = 1.4
_CHARGING_DECIAMPS, _FLOAT_DECIAMPS = 65, 2
_TEST_SECONDS = 6
_LEAST_KVA_TO_RESTART = 100  # a smaller single unit trips its breaker instead
_LATER_FIRMWARE = 10154  # the first with commands; it also moved the ECHO bit

# The unit's address is added to each of these.
_PRESENT_RECORD, _SAME_RECORD, _PREVIOUS_RECORD = 192, 204, 224
_COMMAND_START = 176

_MESSAGE_LENGTH = 103
_THREE_PHASE_MODEL, _PARALLEL_MODEL = 3000, 2  # added to ten times the kVA
_COMMAND_LENGTH = 5
_COMMAND_TIMEOUT_SECONDS = 0.5

_PANEL_KEYS = b"12345678"
_SHUTDOWN_KEYS, _CANCEL_KEY = "3747263", "8"
_KEYED_CUT_SECONDS = 600
_LEAST_KEY_GAP, _LONGEST_KEY_GAP = 0.6, 1.8  # seconds
_LEAST_OPENING_GAP, _LONGEST_OPENING_GAP = 0.5, 2  # seconds from the 9 to the address
_INPUT_LED, _OUTPUT_LED = 0x10, 0x40  # in byte 84 of text message ":"
_BATTERY_LED = 0x04  # in its byte 85
_LANGUAGE = 1


class _Command(IntEnum):
    CUT_AFTER_SECONDS = 1
    RESTART_AFTER_MINUTES = 2
    GO_TO_BYPASS = 3
    TEST_BATTERY = 4
    RESET = 5
    CUT_AND_RESTART = 6


def _stamp(record: bytearray, number: int, time: datetime) -> None:
    record[Byte.RECORD_NUMBER] = number
    put_bytes(record, Byte.RECORD_TIME, bytes.fromhex(time.strftime("%S%M%H%d%m%y")))


def _put_fixed_readings(message: bytearray) -> None:
    message[Byte.SYSTEM_CELSIUS] = 28
    message[Byte.RECTIFIER_CELSIUS] = 35
    message[Byte.INVERTER_CELSIUS] = 38
    put_word(message, Byte.HOURS_ON_INVERTER, 41000)
    put_word(message, Byte.HOURS_ON_BATTERY, 12)
    put_word(message, Byte.BLACKOUTS, 37)
    put_word(message, Byte.FULL_DISCHARGES, 2)
    put_bytes(message, Byte.ACTIVATION_YEAR, b"2019")
    put_bytes(message, Byte.ACTIVATION_MONTH, b"06")
    put_bytes(message, Byte.ACTIVATION_DAY, b"18")
    message[Byte.DAILY_TIMER_OFF] = message[Byte.DAILY_TIMER_ON] = 120  # which is 24 h


def _show_low_in_an_outage(record: bytearray) -> None:
    record[Byte.CHARGE] = 15
    put_phases(record, Byte.INPUT_VOLTS_PERCENT, 0)
    flags = (
        Flag.INPUT_VOLTAGES_LOW,
        Flag.BYPASS_LINE_DISTURBED,
        Flag.BYPASS_LINE_FAILED,
        Flag.MAINS_FAILED,
        Flag.BATTERY_LOW,
    )
    # These replace whatever the present has raised in the same bytes.
    for flag in flags:
        record[flag.byte] = 0
    for flag in flags:
        raise_flag(record, flag)


@dataclass
class SentryUnit(Unit):
    usual_baud = 9600
    addresses = range(8)

    address: int = 0
    kva: int = ranged(120, 1, 299)
    firmware: int = ranged(10154, 0, 65535)
    events: int = ranged(12, 0, _LOG_SIZE - 1)
    single_phase: bool = False
    parallel: bool = False
    english_checksum: bool = False
    echo: bool = False
    ignore_code1: bool = False
    poll_resets_history: bool = False
    hide_coded_cut: bool = False
    no_battery_test: bool = False
    settings_changed: bool = False

    def __post_init__(self) -> None:
        self.on_bypass = False
        self.breaker_tripped = False
        self.text_mode = False
        self.in_menu = False
        self._cut_by = "keys"  # or "code", or "panel"
        self._restarts = False
        self._nine_at = self._key_at = -math.inf
        self._keys = ""
        self._command = b""
        self._command_at = 0.0
        self._off_delay, self._restart_minutes = 0, 0
        self._log: deque[bytearray] = deque(maxlen=_LOG_SIZE)
        self._records = 0
        self._pointer = 0  # how many records back the host has read
        self._alarms: bytes | None = None
        self._alarms_unsent = False

    def swap(self) -> None:
        self.kva, self.firmware = 30, 10150

    def switch_off_at_panel(self) -> None:
        """A person presses the keys that the line can also press."""
        self._cut_by = "panel"
        self.power.schedule_cut(_KEYED_CUT_SECONDS, restart_after=None)

    @property
    def _trips_breaker(self) -> bool:
        return self.kva < _LEAST_KVA_TO_RESTART and not self.parallel

    def receive(self, data: bytes, now: float) -> bytes:
        self._watch_alarms()
        return b"".join(self._receive_byte(byte, now) for byte in data)

    def unasked(self) -> bytes:
        self._watch_alarms()
        has_news, self._alarms_unsent = self._alarms_unsent, False
        return self._text_message(b"9") if has_news and self.echo else b""

    def _receive_byte(self, byte: int, now: float) -> bytes:
        if self._command and now - self._command_at < _COMMAND_TIMEOUT_SECONDS:
            self._command += bytes((byte,))
            if len(self._command) == _COMMAND_LENGTH:
                self._run_command()
            return b""
        self._command = b""
        seconds_since_nine, self._nine_at = now - self._nine_at, -math.inf
        if byte - self.address in (_PRESENT_RECORD, _SAME_RECORD, _PREVIOUS_RECORD):
            self.text_mode, self._keys = True, ""
            return self._binary_message(byte)
        if self.text_mode and byte in _PANEL_KEYS + b"9:":
            if byte in _PANEL_KEYS:
                self._press(chr(byte), now)
            return self._text_message(bytes((byte,)))
        self.text_mode, self._keys = False, ""
        follows_nine = _LEAST_OPENING_GAP <= seconds_since_nine <= _LONGEST_OPENING_GAP
        if byte == ord("9"):
            self._nine_at = now
        elif byte == ord("0") + self.address and follows_nine:
            self.text_mode = True
            return self._text_message(b"9")
        elif byte == _COMMAND_START + self.address and self.firmware >= _LATER_FIRMWARE:
            self._command, self._command_at = bytes((byte,)), now
        return b""

    def _press(self, key: str, now: float) -> None:
        self.take(f"key {key}")
        if not _LEAST_KEY_GAP <= now - self._key_at <= _LONGEST_KEY_GAP:
            self._keys = ""
        self._keys = (self._keys + key)[-len(_SHUTDOWN_KEYS) :]
        self._key_at = now
        self.in_menu = key != _CANCEL_KEY and self._keys != _SHUTDOWN_KEYS
        if self._keys == _SHUTDOWN_KEYS:
            self._cut_by = "keys"
            self.power.schedule_cut(_KEYED_CUT_SECONDS, restart_after=None)
        elif key == _CANCEL_KEY:
            self._cancel()

    def _cancel(self) -> None:
        if not self.breaker_tripped:
            self.power.cancel_cut()

    def _run_command(self) -> None:
        command, self._command = self._command, b""
        start, code, low_byte, high_byte, checksum = command
        is_whole = (start + code + low_byte + high_byte) % 256 == checksum
        if is_whole and code in list(_Command):
            self.take(command.hex(" "))
            self._obey(code, low_byte + 256 * high_byte)

    def _obey(self, code: int, value: int) -> None:
        match code:
            case _Command.CUT_AFTER_SECONDS if not self.ignore_code1:
                self._off_delay = value
                self._schedule_cut(value)
            case _Command.RESTART_AFTER_MINUTES:
                self._restart_minutes = value
            case _Command.GO_TO_BYPASS:
                self.on_bypass, self.power.bypass = True, "static"
            case _Command.TEST_BATTERY if not self.no_battery_test:
                self.power.start_test(_TEST_SECONDS)
            case _Command.RESET:
                self._reset()
            case _Command.CUT_AND_RESTART:
                self._restarts = not self._trips_breaker  # until the next reset
                self._schedule_cut(value or self._off_delay)

    def _reset(self) -> None:
        if self.on_bypass:
            self.on_bypass, self.power.bypass = False, "off"
        self._off_delay, self._restart_minutes, self._restarts = 0, 0, False
        self.power.stop_test()
        self._cancel()

    def _schedule_cut(self, delay: int) -> None:
        self._cut_by = "code"
        returns = self._restarts and self._restart_minutes > 0
        self.power.schedule_cut(delay, self._restart_minutes * 60 if returns else None)

    def _flags(self) -> dict[Flag, bool]:
        power = self.power
        no_input = not power.mains or power.is_serviced
        no_bypass_line = not power.bypass_volts
        is_limiting = power.brownout and not no_input
        is_manual, is_static = power.bypass == "manual", power.bypass == "static"
        is_hidden = self.hide_coded_cut and self._cut_by == "code"
        shows_cut = power.cut_at is not None and not is_hidden
        return {
            Flag.OUTPUT_SWITCH_OPEN: power.is_serviced,
            Flag.BYPASS_VOLTAGES_WRONG: no_bypass_line,
            Flag.MANUAL_BYPASS_SWITCH_CLOSED: is_manual,
            Flag.CONTACTORS_ON_BYPASS: power.feed == "bypass",
            Flag.INPUT_VOLTAGES_LOW: no_input and not power.generator,
            Flag.RECTIFIER_LIMITING: is_limiting,
            Flag.INPUT_FREQUENCY_WRONG: not power.mains and power.generator,
            Flag.RECTIFIER_INHIBITED: power.testing,
            Flag.PARALLEL_CABLE_OR_MANUAL_BYPASS: is_manual and self.parallel,
            Flag.BYPASS_LINE_DISTURBED: no_bypass_line,
            Flag.MANUAL_BYPASS: is_manual,
            Flag.BYPASS_LINE_FAILED: no_bypass_line,
            Flag.MAINS_FAILED: not power.earlier(self.mains_lag).mains or power.is_serviced,
            # In a service the battery's switch is open too.
            Flag.BATTERY_LOW: self.shows_low or power.is_serviced,
            Flag.LOW_INPUT_OR_OVERLOAD: is_limiting,
            Flag.OUTPUT_OVERLOAD: power.overloaded,
            Flag.RECTIFIER_LOCKUP: not power.rectifier,
            Flag.BYPASS_COMMAND: is_static and not self.on_bypass,
            Flag.REMOTE_BYPASS_COMMAND: is_static and self.on_bypass,
            Flag.OVERTEMPERATURE_OR_FAN: power.faulty,
            Flag.OUTPUT_OFF: power.feed == "none",
            Flag.SYSTEM_OFF_COMMAND: shows_cut and self._cut_by == "panel",
            Flag.REMOTE_SYSTEM_OFF_COMMAND: shows_cut and self._cut_by != "panel",
            Flag.MEMORY_CHANGED: self.settings_changed,
            Flag.BATTERY_TEST_DISABLED: self.no_battery_test,
            Flag.STANDBY_ON: power.bypass == "eco",
        }

    def _flag_bytes(self) -> bytearray:
        """A message that is empty but for its flags, and has no checksum yet."""
        message = bytearray(Byte.CHECKSUM)
        for flag, is_raised in self._flags().items():
            if is_raised:
                raise_flag(message, flag)
        return message

    def _alarm_bytes(self) -> bytes:
        return bytes(self._flag_bytes()[ALARM_BYTES])

    def _watch_alarms(self) -> None:
        if self._trips_breaker and not self.power.output_on and self.power.charge > 0:
            self.breaker_tripped = True
        if self._alarms is None:
            self._invent_past_events()
        if (alarms := self._alarm_bytes()) != self._alarms:
            self._alarms_unsent = self._alarms is not None
            self._alarms = alarms
            self._log_event(self._measurements(), self._clock())

    def _invent_past_events(self) -> None:
        """Outages that ran the battery low, and their ends, one a day."""
        for days_ago in range(self.events, 0, -1):
            record = self._measurements()
            if days_ago % 2:
                _show_low_in_an_outage(record)
            self._log_event(record, _EPOCH - timedelta(days=days_ago))

    def _log_event(self, record: bytearray, time: datetime) -> None:
        _stamp(record, self._records % _LOG_SIZE, time)
        self._records += 1
        self._log.append(record)
        if self._pointer:
            self._pointer += 1  # so that it stays on the same record

    def _clock(self) -> datetime:
        return _EPOCH + timedelta(seconds=self.power.time)

    def _binary_message(self, request: int) -> bytes:
        kind = request - self.address
        if kind == _PRESENT_RECORD:
            message = self._measurements()
            _stamp(message, self._log[-1][Byte.RECORD_NUMBER], self._clock())
            if self.poll_resets_history:
                self._pointer = 0
        else:
            if kind == _PREVIOUS_RECORD:
                self._pointer += 1
            self._pointer %= len(self._log)
            message = bytearray(self._log[-1 - self._pointer])
        message[Byte.ECHOED_REQUEST] = request
        # The later, Chinese revision of the document leaves the last byte out of the sum.
        checksum = sum(message if self.english_checksum else message[:-1])
        return bytes(message) + checksum.to_bytes(2, "little")

    @property
    def _output_phases(self) -> int:
        return 1 if self.single_phase else 3

    def _measurements(self) -> bytearray:
        message = self._flag_bytes()
        message[Byte.LENGTH] = _MESSAGE_LENGTH
        self._put_identity(message)
        self._put_inputs(message)
        self._put_battery(message)
        self._put_output(message)
        self._put_settings(message)
        _put_fixed_readings(message)
        return message

    def _put_identity(self, message: bytearray) -> None:
        model = 10 * self.kva
        if not self.single_phase:
            model += _THREE_PHASE_MODEL
        if self.parallel:
            model += _PARALLEL_MODEL
        put_word(message, Byte.MODEL, model)
        put_word(message, Byte.FIRMWARE, self.firmware)

    def _put_inputs(self, message: bytearray) -> None:
        power = self.power
        volts = 0 if power.is_serviced else power.input_volts
        rectifier_share = {"mains": 1, "joint": 0.5}.get(power.feed, 0)
        put_phases(message, Byte.INPUT_VOLTS_PERCENT, volts / NOMINAL_VOLTS * 100)
        put_phases(message, Byte.INPUT_AMPS_PERCENT, power.output_load * rectifier_share)
        put_word(message, Byte.INPUT_DECIHERTZ, 10 * power.input_hertz)
        for phase in range(self._output_phases):
            put_word(message, Byte.BYPASS_VOLTS + 2 * phase, power.bypass_volts)
        put_word(message, Byte.BYPASS_DECIHERTZ, 10 * power.input_hertz)

    def _put_battery(self, message: bytearray) -> None:
        power = self.power
        volts = _CELLS * power.volts_per_cell
        put_word(message, Byte.RUNTIME_MINUTES, self.shown_runtime // 60)
        message[Byte.CHARGE] = round(self.shown_charge)
        put_word(message, Byte.BATTERY_VOLTS, volts)
        put_word(message, Byte.BATTERY_CIRCUIT_VOLTS, volts)
        if power.discharging:
            watts = self.kva * _WATTS_PER_KVA_AND_PERCENT * power.load
            put_word(message, Byte.BATTERY_CURRENT, watts / volts)
            message[Byte.IS_DISCHARGING] = 1
        elif power.charging:
            deciamps = _CHARGING_DECIAMPS if power.charge < 100 else _FLOAT_DECIAMPS
            put_word(message, Byte.BATTERY_CURRENT, deciamps)

    def _put_output(self, message: bytearray) -> None:
        power, phases = self.power, self._output_phases
        volts = 0 if power.feed == "none" else NOMINAL_VOLTS
        peak_percent = power.output_load * _CREST_FACTOR
        put_phases(message, Byte.OUTPUT_VOLTS, volts, phases)
        put_phases(message, Byte.OUTPUT_AMPS_PERCENT, power.output_load, phases)
        put_phases(message, Byte.THIRD_OF_PEAK_AMPS_PERCENT, peak_percent / 3, phases)
        put_word(message, Byte.OUTPUT_DECIHERTZ, 10 * power.output_hertz)

    def _put_settings(self, message: bytearray) -> None:
        message[Byte.INVERTER_VOLTS] = message[Byte.NOMINAL_VOLTS] = round(NOMINAL_VOLTS)
        put_word(message, Byte.BATTERY_AMP_HOURS, 65)
        message[Byte.BATTERY_TYPE] = 1
        message[Byte.PREALARM_MINUTES] = 5
        message[Byte.AUTO_OFF_PERCENT] = 0
        message[Byte.BYPASS_VOLTS_RANGE_PERCENT] = 15
        message[Byte.BYPASS_HERTZ_RANGE_PERCENT] = 5
        if self.echo:
            raise_flag(message, self._echo_flag())

    def _echo_flag(self) -> Flag:
        if self.firmware >= _LATER_FIRMWARE:
            return Flag.ECHO
        if self.english_checksum:
            return Flag.STANDBY_ON  # in the English revision, this bit means ECHO
        return Flag.ECHO_BEFORE_10154

    def _text_message(self, request: bytes) -> bytes:
        power = self.power
        first_word, second_word = struct.unpack("<2H", self._alarm_bytes())
        upper = "NORMAL OPERATION" if power.mains else "MAINS FAILURE"
        lower = f"{self.kva}kVA OUT={power.output_load:.0f}% BATT={power.charge:.0f}%"
        display = f"\r\n{upper:40}\r\n{lower:40}".encode()
        if request == b":":
            supply_leds = (_INPUT_LED | _OUTPUT_LED) if power.mains else _OUTPUT_LED
            battery_led = _BATTERY_LED if power.discharging else 0
            return display + bytes((supply_leds, battery_led, _LANGUAGE))
        codes = f"a={first_word:04X}-{second_word:04X}"
        return display + f" {codes} {self._clock():%Y-%m-%d/%H:%M:%S}\r\n".encode()
