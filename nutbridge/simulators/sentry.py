"""A Sentry unit: binary messages, text mode with its panel keys, 5-byte commands, history."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timedelta

from nutbridge.simulators.power import NOMINAL_VOLTS
from nutbridge.simulators.unit import Unit, ranged

_EPOCH = datetime(2024, 3, 1, 12)
_LOG_SIZE = 120
_CELLS = 192
_SHUTDOWN_KEYS = "3747263"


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
        self._records = self._pointer = 0
        self._alarms: bytes | None = None
        self._alarms_unsent = False

    def swap(self) -> None:
        self.kva, self.firmware = 30, 10150

    def switch_off_at_panel(self) -> None:
        """A person presses the keys that the line can also press."""
        self._cut_by = "panel"
        self.power.schedule_cut(600, None)

    @property
    def _trips_breaker(self) -> bool:
        return self.kva < 100 and not self.parallel

    def receive(self, data: bytes, now: float) -> bytes:
        self._watch_alarms()
        return b"".join(self._receive_byte(byte, now) for byte in data)

    def unasked(self) -> bytes:
        self._watch_alarms()
        send, self._alarms_unsent = self._alarms_unsent and self.echo, False
        return self._text_message(b"9") if send else b""

    def _receive_byte(self, byte: int, now: float) -> bytes:
        if self._command and now - self._command_at < 0.5:
            self._command += bytes((byte,))
            if len(self._command) == 5:
                self._run_command()
            return b""
        self._command = b""
        nine_at, self._nine_at = self._nine_at, -math.inf
        if byte - self.address in (192, 204, 224):
            self.text_mode, self._keys = True, ""
            return self._binary_message(byte)
        if self.text_mode and byte in b"123456789:":
            if byte < ord("9"):
                self._press(chr(byte), now)
            return self._text_message(bytes((byte,)))
        self.text_mode, self._keys = False, ""
        if byte == ord("9"):
            self._nine_at = now
        elif byte == ord("0") + self.address and 0.5 <= now - nine_at <= 2:
            self.text_mode = True
            return self._text_message(b"9")
        elif byte == 176 + self.address and self.firmware >= 10154:
            self._command, self._command_at = bytes((byte,)), now
        return b""

    def _press(self, key: str, now: float) -> None:
        self.take(f"key {key}")
        in_time = 0.6 <= now - self._key_at <= 1.8
        self._keys, self._key_at = (self._keys if in_time else "")[-6:] + key, now
        self.in_menu = key != "8" and self._keys != _SHUTDOWN_KEYS
        if self._keys == _SHUTDOWN_KEYS:
            self._cut_by = "keys"
            self.power.schedule_cut(600, None)
        elif key == "8":
            self._cancel()

    def _cancel(self) -> None:
        if not self.breaker_tripped:
            self.power.cancel_cut()

    def _run_command(self) -> None:
        command, self._command = self._command, b""
        code, value = command[1], command[2] + 256 * command[3]
        if sum(command[:4]) & 0xFF != command[4] or not 1 <= code <= 6:
            return
        self.take(command.hex(" "))
        if code == 1 and not self.ignore_code1:
            self._off_delay = value
            self._schedule_cut(value)
        elif code == 2:
            self._restart_minutes = value
        elif code == 3:
            self.on_bypass, self.power.bypass = True, "static"
        elif code == 4 and not self.no_battery_test:
            self.power.start_test(6)
        elif code == 5:
            if self.on_bypass:
                self.on_bypass, self.power.bypass = False, "off"
            self._off_delay, self._restart_minutes, self._restarts = 0, 0, False
            self.power.stop_test()
            self._cancel()
        elif code == 6:
            self._restarts = not self._trips_breaker  # until command 5
            self._schedule_cut(value or self._off_delay)

    def _schedule_cut(self, delay: int) -> None:
        self._cut_by = "code"
        self.power.schedule_cut(delay, self._restarts * self._restart_minutes * 60 or None)

    def _raised_bits(self) -> dict[str, object]:
        """By the document's byte and bit."""
        power = self.power
        no_input, manual = not power.mains or power.is_serviced, power.bypass == "manual"
        is_hidden = self.hide_coded_cut and self._cut_by == "code"
        shows_cut = power.cut_at is not None and not is_hidden
        return {
            "22.1": power.is_serviced,
            "23.2 23.3 23.4 31.0 31.2": not power.bypass_volts,
            "23.7 31.1": manual,
            "24.1 24.2": power.feed == "bypass",
            "25.3 25.4 25.5": no_input and not power.generator,
            "26.3": not power.mains and power.generator,
            "31.3": not power.earlier(self.mains_lag).mains or power.is_serviced,
            "26.1 31.5": power.brownout and not no_input,
            "26.7": power.testing,
            "27.2": manual and self.parallel,
            "31.4": self.shows_low or power.is_serviced,  # the battery's switch is open too
            "31.7": power.output_load > 100,
            "32.5": not power.rectifier,
            "33.6" if self.on_bypass else "33.5": power.bypass == "static",
            "34.0": power.faulty,
            "34.2": power.feed == "none",
            "34.3" if self._cut_by == "panel" else "34.4": shows_cut,
            "34.5": self.settings_changed,
            "81.1": self.no_battery_test,
            "82.0": power.bypass == "eco",
        }

    def _flag_bytes(self) -> bytearray:
        message = bytearray(101)
        for places, raised in self._raised_bits().items():
            for place in places.split() if raised else ():
                message[int(place[:2])] |= 1 << int(place[3])
        return message

    def _alarm_bytes(self) -> bytes:
        return bytes(self._flag_bytes()[31:35])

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
                record[8], record[25], record[31], record[35:38] = 15, 0x38, 0x1D, bytes(3)
            self._log_event(record, _EPOCH - timedelta(days=days_ago))

    def _log_event(self, record: bytearray, time: datetime) -> None:
        self._stamp(record, self._records % _LOG_SIZE, time)
        self._records += 1
        self._log.append(record)
        self._pointer += bool(self._pointer)

    def _clock(self) -> datetime:
        return _EPOCH + timedelta(seconds=self.power.time)

    @staticmethod
    def _stamp(record: bytearray, number: int, time: datetime) -> None:
        record[11] = number
        record[12:18] = bytes.fromhex(time.strftime("%S%M%H%d%m%y"))

    def _binary_message(self, request: int) -> bytes:
        kind = request - self.address
        if kind == 192:
            message = self._measurements()
            self._stamp(message, self._log[-1][11], self._clock())
            if self.poll_resets_history:
                self._pointer = 0
        else:
            self._pointer = (self._pointer + (kind == 224)) % len(self._log)
            message = bytearray(self._log[-1 - self._pointer])
        message[0] = request
        summed = sum(message[: 101 if self.english_checksum else 100])
        return bytes(message) + summed.to_bytes(2, "little")

    def _measurements(self) -> bytearray:
        power, message = self.power, self._flag_bytes()

        def put_word(offset: int, value: float) -> None:
            message[offset : offset + 2] = min(round(value), 65535).to_bytes(2, "little")

        def put_phases(offset: int, value: float, count: int) -> None:
            message[offset : offset + count] = bytes((min(round(value), 255),)) * count

        outputs = 1 if self.single_phase else 3
        volts = _CELLS * power.volts_per_cell
        message[1] = 103
        put_word(2, 10 * self.kva + 3000 * (outputs == 3) + 2 * self.parallel)
        put_word(4, self.firmware)
        put_word(6, self.shown_runtime // 60)
        message[8] = round(self.shown_charge)
        put_phases(35, power.input_volts / NOMINAL_VOLTS * 100 * (not power.is_serviced), 3)
        put_phases(38, power.output_load * {"mains": 1, "joint": 0.5}.get(power.feed, 0), 3)
        for offset in (41, 57):
            put_word(offset, 10 * power.input_hertz)
        for offset in (43, 71):
            put_word(offset, volts)
        if power.discharging:
            put_word(45, self.kva * 8 * power.load / volts)
            message[47] = 1
        else:
            put_word(45, (65 if power.charge < 100 else 2) * power.charging)
        message[48:51] = 28, 35, 38
        for phase in range(outputs):
            put_word(51 + 2 * phase, power.bypass_volts)
        put_phases(59, NOMINAL_VOLTS * (power.feed != "none"), outputs)
        put_phases(62, power.output_load, outputs)
        put_phases(65, power.output_load * 1.4 / 3, outputs)
        put_word(68, 500 * power.output_on)
        message[70] = message[73] = round(NOMINAL_VOLTS)
        put_word(74, 65)
        message[76:81] = 1, 5, 0, 15, 5
        if self.echo:
            offset, bit = (
                (76, 0x40)
                if self.firmware >= 10154
                else (82, 0x01 if self.english_checksum else 0x40)
            )
            message[offset] |= bit
        for offset, count in ((83, 41000), (85, 12), (87, 37), (89, 2)):
            put_word(offset, count)
        message[91:101] = b"2019\x7806\x7818"
        return message

    def _text_message(self, request: bytes) -> bytes:
        power, alarms = self.power, self._alarm_bytes()
        upper = "NORMAL OPERATION" if power.mains else "MAINS FAILURE"
        lower = f"{self.kva}kVA OUT={power.output_load:.0f}% BATT={power.charge:.0f}%"
        display = f"\r\n{upper:40}\r\n{lower:40}".encode()
        if request == b":":
            return display + bytes((0x40 | 0x10 * power.mains, 0x04 * power.discharging, 1))
        codes = f"a={alarms[1]:02X}{alarms[0]:02X}-{alarms[3]:02X}{alarms[2]:02X}"
        return display + f" {codes} {self._clock():%Y-%m-%d/%H:%M:%S}\r\n".encode()
