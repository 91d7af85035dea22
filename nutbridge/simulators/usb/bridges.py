"""USB bridges in front of a simulated UPS's wire, with the faults that owners report.

Nothing here blocks. Time is passed in, and a transfer that has no answer yet gives None.
"""

import math
import struct
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from nutbridge.simulators.wire import Wire

FAULTS = ("stale", "overflow", "stall", "no-ack", "zeros")
# What may befall one transfer that carries a command, or a part of one.
WRITE_FAULTS = ("stalled", "slow", "lost", "unacknowledged")
_SLOW_WRITE_SECONDS = 1.5
_REPORT_DESCRIPTOR = bytes.fromhex("0600ff0901a1010902150026ff00750895088182090295089182c0")
_STATUS = b"(230.0 230.0 230.0 035 50.0 27.0 31.0 00001001\r"
_ZEROS = b"(000.0 000.0 000.0 000 00.0 00.0 00.0 00000000\r"


class Stall(Exception):
    """The device does not know the request, or its endpoint is halted."""


class Setup(NamedTuple):
    kind: int
    request: int
    value: int
    slot: int  # wIndex
    length: int


class Identity(NamedTuple):
    vendorid: int
    productid: int
    vendor: str = ""
    product: str = ""
    endpoints: tuple[int, ...] = (0x81,)
    packet_size: int = 8


def string_descriptor(text: bytes) -> bytes:
    return bytes((2 + 2 * len(text), 3)) + text.decode("latin-1").encode("utf-16-le")


class Bridge:
    """By itself, Cypress's: commands in 8-byte reports, and replies likewise."""

    report_value = 0x0200

    def __init__(self, wire: Wire, identity: Identity) -> None:
        self.wire, self.identity = wire, identity
        self.resets = 0
        self._packets: deque[bytes] = deque()
        self._heard = self._command = self._last_reply = b""
        self._old_data = bytes(64)
        self._faults: set[str] = set()
        self.write_faults: deque[str | None] = deque()  # of the next transfers; None passes
        self._held_write: tuple[float, Callable[[float], None]] | None = None  # and until when
        self._out_is_halted = False

    def spoil(self, fault: str) -> None:
        if fault == "stale":
            self._offer(self._last_reply or _STATUS)
        else:
            self._faults.add(fault)

    def reset(self) -> None:
        self.resets += 1
        self._faults -= {"overflow", "stall"}
        self._packets.clear()
        self._heard = self._command = b""
        self._out_is_halted = False

    def hear(self, data: bytes) -> None:
        """From the UPS."""
        *lines, self._heard = (self._heard + data).split(b"\r")
        self._heard = self._heard[-128:]
        for line in lines:
            self._last_reply = line + b"\r"
            spoilt = "zeros" in self._faults and line.startswith(b"(")
            self._faults -= {"zeros"} if spoilt else set()
            self._offer(_ZEROS if spoilt else self._last_reply)

    def _offer(self, reply: bytes) -> None:
        for start in range(0, len(reply), 8):
            part = reply[start : start + 8]
            self._old_data = part + self._old_data[len(part) : 8]
            self._packets.append(self._old_data)

    def _tell(self, data: bytes, now: float) -> None:
        *commands, self._command = (self._command + data).split(b"\r")
        for command in commands:
            self.wire.send(command + b"\r", now)

    def interrupt_in(self) -> bytes | None:
        if "stall" in self._faults:
            raise Stall
        if not self._packets:
            return None
        packet = self._packets.popleft()
        return packet.ljust(65, b"0") if "overflow" in self._faults else packet

    def interrupt_out(self, data: bytes, now: float) -> bytes | None:
        raise Stall

    def _write(self, take: Callable[[float], None], now: float) -> bytes | None:
        fault = self.write_faults.popleft() if self.write_faults else None
        if fault == "stalled":
            raise Stall
        if fault in (None, "unacknowledged"):
            take(now)
        if fault is None:
            return b""
        self._held_write = (now + _SLOW_WRITE_SECONDS if fault == "slow" else math.inf), take
        return None

    def control(self, setup: Setup, data: bytes, now: float) -> bytes | None:
        match setup[:3]:
            case 0x80 | 0x81, 6, value:
                return self._descriptor(value)[: setup.length]
            case 0x02, 1, 0 if not setup.slot & 0x80:
                self._out_is_halted = False
            case 0x02, 1, 0:
                self._faults.discard("stall")
            case 0x80, 0, 0:
                return bytes(2)
            case 0x21, 9, self.report_value:
                return self._write(partial(self._take_report, data), now)
            case 0x21, 10, _:  # SET_IDLE
                pass
            case _:
                raise Stall
        return b""

    def late_answer(self, now: float) -> bytes | None:
        """For the latest write or control transfer, if that gave None."""
        assert self._held_write
        until, take = self._held_write
        if now < until:
            return None
        take(now)
        return b""

    def _take_report(self, data: bytes, now: float) -> None:
        text, end, _ = data[:8].partition(b"\r")
        self._tell(text.rstrip(b"\0") + end, now)

    def _descriptor(self, value: int) -> bytes:
        me = self.identity
        strings = [text.encode() for text in (me.vendor, me.product) if text]
        indexes = (1 if me.vendor else 0, len(strings) if me.product else 0)
        endpoints = b"".join(
            struct.pack("<4BHB", 7, 5, n, 3, me.packet_size, 10) for n in me.endpoints
        )
        interface = struct.pack("<9B", 9, 4, 0, 0, len(me.endpoints), 3, 0, 0, 0)
        body = (
            interface
            + struct.pack("<BBH3BH", 9, 0x21, 0x111, 0, 1, 0x22, len(_REPORT_DESCRIPTOR))
            + endpoints
        )
        descriptors = {
            0x0100: struct.pack("<BBH4B3H4B", 18, 1, 0x110, 0, 0, 0, 8, *me[:2], 2, *indexes, 0, 1),
            0x0200: struct.pack("<BBH5B", 9, 2, 9 + len(body), 1, 1, 0, 0x80, 50) + body,
            0x0300: b"\x04\x03\x09\x04",
            0x2200: _REPORT_DESCRIPTOR,
            **{0x0301 + n: string_descriptor(text) for n, text in enumerate(strings)},
        }
        if value not in descriptors:
            raise Stall
        return descriptors[value]


