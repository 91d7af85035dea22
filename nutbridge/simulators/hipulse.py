"""A Hipulse U unit on YD/T 1363."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from nutbridge.simulators.power import NOMINAL_VOLTS, Power
from nutbridge.simulators.unit import Unit, ranged

_CELLS = 192
_RATED_KVA = 200
_POWER_FACTOR, _REACTIVE_FACTOR, _INPUT_POWER_FACTOR, _CREST_FACTOR = 0.8, 0.6, 0.95, 1.4
_CHARGING_AMPS = 20.0
_FLOAT_CHARGE_PERCENT = 80  # below this, the charger boosts
_BATTERY_CELSIUS, _ROOM_CELSIUS, _AGEING_FACTOR = 24.5, 22.0, 1.0

_LONGEST_REQUEST = 64
_UPS_CID1 = 0x2A
_LENGTH_DIGITS = slice(8, 12)  # after VER, ADR, CID1 and CID2
_CHKSUM_DIGITS = 4
_ALARMS_CHANGED, _SWITCHES_CHANGED = 0x01, 0x10  # in DATAFLAG
_UNMONITORED_FLOAT = " " * 8


class _Request(IntEnum):
    """CID2, from table 5.1.1."""

    STANDARD_ANALOG = 0x41
    SWITCHES = 0x43
    ALARMS = 0x44
    VERSION = 0x4F
    ADDRESS = 0x50
    IDENTITY = 0x51
    MODULE_ADDRESS = 0xDB
    INPUT_ANALOG = 0xE1
    OUTPUT_ANALOG = 0xE2
    SYSTEM_ANALOG = 0xE3


_FOR_ANY_ADDRESS = (_Request.ADDRESS, _Request.MODULE_ADDRESS)
_FOR_THE_MASTER = (_Request.VERSION, _Request.ADDRESS, _Request.MODULE_ADDRESS)


class _Return(IntEnum):
    """RTN, from table 4.2.2."""

    NORMAL = 0x00
    WRONG_VERSION = 0x01
    WRONG_CHKSUM = 0x02
    WRONG_LCHKSUM = 0x03
    INVALID_CID2 = 0x04
    INVALID_DATA = 0x06


class _Switch(IntEnum):
    """The items of table 6.3.1."""

    SUPPLY = 1
    CUSTOM_COUNT = 2
    BATTERY_TEST = 3
    CHARGER = 4
    STARTED = 5
    INVERTER_SOURCE = 6
    GENERATOR = 7
    INPUT_SWITCH = 8
    MAINTENANCE_SWITCH = 9
    BYPASS_SWITCH = 10
    OUTPUT_SWITCH = 11
    SYSTEM_SOURCE = 12
    ROTARY_SWITCH = 13
    FILTER = 14
    SLEEP = 15
    RECTIFIER_PFC = 16
    ECO_MODE = 17


_BY_INVERTER, _BY_BYPASS, _BY_NEITHER = 0x01, 0x02, 0xE9
_TESTING, _NOT_TESTING = 0xE0, 0xE1
_FLOAT_CHARGE, _BOOST_CHARGE, _NOT_CHARGING = 0xE0, 0xE1, 0xE2
_OFF, _ON = 0xE0, 0xE1
_OPEN, _CLOSED = 0xE0, 0xE1
_FROM_MAINS, _FROM_BATTERY, _FROM_NEITHER = 0xE0, 0xE1, 0xE3
_FROM_BOTH = 0xE2  # for the inverter
_FROM_BYPASS = 0xE2  # for the parallel system
_NO_GENERATOR = 0xE1
_ROTARY_NORMAL = 0xE2


class _Alarm(IntEnum):
    """The items of table 6.4.1 that the simulator sets."""

    SYNCHRONISATION = 1
    MAINS_VOLTAGE = 2
    RECTIFIER_LOCKED = 3
    BYPASS = 5
    BATTERY_VOLTAGE = 6
    CUSTOM_COUNT = 8
    MAINS_FREQUENCY = 9
    RECTIFIER_LIMITING = 15
    FAN = 24
    MODULE_OVERLOAD = 28
    BATTERY_BREAKER = 57


_ALARM_COUNT = 67
_NORMAL, _FAULT, _OUT_OF_RANGE, _NOT_SYNCHRONISED = 0x00, 0xF0, 0xE0, 0x03
_AT_CUT_OFF, _PRE_WARNING = 0x01, 0xE1
_BREAKER_CLOSED = 0xF0


def _frame_sum(text: str) -> str:
    """CHKSUM, by section 4.3.3."""
    total = sum(text.encode("latin-1"))
    return f"{-total % 0x10000:04X}"


def _length(characters: int) -> str:
    """LENGTH, by section 4.3.2: LCHKSUM, and then LENID."""
    digits = f"{characters:03X}"
    total = sum(int(digit, 16) for digit in digits)
    return f"{-total % 16:X}{digits}"


def _floats(values: Sequence[float | None]) -> str:
    return "".join(
        _UNMONITORED_FLOAT if value is None else struct.pack("<f", value).hex().upper()
        for value in values
    )


def _phases(*values: float) -> list[float]:
    """Each value three times, for the load is balanced."""
    return [value for value in values for _ in range(3)]


def _supply(power: Power) -> int:
    if power.feed in ("none", "manual"):
        return _BY_NEITHER
    return _BY_BYPASS if power.feed == "bypass" else _BY_INVERTER


def _charger(power: Power) -> int:
    if not power.charging:
        return _NOT_CHARGING
    return _BOOST_CHARGE if power.charge < _FLOAT_CHARGE_PERCENT else _FLOAT_CHARGE


def _inverter_source(power: Power) -> int:
    sources = {
        "mains": _FROM_MAINS,
        "bypass": _FROM_MAINS,
        "battery": _FROM_BATTERY,
        "joint": _FROM_BOTH,
    }
    return sources.get(power.feed, _FROM_NEITHER)


@dataclass
class HipulseUnit(Unit):
    usual_baud = 9600
    addresses = range(1, 255)
    turnaround = 0.05

    address: int = 1
    name: str = "HL3320001S"
    version: int = ranged(0x21, 0, 255)
    modules: int = ranged(1, 1, 6)  # of the parallel system, at addresses from this one up
    slave: bool = False
    short_identity: bool = False
    no_battery_sensor: bool = False
    # Item numbers of tables 6.3.1 and 6.4.1, held at a code whatever the power does.
    forced_switches: dict[int, int] = field(default_factory=dict)
    forced_alarms: dict[int, int] = field(default_factory=dict)
    refused: set[int] = field(default_factory=set)
    unanswered: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.stray_refusals = 0  # of the next requests, whatever they are
        self._request = ""
        self._reported: dict[int, bytes] = {}

    def swap(self) -> None:
        self.name, self.version = "HL3316002S", 0x20

    def receive(self, data: bytes, now: float) -> bytes:
        *requests, rest = (self._request + data.decode("latin-1")).split("\r")
        self._request = rest[-_LONGEST_REQUEST:]
        replies = ""
        for request in requests:
            _noise, start, frame = request.rpartition("~")
            if start:
                replies += self._answer(frame)
        return replies.encode()

    def _reply(self, code: int, info: str = "", address: int | None = None) -> str:
        head = bytes((self.version, address or self.address, _UPS_CID1, code)).hex().upper()
        text = head + _length(len(info)) + info
        return f"~{text}{_frame_sum(text)}\r"

    def _answer(self, request: str) -> str:
        text, checksum = request[:-_CHKSUM_DIGITS], request[-_CHKSUM_DIGITS:]
        try:
            version, address, cid1, asked, _, _, *info = bytes.fromhex(text)
        except ValueError:
            return ""
        if cid1 != _UPS_CID1 or not self._is_for_us(address, asked):
            return ""
        if checksum != _frame_sum(text):
            return self._reply(_Return.WRONG_CHKSUM)
        if request[_LENGTH_DIGITS] != _length(2 * len(info)):
            return self._reply(_Return.WRONG_LCHKSUM)
        return self._answer_sound_request(version, asked, info)

    def _is_for_us(self, address: int, asked: int) -> bool:
        if asked in self.unanswered or (self.slave and asked in _FOR_THE_MASTER):
            return False
        return address == self.address or asked in _FOR_ANY_ADDRESS

    def _answer_sound_request(self, version: int, asked: int, info: list[int]) -> str:
        if asked in self.refused or self.stray_refusals:
            self.stray_refusals = max(self.stray_refusals - 1, 0)
            return self._reply(_Return.INVALID_CID2)
        if asked in (_Request.VERSION, _Request.ADDRESS):
            return self._reply(_Return.NORMAL)  # the head of any reply holds both
        if asked == _Request.MODULE_ADDRESS:
            return self._module_address(info)
        if version != self.version:
            return self._reply(_Return.WRONG_VERSION)
        if (contents := self._contents(asked)) is None:
            self.take(f"unknown request {asked:02X}H")
            return self._reply(_Return.INVALID_CID2)
        return self._reply(_Return.NORMAL, contents)

    def _module_address(self, info: list[int]) -> str:
        match info:
            case [module] if 1 <= module <= self.modules:
                address = min(self.address + module - 1, max(self.addresses))
                return self._reply(_Return.NORMAL, address=address)
        return self._reply(_Return.INVALID_DATA)

    def _contents(self, asked: int) -> str | None:
        if asked == _Request.IDENTITY:
            return self._identity().hex().upper()
        states: dict[int, bytes] = {
            _Request.SWITCHES: self._switches(),
            _Request.ALARMS: self._alarms(),
        }
        if asked in states:
            self._reported[asked] = states[asked]
        flag = self._data_flag(states)
        if asked in states:
            return flag + states[asked].hex().upper()
        if (values := self._analog(asked)) is None:
            return None
        if asked == _Request.STANDARD_ANALOG:
            # Three counts of zero follow: of batteries, temperatures and custom values.
            return f"{flag}{_floats(values)}000000"
        return f"{flag}{len(values):02X}{_floats(values)}"

    def _data_flag(self, states: dict[int, bytes]) -> str:
        """Tells which states have changed since the host last read them."""
        flag = 0
        bits = {_Request.SWITCHES: _SWITCHES_CHANGED, _Request.ALARMS: _ALARMS_CHANGED}
        for request, bit in bits.items():
            reported = self._reported.setdefault(request, states[request])
            if reported != states[request]:
                flag |= bit
        return f"{flag:02X}"

    def _identity(self) -> bytes:
        """By table 6.6.1."""
        major_version, minor_version, maker = 2, 11, b"EmersonNetworkPower"
        short = struct.pack("10s2B20s", self.name.encode(), major_version, minor_version, maker)
        if self.short_identity:
            return short
        # The model, and the firmware of the monitor, the rectifier and the inverter.
        texts = (b"Hipulse U", b"V100B001D002", b"V110B002D001", b"V120B003D001")
        return short + b"".join(struct.pack("20s", text) for text in texts)

    def _switches(self) -> bytes:
        power = self.power
        inverter_source = _inverter_source(power.earlier(self.mains_lag))
        is_started = power.output_on and power.bypass in ("off", "eco")
        items: dict[int, int] = {
            _Switch.SUPPLY: _supply(power),
            _Switch.CUSTOM_COUNT: len(_Switch) - _Switch.CUSTOM_COUNT,
            _Switch.BATTERY_TEST: _TESTING if power.testing else _NOT_TESTING,
            _Switch.CHARGER: _charger(power),
            _Switch.STARTED: _ON if is_started else _OFF,
            _Switch.INVERTER_SOURCE: inverter_source,
            _Switch.GENERATOR: _NO_GENERATOR,
            _Switch.INPUT_SWITCH: _OPEN if power.is_serviced else _CLOSED,
            _Switch.MAINTENANCE_SWITCH: _CLOSED if power.bypass == "manual" else _OPEN,
            _Switch.BYPASS_SWITCH: _CLOSED,
            _Switch.OUTPUT_SWITCH: _OPEN if power.is_serviced else _CLOSED,
            _Switch.SYSTEM_SOURCE: self._system_source(inverter_source),
            _Switch.ROTARY_SWITCH: _ROTARY_NORMAL,
            _Switch.FILTER: _ON,
            _Switch.SLEEP: _OFF,
            _Switch.RECTIFIER_PFC: _OFF,
            _Switch.ECO_MODE: _ON if power.bypass == "eco" else _OFF,
        }
        return bytes((items | self.forced_switches).values())

    def _system_source(self, inverter_source: int) -> int:
        power = self.power
        if power.feed == "bypass":
            return _FROM_BYPASS
        if power.feed == "joint":
            return _FROM_MAINS
        other_rectifiers_carry_on = self.modules > 1 and power.mains and not power.testing
        if inverter_source == _FROM_BATTERY and other_rectifiers_carry_on:
            return _FROM_MAINS
        return inverter_source

    def _alarms(self) -> bytes:
        power = self.power
        items = dict.fromkeys(range(1, _ALARM_COUNT + 1), _NORMAL)
        items[_Alarm.CUSTOM_COUNT] = _ALARM_COUNT - _Alarm.CUSTOM_COUNT
        items[_Alarm.BATTERY_BREAKER] = _BREAKER_CLOSED
        if not power.mains or power.is_serviced:
            items[_Alarm.MAINS_FREQUENCY] = _OUT_OF_RANGE
            if not power.generator:
                items[_Alarm.MAINS_VOLTAGE] = _FAULT
        if not power.bypass_volts:
            items[_Alarm.SYNCHRONISATION] = _NOT_SYNCHRONISED
            items[_Alarm.BYPASS] = _OUT_OF_RANGE
        if not power.rectifier:
            items[_Alarm.RECTIFIER_LOCKED] = _FAULT
        if power.feed == "joint":
            items[_Alarm.RECTIFIER_LIMITING] = _FAULT
        if self.shows_low:
            items[_Alarm.BATTERY_VOLTAGE] = _PRE_WARNING if power.charge > 0 else _AT_CUT_OFF
        if power.faulty:
            items[_Alarm.FAN] = _FAULT
        if power.overloaded:
            items[_Alarm.MODULE_OVERLOAD] = _FAULT
        return bytes((items | self.forced_alarms).values())

    def _analog(self, asked: int) -> Sequence[float | None] | None:
        """In the order of tables 6.2.1 to 6.2.4. Powers and output currents are of one phase."""
        power = self.power
        line_volts = power.input_volts * math.sqrt(3)
        battery_volts = _CELLS * power.volts_per_cell
        kva = _RATED_KVA / 3 * power.output_load / 100
        kw, kvar = _POWER_FACTOR * kva, _REACTIVE_FACTOR * kva
        amps = kva * 1000 / NOMINAL_VOLTS
        match asked:
            case _Request.STANDARD_ANALOG:
                output_volts = NOMINAL_VOLTS if power.output_on else 0.0
                return [*_phases(line_volts, output_volts, amps), battery_volts, power.output_hertz]
            case _Request.INPUT_ANALOG:
                input_amps = amps if power.mains else 0.0
                mains = [*_phases(line_volts, input_amps), power.input_hertz, _INPUT_POWER_FACTOR]
                bypass = [*_phases(power.bypass_volts), power.input_hertz]
                return [*mains, *bypass, self._battery_amps(kw, battery_volts)]
            case _Request.OUTPUT_ANALOG:
                return _phases(_POWER_FACTOR, _CREST_FACTOR, kw, kva, power.output_load)
            case _Request.SYSTEM_ANALOG:
                system = _phases(kw * self.modules, kva * self.modules, kvar * self.modules)
                minutes = self.shown_runtime / 60
                celsius = None if self.no_battery_sensor else _BATTERY_CELSIUS
                return [*_phases(kvar), *system, minutes, celsius, _ROOM_CELSIUS, _AGEING_FACTOR]
        return None

    def _battery_amps(self, kw_per_phase: float, battery_volts: float) -> float:
        if self.power.discharging:
            return 3 * 1000 * kw_per_phase / battery_volts
        return _CHARGING_AMPS if self.power.charge < 100 else 0.0
