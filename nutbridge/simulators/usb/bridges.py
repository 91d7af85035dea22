"""USB bridges in front of a simulated UPS's wire, with the faults that owners report.

Nothing here blocks. Time is passed in, and a transfer that has no answer yet gives None.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

from nutbridge.simulators.usb import standard
from nutbridge.simulators.usb.standard import IN, US_ENGLISH, DescriptorType, Request
from nutbridge.simulators.usb.standard import Identity as Identity
from nutbridge.simulators.usb.standard import Setup as Setup
from nutbridge.simulators.usb.standard import string_descriptor as string_descriptor
from nutbridge.simulators.wire import Wire

FAULTS = ("stale", "overflow", "stall", "no-ack", "zeros")
# What may befall one transfer that carries a command, or a part of one.
WRITE_FAULTS = ("stalled", "slow", "lost", "unacknowledged")
_SLOW_WRITE_SECONDS = 1.5
_STATUS = b"(230.0 230.0 230.0 035 50.0 27.0 31.0 00001001\r"
_ZEROS = b"(000.0 000.0 000.0 000 00.0 00.0 00.0 00000000\r"
_LONGEST_LINE = 128
_REPORT_SIZE, _WIDE_REPORT_SIZE = 8, 64
_NO_REPORT = -1  # matches no SET_REPORT

# An Armac packet begins with a byte of flags and a count.
_ARMAC_COUNT_MASK = 0x0F
_ARMAC_COMMAND, _ARMAC_REPLY, _ARMAC_TOGGLE = 0xA0, 0x80, 0x40
_ARMAC_REPORT_SIZE, _ARMAC_REPLY_SIZE = 4, 5
_ARMAC_IGNORES = (b"QGS\r", b"QS\r", b"QPI\r", b"M\r", b"D\r")

_ABLEREX_REPORT_SIZE, _ABLEREX_HEAD = 47, b"\x05\x00"

# For the bridges whose commands are string descriptors. Lower indexes are ordinary strings.
_FIRST_COMMAND_INDEX = 3
_INDEXED_QUERIES = {0x03: b"Q1", 0x0C: b"I", 0x0D: b"F", 0xF3: b"BL"}
_INDEXED_ORDERS = {0x04: b"T", 0x05: b"TL", 0x07: b"Q"}
_STOP_TEST_INDEX, _CANCEL_INDEX, _OTHER_CANCEL_INDEX = 0x0B, 0x0A, 0x1A
_SHORT_DELAYS = b".5", b".6", b".7", b".8", b".9"  # minutes; whole ones from 01 follow them
_RETURN_DIGIT, _STAY_OFF_DIGIT = 8, 0  # the low digit of a cut's index
_STATUS_READ_LENGTH = 102  # a unit that minds the language minds this too
_LONGEST_STRING = 126
_QUERY_WAIT_SECONDS, _ORDER_WAIT_SECONDS = 0.4, 0.06  # before the answer "UPS No Ack"
_GARBLED_START = b"\xa8"


class Stall(Exception):
    """The device does not know the request, or its endpoint is halted."""


class Bridge:
    """By itself, Cypress's: commands in 8-byte reports, and replies likewise."""

    report_value = 0x0200  # the wValue of the SET_REPORT that carries a command

    def __init__(self, wire: Wire, identity: Identity) -> None:
        self.wire, self.identity = wire, identity
        self.resets = 0
        self._packets: deque[bytes] = deque()
        self._heard = self._command = self._last_reply = b""
        self._old_data = bytes(_WIDE_REPORT_SIZE)  # shows through behind a short packet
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
        self._heard = self._heard[-_LONGEST_LINE:]
        for line in lines:
            self._last_reply = line + b"\r"
            if "zeros" in self._faults and line.startswith(b"("):
                self._faults.remove("zeros")
                self._offer(_ZEROS)
            else:
                self._offer(self._last_reply)

    def _offer(self, reply: bytes) -> None:
        """Make it ready for the host to read."""
        for start in range(0, len(reply), _REPORT_SIZE):
            part = reply[start : start + _REPORT_SIZE]
            self._old_data = part + self._old_data[len(part) : _REPORT_SIZE]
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
        return packet.ljust(_WIDE_REPORT_SIZE + 1, b"0") if "overflow" in self._faults else packet

    def interrupt_out(self, data: bytes, now: float) -> bytes | None:
        raise Stall

    def _write(self, take: Callable[[float], None], now: float) -> bytes | None:
        fault = self.write_faults.popleft() if self.write_faults else None
        if fault is None:
            take(now)
            return b""
        if fault == "stalled":
            raise Stall
        if fault == "unacknowledged":
            take(now)
        until = now + _SLOW_WRITE_SECONDS if fault == "slow" else math.inf
        self._held_write = until, take
        return None

    def control(self, setup: Setup, data: bytes, now: float) -> bytes | None:
        match setup.known_request:
            case Request.GET_DESCRIPTOR | Request.GET_INTERFACE_DESCRIPTOR:
                if (descriptor := standard.descriptor(self.identity, setup.value)) is not None:
                    return descriptor[: setup.length]
            case Request.CLEAR_ENDPOINT_FEATURE if setup.value == standard.ENDPOINT_HALT:
                self._clear_halt(endpoint=setup.slot)
                return b""
            case Request.GET_STATUS if setup.value == 0:
                return bytes(2)
            case Request.SET_REPORT if setup.value == self.report_value:
                return self._write(partial(self._take_report, data), now)
            case Request.SET_IDLE:
                return b""
        raise Stall

    def _clear_halt(self, endpoint: int) -> None:
        if endpoint & IN:
            self._faults.discard("stall")
        else:
            self._out_is_halted = False

    def late_answer(self, now: float) -> bytes | None:
        """For the latest write or control transfer, if that gave None."""
        assert self._held_write
        until, take = self._held_write
        if now < until:
            return None
        take(now)
        return b""

    def _take_report(self, data: bytes, now: float) -> None:
        text, end, _ = data[:_REPORT_SIZE].partition(b"\r")
        self._tell(text.rstrip(b"\0") + end, now)