class Ippon(Bridge):
    report_value = 0x0002

    def _offer(self, reply: bytes) -> None:
        """One long transfer, which a short packet ends."""
        self._packets += (reply[start : start + 8] for start in range(0, len(reply) + 1, 8))


class Armac(Bridge):
    def _take_report(self, data: bytes, now: float) -> None:
        if len(data) != 4 or data[0] & 0xF0 != 0xA0:
            raise Stall
        self._tell(data[1 : 1 + (data[0] & 0x0F)], now)

    def _tell(self, data: bytes, now: float) -> None:
        if self._command + data in (b"QGS\r", b"QS\r", b"QPI\r", b"M\r", b"D\r"):
            self._command = b""
        else:
            super()._tell(data, now)

    def _offer(self, reply: bytes) -> None:
        while reply:
            count = 1 + len(self._packets) % 3
            part, reply = reply[:count], reply[count:]
            self._old_data = part + self._old_data[len(part) : 5]
            self._packets.append(
                bytes((0x80 | len(self._packets) % 2 << 6 | len(part),)) + self._old_data
            )
        self._packets.append(b"\x80" + self._old_data)  # a count of 0 ends the reply


class WideArmac(Armac):
    report_value = -1

    def interrupt_out(self, data: bytes, now: float) -> bytes | None:
        if self._out_is_halted:
            raise Stall
        try:
            return self._write(partial(self._tell, data[1 : 1 + data[0] - 0xA0]), now)
        except Stall:
            self._out_is_halted = True
            raise

    def _offer(self, reply: bytes) -> None:
        self._packets.append((bytes((0xC0 | len(reply[:63]),)) + reply[:63]).ljust(64, b"0"))


class Ablerex(Bridge):
    report_value = 0x0305

    def _take_report(self, data: bytes, now: float) -> None:
        if len(data) != 47 or data[:2] != b"\x05\x00":
            raise Stall
        self._packets.clear()
        self._tell(data[3 : 3 + data[2]], now)

    def _offer(self, reply: bytes) -> None:
        self._packets = deque([reply])

    def interrupt_in(self) -> None:
        return None

    def control(self, setup: Setup, data: bytes, now: float) -> bytes | None:
        if setup[:3] == (0xA1, 1, 0x0305):
            return (self._packets[0] if self._packets else b"").ljust(47, b"\0")[:47]
        return super().control(setup, data, now)


