"""The vendor's names for the bits that the code reads, each as (offset, bit).

mappings/sentry.toml has the text of every bit in the status codes.
"""

Bit = tuple[int, int]

# The s= code: the system.
REMOTE_SHUT_OFF = (19, 6)

# The c= code: the output.
PERMANENT_OVERLOAD = (21, 6)
SWOUT_OFF = (22, 1)

# The b= code: the bypass.
BYPASS_SCR_FAILURE = (23, 1)
BYPASS_VOLTAGES_WRONG = ((23, 2), (23, 3), (23, 4))  # phases 1 to 3
BYPASS_FREQUENCY_WRONG = (23, 5)
BYPASS_SEQUENCE_ERROR = (23, 6)
SWMB_CLOSED = (23, 7)  # SWMB is the manual bypass breaker
BYPASS_CONTACTOR_CLOSED = (24, 2)
BYPASS_CONTACTOR_FAILURE = (24, 3)
BYPASS_SCR_PERMANENT_FAILURE = (24, 4)
BYPASS_SWITCHING_INHIBITED = (24, 5)

# The r= code: the rectifier.
INPUT_VOLTAGES_HIGH = ((25, 0), (25, 1), (25, 2))  # phases 1 to 3
INPUT_VOLTAGES_LOW = ((25, 3), (25, 4), (25, 5))  # phases 1 to 3
RECTIFIER_POWER_LIMITING = (26, 1)
INPUT_FREQUENCY_ERROR = (26, 3)
RECTIFIER_BRANCH_FAILURE = (27, 0)
PARALLEL_CABLE_FAULT_OR_SWMB = (27, 2)
RECTIFIER_PERMANENT_FAILURE = (27, 4)

# The a= code: the alarms that the panel shows.
MANUAL_BYPASS = (31, 1)
BYPASS_LINE_FAIL = (31, 2)
MAIN_LINE_FAIL = (31, 3)
LOW_INPUT_OR_OVERLOAD = (31, 5)
OUTPUT_OVERLOAD = (31, 7)
TEMPORARY_BYPASS = (32, 0)
BYPASS_FOR_AUTO_OFF = (32, 1)
INVERTER_LOCKUP = (32, 3)
RECTIFIER_LOCKUP = (32, 5)
BYPASS_SCR_FAULT = (32, 6)
RECTIFIER_SECTION_FAULT = (33, 1)
INVERTER_COMMUNICATION_FAULT = (33, 3)
BYPASS_FOR_OVERLOAD = (33, 4)
BYPASS_COMMAND = (33, 5)
REMOTE_BYPASS_COMMAND = (33, 6)
SEQUENCE_NOT_OK = (34, 1)  # of the bypass line's phases
OUTPUT_OFF = (34, 2)
SYSTEM_OFF_COMMAND = (34, 3)  # given at the panel
REMOTE_SYSTEM_OFF_COMMAND = (34, 4)
OUTPUT_VOLTAGE_FAULT = (34, 6)
AUTO_OFF_TIMER = (34, 7)

# The options, which mean this only where Message.has_options holds.
KEY_COMMAND_SHOWN = (81, 0)
BATTERY_TEST_DISABLED = (81, 1)
OUTPUT_ALARM_DELAYED = (81, 2)
SCR_FAULT_TRIPS_SWBY = (81, 3)
BYPASS_DISABLED = (81, 4)
OFF_TIMER = (81, 5)
AUTO_OFF = (81, 6)
STANDBY_ON = (82, 0)  # the vendor's name for eco mode
BYPASS_LOCKED_FOR_TEST = (82, 1)
STANDBY_OFF = (82, 2)
LOOP_BACK_TEST = (82, 3)
SHARED_BATTERY = (82, 4)

# The ECHO setting has moved twice.
ECHO_IN_EARLIER_REVISION = (82, 0)
ECHO_BEFORE_10154 = (82, 6)
ECHO_SINCE_10154 = (76, 6)

# The vendor does not document this one. NUT's riello_ser reads it so.
OUTPUT_VOLTAGE_HALVED = (79, 7)