class Ippon(Bridge):
    report_value = 0x0002

    def _offer(self, reply: bytes) -> None:
        """One long transfer, which a short packet ends."""
        for start in range(0, len(reply) + 1, _REPORT_SIZE):
            self._packets.append(reply[start : start + _REPORT_SIZE])


class Armac(Bridge):
    """Commands and replies go up to three bytes at a time, each packet with its count."""

    def _take_report(self, data: bytes, now: float) -> None:
        if len(data) != _ARMAC_REPORT_SIZE:
            raise Stall
        head, text = data[0], data[1:]
        count = head & _ARMAC_COUNT_MASK
        flags = head - count
        if flags != _ARMAC_COMMAND:
            raise Stall
        self._tell(text[:count], now)

    def _tell(self, data: bytes, now: float) -> None:
        if self._command + data in _ARMAC_IGNORES:
            self._command = b""
        else:
            super()._tell(data, now)

    def _offer(self, reply: bytes) -> None:
        while reply:
            count = 1 + len(self._packets) % 3
            part, reply = reply[:count], reply[count:]
            self._old_data = part + self._old_data[len(part) : _ARMAC_REPLY_SIZE]
            toggle = _ARMAC_TOGGLE if len(self._packets) % 2 else 0
            self._packets.append(bytes((_ARMAC_REPLY | toggle | len(part),)) + self._old_data)
        self._packets.append(bytes((_ARMAC_REPLY,)) + self._old_data)  # a count of 0 ends the reply


class WideArmac(Armac):
    """A whole command goes in one packet to an interrupt endpoint, and a reply comes in one."""

    report_value = _NO_REPORT

    def interrupt_out(self, data: bytes, now: float) -> bytes | None:
        if self._out_is_halted:
            raise Stall
        count = data[0] - _ARMAC_COMMAND
        try:
            return self._write(partial(self._tell, data[1 : 1 + count]), now)
        except Stall:
            self._out_is_halted = True
            raise

    def _offer(self, reply: bytes) -> None:
        text = reply[: _WIDE_REPORT_SIZE - 1]
        packet = bytes((_ARMAC_REPLY | _ARMAC_TOGGLE | len(text),)) + text
        self._packets.append(packet.ljust(_WIDE_REPORT_SIZE, b"0"))


class Ablerex(Bridge):
    """The host writes a command to one feature report, and reads the reply from the same."""

    report_value = 0x0305

    def _take_report(self, data: bytes, now: float) -> None:
        if len(data) != _ABLEREX_REPORT_SIZE or not data.startswith(_ABLEREX_HEAD):
            raise Stall
        count, *text = data.removeprefix(_ABLEREX_HEAD)
        self._packets.clear()
        self._tell(bytes(text[:count]), now)

    def _offer(self, reply: bytes) -> None:
        self._packets = deque([reply])

    def interrupt_in(self) -> None:
        return None

    def control(self, setup: Setup, data: bytes, now: float) -> bytes | None:
        if setup.known_request is Request.GET_REPORT and setup.value == self.report_value:
            reply = self._packets[0] if self._packets else b""
            return reply[:_ABLEREX_REPORT_SIZE].ljust(_ABLEREX_REPORT_SIZE, b"\0")
        return super().control(setup, data, now)


