"""Where a simulated Sentry puts each thing in its binary message.

The offsets are those of the English document, and the later flags come from the Chinese one.
The decoder must not use these tables.
"""

from enum import Enum, IntEnum

ALARM_BYTES = slice(31, 35)  # the two words of the panel's "a=" code


class Byte(IntEnum):
    """Where each value begins. A word has its low byte first, and phases follow each other."""

    ECHOED_REQUEST = 0
    LENGTH = 1
    MODEL = 2
    FIRMWARE = 4
    RUNTIME_MINUTES = 6
    CHARGE = 8
    RECORD_NUMBER = 11
    RECORD_TIME = 12  # in BCD, from the second to the year
    INPUT_VOLTS_PERCENT = 35
    INPUT_AMPS_PERCENT = 38
    INPUT_DECIHERTZ = 41
    BATTERY_VOLTS = 43
    BATTERY_CURRENT = 45  # in amps while discharging, and in tenths while charging
    IS_DISCHARGING = 47
    SYSTEM_CELSIUS = 48
    RECTIFIER_CELSIUS = 49
    INVERTER_CELSIUS = 50
    BYPASS_VOLTS = 51
    BYPASS_DECIHERTZ = 57
    OUTPUT_VOLTS = 59
    OUTPUT_AMPS_PERCENT = 62
    THIRD_OF_PEAK_AMPS_PERCENT = 65
    OUTPUT_DECIHERTZ = 68
    INVERTER_VOLTS = 70
    BATTERY_CIRCUIT_VOLTS = 71
    NOMINAL_VOLTS = 73
    BATTERY_AMP_HOURS = 74
    BATTERY_TYPE = 76
    PREALARM_MINUTES = 77
    AUTO_OFF_PERCENT = 78
    BYPASS_VOLTS_RANGE_PERCENT = 79
    BYPASS_HERTZ_RANGE_PERCENT = 80
    HOURS_ON_INVERTER = 83
    HOURS_ON_BATTERY = 85
    BLACKOUTS = 87
    FULL_DISCHARGES = 89
    ACTIVATION_YEAR = 91
    DAILY_TIMER_OFF = 95
    ACTIVATION_MONTH = 96
    DAILY_TIMER_ON = 98
    ACTIVATION_DAY = 99
    CHECKSUM = 101


class Flag(Enum):
    """A byte, and then the bits of it that are raised together."""

    # Status codes
    OUTPUT_SWITCH_OPEN = 22, 1
    BYPASS_VOLTAGES_WRONG = 23, 2, 3, 4
    MANUAL_BYPASS_SWITCH_CLOSED = 23, 7
    CONTACTORS_ON_BYPASS = 24, 1, 2  # the inverter's is open, and the bypass line's closed
    INPUT_VOLTAGES_LOW = 25, 3, 4, 5
    RECTIFIER_LIMITING = 26, 1
    INPUT_FREQUENCY_WRONG = 26, 3
    RECTIFIER_INHIBITED = 26, 7
    PARALLEL_CABLE_OR_MANUAL_BYPASS = 27, 2
    # Alarms
    BYPASS_LINE_DISTURBED = 31, 0
    MANUAL_BYPASS = 31, 1
    BYPASS_LINE_FAILED = 31, 2
    MAINS_FAILED = 31, 3
    BATTERY_LOW = 31, 4
    LOW_INPUT_OR_OVERLOAD = 31, 5
    OUTPUT_OVERLOAD = 31, 7
    RECTIFIER_LOCKUP = 32, 5
    BYPASS_COMMAND = 33, 5
    REMOTE_BYPASS_COMMAND = 33, 6
    OVERTEMPERATURE_OR_FAN = 34, 0
    OUTPUT_OFF = 34, 2
    SYSTEM_OFF_COMMAND = 34, 3
    REMOTE_SYSTEM_OFF_COMMAND = 34, 4
    MEMORY_CHANGED = 34, 5
    # Options
    ECHO = 76, 6
    BATTERY_TEST_DISABLED = 81, 1
    STANDBY_ON = 82, 0
    ECHO_BEFORE_10154 = 82, 6

    def __init__(self, byte: int, *bits: int) -> None:
        self.byte = byte
        self.mask = sum(1 << bit for bit in bits)


def raise_flag(message: bytearray, flag: Flag) -> None:
    message[flag.byte] |= flag.mask


def put_word(message: bytearray, offset: int, value: float) -> None:
    message[offset : offset + 2] = min(round(value), 0xFFFF).to_bytes(2, "little")


def put_phases(message: bytearray, offset: int, value: float, phases: int = 3) -> None:
    for phase in range(phases):
        message[offset + phase] = min(round(value), 0xFF)


def put_bytes(message: bytearray, offset: int, data: bytes) -> None:
    message[offset : offset + len(data)] = data
