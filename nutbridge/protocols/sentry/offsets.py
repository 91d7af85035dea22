"""Where each field of the binary message starts, by the vendor's "char" numbers, from 0.

A field is one byte unless it is marked as a word. A tuple has the offsets of phases 1 to 3.
"""

MODEL = 2  # word
SOFTWARE_VERSION = 4  # word
AUTONOMY_MINUTES = 6  # word
CHARGE_PERCENT = 8
PANEL_MENU_CODE = 9  # word
EVENT_RECORD = 11
EVENT_TIME = slice(12, 18)  # in BCD: second, minute, hour, day, month, year
ALARM_CODE = 18
STATUS_CODES = range(19, 35)  # the panel's s=, c=, b=, r=, i= and a= codes; see bits.py

INPUT_VOLTAGE_PERCENT = (35, 36, 37)
INPUT_CURRENT_PERCENT = (38, 39, 40)
INPUT_FREQUENCY = 41  # word, in 0.1 Hz
BATTERY_VOLTAGE = 43  # word
BATTERY_CURRENT = 45  # word, in 1 A while discharging and in 0.1 A while charging
BATTERY_SIGN = 47
SYSTEM_TEMPERATURE = 48
RECTIFIER_TEMPERATURE = 49
INVERTER_TEMPERATURE = 50
BYPASS_VOLTAGE = (51, 53, 55)  # words
BYPASS_FREQUENCY = 57  # word, in 0.1 Hz
OUTPUT_VOLTAGE = (59, 60, 61)
OUTPUT_CURRENT_PERCENT = (62, 63, 64)
PEAK_CURRENT = (65, 66, 67)  # in steps of 3%
OUTPUT_FREQUENCY = 68  # word, in 0.1 Hz
INVERTER_VOLTAGE = 70
BATTERY_CIRCUIT_VOLTAGE = 71  # word

NOMINAL_VOLTAGE = 73  # of the output, from phase to neutral
BATTERY_CAPACITY = 74  # word, in Ah
BATTERY_TYPE = 76
PREALARM_MINUTES = 77
AUTO_OFF_PERCENT = 78
BYPASS_VOLTAGE_RANGE = 79
BYPASS_FREQUENCY_RANGE = 80
OPTIONS = 81  # word

INVERTER_HOURS = 83  # word
BATTERY_HOURS = 85  # word
BLACKOUTS = 87  # word
FULL_DISCHARGES = 89  # word

# The date of first activation is in ASCII digits, with the daily timer in place of its dashes.
ACTIVATION_YEAR = slice(91, 95)
TIMER_OFF = 95
ACTIVATION_MONTH = slice(96, 98)
TIMER_ON = 98
ACTIVATION_DAY = slice(99, 101)

LAST_DATA_BYTE = 100  # only the earlier revision counts it in the checksum
CHECKSUM = 101  # word