class Descriptors(Bridge):
    """The index of a string descriptor is the command."""

    report_value = -1

    def __init__(self, wire: Wire, identity: Identity, kind: str) -> None:
        super().__init__(wire, identity)
        self.kind = kind
        self.language = 0x0409 if kind == "hunnox" else None  # any other gets zeros
        self.swapped = False  # the low digit of a cut means what Green Cell's program says
        self.freezes = False  # in another language it repeats an old status, and gives no zeros
        self.cancels_by_kind = False  # 0x0a for a cut that ends in 8, and 0x1a for one in 0
        self.stalls_on: set[int] = set()  # indexes
        self.indexes_read: list[int] = []
        self._cancel_index = 0x0A
        self._give_up_at, self._length = math.inf, 0

    def _meaning(self, index: int) -> bytes | None:
        step, digit = divmod(index, 16)
        if step and digit in (0, 8) and self.kind in ("fabula", "hunnox"):
            delay = b".%d" % (step + 4) if step < 6 else b"%02d" % (step - 5)
            return b"S" + delay + (b"" if (digit == 8) != self.swapped else b"R0000")
        cancel = {0x0B: b"C"} if self.kind == "krauler" else {0x0B: b"CT", self._cancel_index: b"C"}
        plain = {3: b"Q1", 4: b"T", 5: b"TL", 7: b"Q", 0x0C: b"I", 0x0D: b"F", 0xF3: b"BL"}
        return (plain | cancel).get(index)

    def control(self, setup: Setup, data: bytes, now: float) -> bytes | None:
        if setup[:2] == (0x80, 6) and setup.value - 0x0300 in self.stalls_on:
            raise Stall
        if setup[:2] != (0x80, 6) or not 0x0303 <= setup.value <= 0x03FF:
            return super().control(setup, data, now)
        self.indexes_read.append(index := setup.value & 0xFF)
        command, self._length = self._meaning(index), setup.length
        if command == b"Q1" and self.language is not None and setup[3:] != (self.language, 102):
            return string_descriptor(_STATUS if self.freezes else _ZEROS)[: setup.length]
        self._packets.clear()
        is_query = command in (b"Q1", b"I", b"F", b"BL")
        if is_query and "no-ack" in self._faults:
            self._faults.discard("no-ack")
            command = None
        self._give_up_at = now + (0.4 if command and is_query else 0.06)
        self._held_write = None
        if command and not is_query:
            self._write(partial(self._obey, index, command), now)
        elif command and self.wire.next_event() == math.inf:  # one at a time
            self._tell(command + b"\r", now)
        return None

    def _obey(self, index: int, command: bytes, now: float) -> None:
        if self.cancels_by_kind and command.startswith(b"S"):
            self._cancel_index = 0x0A if index & 8 else 0x1A
        self._tell(command + b"\r", now)

    def _offer(self, reply: bytes) -> None:
        garbled = self.kind in ("krauler", "snr") and reply[:1] in b"(#"
        self._packets.append(b"\xa8" + reply[1:] if garbled else reply)

    def interrupt_in(self) -> None:
        if "stall" in self._faults:
            raise Stall

    def late_answer(self, now: float) -> bytes | None:
        if self._held_write and super().late_answer(now) is None:
            return None
        self._held_write = None
        if not self._packets and now < self._give_up_at:
            return None
        text = self._packets.pop() if self._packets else b"UPS No Ack"
        return string_descriptor(text[:126])[: self._length]


def _descriptors(kind: str, *identity: object) -> Callable[[Wire], Bridge]:
    return partial(Descriptors, identity=Identity._make([*identity, (0x81,), 8]), kind=kind)


BRIDGES: dict[str, Callable[[Wire], Bridge]] = {
    "cypress": partial(Bridge, identity=Identity(0x0665, 0x5161, "INNO TECH", "USB to Serial")),
    "phoenix": partial(Bridge, identity=Identity(0x06DA, 0x0601, "Simulated", "Phoenix UPS")),
    "old-phoenix": partial(Bridge, identity=Identity(0x06DA, 0x0003, "PPC", "USB UPS")),
    "ippon": partial(Ippon, identity=Identity(0x06DA, 0x0003, "PPC", "USB UPS")),
    "fabula": _descriptors("fabula", 0x0001, 0x0000, "MEC", "MEC0003"),
    "hunnox": _descriptors("hunnox", 0x0001, 0x0000, "", "MEC0003"),
    "krauler": _descriptors("krauler", 0x0001, 0x0000, "Simulated", "Krauler UPS"),
    "snr": _descriptors("snr", 0x0001, 0x0000, "Simulated", "SNR UPS"),
    "armac": partial(Armac, identity=Identity(0x0925, 0x1234, "Simulated", "UPS USB MON V1.4")),
    "wide-armac": partial(
        WideArmac,
        identity=Identity(0x0925, 0x1234, "RICHCOMM", "UPS USB Mon V2.0", (0x82, 0x02), 64),
    ),
    "ablerex": partial(Ablerex, identity=Identity(0xFFFF, 0x0000, " ", "010937")),
    "old-ablerex": _descriptors("krauler", 0xFFFF, 0x0000, " ", "010937"),
}
