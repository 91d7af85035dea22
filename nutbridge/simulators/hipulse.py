"""A Hipulse U unit on YD/T 1363."""

import math
import struct
from dataclasses import dataclass, field

from nutbridge.simulators.power import NOMINAL_VOLTS
from nutbridge.simulators.unit import Unit, ranged

_CELLS = 192
_LONGEST_REQUEST = 64


def _frame_sum(text: str) -> str:
    return f"{(0xFFFF ^ sum(text.encode('latin-1')) & 0xFFFF) + 1 & 0xFFFF:04X}"


def _length(characters: int) -> str:
    digits = f"{characters:03X}"
    return f"{(15 ^ sum(int(digit, 16) for digit in digits) & 15) + 1 & 15:X}{digits}"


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
        frames = (request.rpartition("~")[2] for request in requests if "~" in request)
        return "".join(map(self._answer, frames)).encode()

    def _reply(self, code: int, info: str = "", address: int | None = None) -> str:
        text = (
            f"{self.version:02X}{address or self.address:02X}2A{code:02X}{_length(len(info))}{info}"
        )
        return f"~{text}{_frame_sum(text)}\r"

    def _answer(self, request: str) -> str:
        try:
            version, address, kind, asked, _, _, *info = bytes.fromhex(request[:-4])
        except ValueError:
            return ""
        if kind != 0x2A or (address != self.address and asked not in (0x50, 0xDB)):
            return ""
        if asked in self.unanswered or (self.slave and asked in (0x4F, 0x50, 0xDB)):
            return ""
        if request[-4:] != _frame_sum(request[:-4]):
            return self._reply(0x02)
        if request[8:12] != _length(2 * len(info)):
            return self._reply(0x03)
        if asked in self.refused or self.stray_refusals:
            self.stray_refusals = max(self.stray_refusals - 1, 0)
            return self._reply(0x04)
        if asked in (0x4F, 0x50):
            return self._reply(0)
        if asked == 0xDB:
            if len(info) == 1 and 1 <= info[0] <= self.modules:
                return self._reply(0, address=min(self.address + info[0] - 1, 254))
            return self._reply(0x06)
        if version != self.version:
            return self._reply(0x01)
        if (contents := self._contents(asked)) is None:
            self.take(f"unknown request {asked:02X}H")
            return self._reply(0x04)
        return self._reply(0, contents)

    def _contents(self, asked: int) -> str | None:
        if asked == 0x51:
            return self._identity().hex().upper()
        states = {0x43: self._switches(), 0x44: self._alarms()}
        if asked in states:
            self._reported[asked] = states[asked]
        changed = {
            frame: self._reported.setdefault(frame, now) != now for frame, now in states.items()
        }
        flag = f"{0x10 * changed[0x43] | changed[0x44]:02X}"
        if asked in states:
            return flag + states[asked].hex().upper()
        if (values := self._analog(asked)) is None:
            return None
        floats = "".join(
            " " * 8 if v is None else struct.pack("<f", v).hex().upper() for v in values
        )
        return f"{flag}{floats}000000" if asked == 0x41 else f"{flag}{len(values):02X}{floats}"

    def _identity(self) -> bytes:
        texts = ("EmersonNetworkPower", "Hipulse U", "V100B001D002", "V110B002D001", "V120B003D001")
        info = struct.pack("10s2B" + "20s" * 5, self.name.encode(), 2, 11, *map(str.encode, texts))
        return info[:32] if self.short_identity else info

    def _switches(self) -> bytes:
        power = self.power
        source = {"mains": 0xE0, "bypass": 0xE0, "battery": 0xE1, "joint": 0xE2}.get(
            power.earlier(self.mains_lag).feed, 0xE3
        )
        system = {"bypass": 0xE2, "joint": 0xE0}.get(power.feed, source)
        if self.modules > 1 and power.mains and not power.testing and system == 0xE1:
            system = 0xE0  # the other modules' rectifiers carry on
        charger = 0xE2 if not power.charging else 0xE1 if power.charge < 80 else 0xE0
        items = {
            1: {"none": 0xE9, "manual": 0xE9, "bypass": 0x02}.get(power.feed, 0x01),
            2: 15,
            3: 0xE0 if power.testing else 0xE1,
            4: charger,
            5: 0xE0 + (power.output_on and power.bypass in ("off", "eco")),
            6: source,
            7: 0xE1,
            8: 0xE1 - power.is_serviced,
            9: 0xE0 + (power.bypass == "manual"),
            10: 0xE1,
            11: 0xE1 - power.is_serviced,
            12: system,
            13: 0xE2,
            14: 0xE1,
            15: 0xE0,
            16: 0xE0,
            17: 0xE0 + (power.bypass == "eco"),
        }
        return bytes((items | self.forced_switches).values())

    def _alarms(self) -> bytes:
        power = self.power
        items = dict.fromkeys(range(1, 68), 0) | {8: 59, 57: 0xF0}
        if not power.mains or power.is_serviced:
            items |= {9: 0xE0} if power.generator else {2: 0xF0, 9: 0xE0}
        if not power.bypass_volts:
            items |= {1: 0x03, 5: 0xE0}
        items[3] = 0xF0 * (not power.rectifier)
        items[15] = 0xF0 * (power.feed == "joint")
        if self.shows_low:
            items[6] = 0xE1 if power.charge > 0 else 0x01
        items[24] = 0xF0 * power.faulty
        items[28] = 0xF0 * (power.output_load > 100)
        return bytes((items | self.forced_alarms).values())

    def _analog(self, asked: int) -> list[float | None] | None:
        power = self.power
        line_volts = power.input_volts * math.sqrt(3)
        mains_hertz = power.input_hertz
        volts = NOMINAL_VOLTS * power.output_on
        battery = _CELLS * power.volts_per_cell
        kva = 200 / 3 * power.output_load / 100
        kw, kvar, amps = 0.8 * kva, 0.6 * kva, kva * 1000 / NOMINAL_VOLTS

        def phases(*values: float) -> list[float | None]:
            return [value for value in values for _ in range(3)]

        if asked == 0x41:
            return [*phases(line_volts, volts, amps), battery, 50.0 * power.output_on]
        if asked == 0xE1:
            current = 3000 * kw / battery if power.discharging else 20.0 * (power.charge < 100)
            rectifier = [*phases(line_volts, amps * power.mains), mains_hertz, 0.95]
            return [*rectifier, *phases(power.bypass_volts), mains_hertz, current]
        if asked == 0xE2:
            return phases(0.8, 1.4, kw, kva, power.output_load)
        if asked == 0xE3:
            system = phases(kvar, *(each * self.modules for each in (kw, kva, kvar)))
            temperature = None if self.no_battery_sensor else 24.5
            return [*system, self.shown_runtime / 60, temperature, 22.0, 1.0]
        return None