class Descriptors(Bridge):
    """The index of a string descriptor is the command."""

    report_value = _NO_REPORT

    def __init__(self, wire: Wire, identity: Identity, kind: str) -> None:
        super().__init__(wire, identity)
        self.kind = kind
        self.language = US_ENGLISH if kind == "hunnox" else None  # any other gets zeros
        self.swapped = False  # the low digit of a cut means what Green Cell's program says
        self.freezes = False  # in another language it repeats an old status, and gives no zeros
        self.cancels_by_kind = False  # 0x0a for a cut that ends in 8, and 0x1a for one in 0
        self.stalls_on: set[int] = set()  # indexes
        self.indexes_read: list[int] = []
        self._cancel_index = _CANCEL_INDEX
        self._give_up_at, self._length = math.inf, 0

    def _meaning(self, index: int) -> bytes | None:
        if cut := self._cut_at_index(index):
            return cut
        if self.kind == "krauler":
            cancels = {_STOP_TEST_INDEX: b"C"}
        else:
            cancels = {_STOP_TEST_INDEX: b"CT", self._cancel_index: b"C"}
        return (_INDEXED_QUERIES | _INDEXED_ORDERS | cancels).get(index)

    def _cut_at_index(self, index: int) -> bytes | None:
        step, digit = divmod(index, 16)
        is_cut = step > 0 and digit in (_RETURN_DIGIT, _STAY_OFF_DIGIT)
        if not is_cut or self.kind not in ("fabula", "hunnox"):
            return None
        if step <= len(_SHORT_DELAYS):
            delay = _SHORT_DELAYS[step - 1]
        else:
            delay = b"%02d" % (step - len(_SHORT_DELAYS))
        returning_digit = _STAY_OFF_DIGIT if self.swapped else _RETURN_DIGIT
        return b"S" + delay if digit == returning_digit else b"S" + delay + b"R0000"

    def control(self, setup: Setup, data: bytes, now: float) -> bytes | None:
        descriptor_type, index = divmod(setup.value, 256)
        is_string = descriptor_type == DescriptorType.STRING
        if setup.known_request is Request.GET_DESCRIPTOR and is_string:
            if index in self.stalls_on:
                raise Stall
            if index >= _FIRST_COMMAND_INDEX:
                return self._read_index(index, setup, now)
        return super().control(setup, data, now)

    def _read_index(self, index: int, setup: Setup, now: float) -> bytes | None:
        self.indexes_read.append(index)
        self._length = setup.length
        command = self._meaning(index)
        if command == b"Q1" and not self._is_asked_its_own_way(setup):
            return string_descriptor(_STATUS if self.freezes else _ZEROS)[: setup.length]
        self._packets.clear()
        self._held_write = None
        self._give_up_at = now + _ORDER_WAIT_SECONDS
        if index in _INDEXED_QUERIES:
            self._ask(_INDEXED_QUERIES[index], now)
        elif command:
            self._write(partial(self._obey, index, command), now)
        return None

    def _is_asked_its_own_way(self, setup: Setup) -> bool:
        if self.language is None:
            return True
        return setup.slot == self.language and setup.length == _STATUS_READ_LENGTH

    def _ask(self, query: bytes, now: float) -> None:
        if "no-ack" in self._faults:
            self._faults.remove("no-ack")
            return
        self._give_up_at = now + _QUERY_WAIT_SECONDS
        if self.wire.next_event() == math.inf:  # it asks one thing at a time
            self._tell(query + b"\r", now)

    def _obey(self, index: int, command: bytes, now: float) -> None:
        if self.cancels_by_kind and command.startswith(b"S"):
            is_return = index % 16 == _RETURN_DIGIT
            self._cancel_index = _CANCEL_INDEX if is_return else _OTHER_CANCEL_INDEX
        self._tell(command + b"\r", now)

    def _offer(self, reply: bytes) -> None:
        garbled = self.kind in ("krauler", "snr") and reply.startswith((b"(", b"#"))
        self._packets.append(_GARBLED_START + reply[1:] if garbled else reply)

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
        return string_descriptor(text[:_LONGEST_STRING])[: self._length]


def _descriptors(kind: str, identity: Identity) -> Callable[[Wire], Bridge]:
    return partial(Descriptors, identity=identity, kind=kind)


BRIDGES: dict[str, Callable[[Wire], Bridge]] = {
    "cypress": partial(Bridge, identity=Identity(0x0665, 0x5161, "INNO TECH", "USB to Serial")),
    "phoenix": partial(Bridge, identity=Identity(0x06DA, 0x0601, "Simulated", "Phoenix UPS")),
    "old-phoenix": partial(Bridge, identity=Identity(0x06DA, 0x0003, "PPC", "USB UPS")),
    "ippon": partial(Ippon, identity=Identity(0x06DA, 0x0003, "PPC", "USB UPS")),
    "fabula": _descriptors("fabula", Identity(0x0001, 0x0000, "MEC", "MEC0003")),
    "hunnox": _descriptors("hunnox", Identity(0x0001, 0x0000, "", "MEC0003")),
    "krauler": _descriptors("krauler", Identity(0x0001, 0x0000, "Simulated", "Krauler UPS")),
    "snr": _descriptors("snr", Identity(0x0001, 0x0000, "Simulated", "SNR UPS")),
    "armac": partial(Armac, identity=Identity(0x0925, 0x1234, "Simulated", "UPS USB MON V1.4")),
    "wide-armac": partial(
        WideArmac,
        identity=Identity(
            0x0925, 0x1234, "RICHCOMM", "UPS USB Mon V2.0", endpoints=(0x82, 0x02), packet_size=64
        ),
    ),
    "ablerex": partial(Ablerex, identity=Identity(0xFFFF, 0x0000, " ", "010937")),
    "old-ablerex": _descriptors("krauler", Identity(0xFFFF, 0x0000, " ", "010937")),
}
