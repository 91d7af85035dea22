"""The first release of NUT with each behaviour that setup and doctor allow for."""

KNOWS_PRIMARY = (2, 8)  # before it, upsmon knows only master and slave
HAS_A_UNIT_PER_DRIVER = (2, 8)  # before it, one systemd unit runs them all
TRACKS_COMMANDS = (2, 8, 0)
KNOWS_CAL = (2, 8, 0)
FORGETS_CAL = (2, 8, 2)  # from 2.8.0 until then, one CAL makes upsmon ignore LB for good
BINDS_IN_ORDER = (2, 8, 1)  # before it, upsd begins with its last LISTEN line
KEEPS_IPV6_APART = (2, 8, 1)  # before it, LISTEN :: takes IPv4 too
NEEDS_ALL_LISTENERS = (2, 8, 2)  # or upsd exits, unless ALLOW_NOT_ALL_LISTENERS is set
HALTS_ON_SILENCE = (2, 8, 1)  # at once, if contact is lost during OB, BYPASS or OFF
WAITS_ON_SILENCE_IN_AN_OUTAGE = (2, 8, 3)
HAS_ALARMCRITICAL = (2, 8, 3)
HAS_SHARED_TIMERS = (2, 8, 5)  # in upssched
