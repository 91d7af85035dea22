"""What a Sentry's bits and measurements say about the load."""

from nutbridge.protocols.reading import Facts, raised
from nutbridge.protocols.sentry import bits, offsets
from nutbridge.protocols.sentry.frames import Message

Bits = tuple[bits.Bit, ...]

# No bit marks the daily test, which takes 6 s. A longer drain on healthy mains is a fault.
LONGEST_TEST = 10  # seconds
USUAL_NOMINAL_VOLTS = 230  # for a unit that gives none
_FIRST_ALARM_BYTE = 31
_SIGN_OF_DISCHARGE = 1
_FULL_ENOUGH_PERCENT = 95  # from this charge up, the current is only the float charge
_LOWEST_HEALTHY_PERCENT, _HIGHEST_HEALTHY_PERCENT = 80, 120  # of the nominal voltage

_RECTIFIER_DEAD: Bits = (bits.RECTIFIER_LOCKUP, bits.RECTIFIER_PERMANENT_FAILURE)
_RECTIFIER_STRAINED: Bits = (
    bits.LOW_INPUT_OR_OVERLOAD,
    bits.OUTPUT_OVERLOAD,
    bits.RECTIFIER_SECTION_FAULT,
    bits.RECTIFIER_POWER_LIMITING,
    bits.RECTIFIER_BRANCH_FAILURE,
)
_INPUT_WRONG: Bits = (
    bits.MAIN_LINE_FAIL,
    bits.INPUT_FREQUENCY_ERROR,
    *bits.INPUT_VOLTAGES_HIGH,
    *bits.INPUT_VOLTAGES_LOW,
)
_INVERTER_DEAD: Bits = (
    bits.INVERTER_LOCKUP,
    bits.INVERTER_COMMUNICATION_FAULT,
    bits.OUTPUT_VOLTAGE_FAULT,
)
_SENT_TO_BYPASS: Bits = (
    bits.TEMPORARY_BYPASS,
    bits.BYPASS_FOR_AUTO_OFF,
    bits.BYPASS_FOR_OVERLOAD,
    bits.BYPASS_COMMAND,
    bits.REMOTE_BYPASS_COMMAND,
)
_BYPASS_LINE_WRONG: Bits = (
    bits.BYPASS_LINE_FAIL,
    bits.SEQUENCE_NOT_OK,
    *bits.BYPASS_VOLTAGES_WRONG,
    bits.BYPASS_FREQUENCY_WRONG,
    bits.BYPASS_SEQUENCE_ERROR,
)
_BYPASS_SWITCH_STUCK: Bits = (
    bits.BYPASS_SCR_FAULT,
    bits.BYPASS_SCR_FAILURE,
    bits.BYPASS_CONTACTOR_FAILURE,
    bits.BYPASS_SCR_PERMANENT_FAILURE,
    bits.BYPASS_SWITCHING_INHIBITED,
)
_ORDERED_OFF: Bits = (
    bits.SYSTEM_OFF_COMMAND,
    bits.REMOTE_SYSTEM_OFF_COMMAND,
    bits.AUTO_OFF_TIMER,
    bits.REMOTE_SHUT_OFF,
)
_OUTPUT_SWITCH_OPEN: Bits = (bits.OUTPUT_OFF, bits.SWOUT_OFF)
_OVERLOADED: Bits = (bits.BYPASS_FOR_OVERLOAD, bits.PERMANENT_OVERLOAD)


def flags(message: Message, draining_for: float) -> frozenset[str]:
    """`draining_for` is the seconds for which the battery has been draining."""
    facts = _facts(message, draining_for)
    draining = is_draining(message)
    # The manual bypass, or the other units of a parallel system, may still feed the load.
    load_off = _feeds_nothing(message) and not facts.manual_bypass and not facts.isolated
    derived = raised(
        on_battery=draining and not facts.testing and _rectifier_gives_nothing(message),
        unexplained_drain=_drains_without_cause(message) and not facts.testing,
        discharging=draining,
        charging=_is_charging(message),
        bypass=_is_bypassed_outside_eco(message),
        overloaded=message.has_any(_OVERLOADED),
        parallel_cable_fault=_has_parallel_cable_fault(message),
        load_off=load_off,
    )
    return facts.flags() | derived | _flags_of_bits(message)


def _facts(message: Message, draining_for: float) -> Facts:
    parallel = message.model.parallel
    manual_bypass = _is_on_manual_bypass(message)
    isolated = parallel and not manual_bypass and _feeds_nothing(message)
    testing = _drains_without_cause(message) and draining_for <= LONGEST_TEST
    # A fitter switches a unit off at its panel once the load has another way to its power.
    cut_at_panel_alone = shows_cut_at_panel(message) and not message.shutdown_pending
    return Facts(
        mains_failed=message.has(bits.MAIN_LINE_FAIL),
        input_healthy=_input_is_healthy(message),
        manual_bypass=manual_bypass,
        static_bypass=_is_on_static_bypass(message),
        bypass_healthy=_bypass_shows_mains(message) if isolated else _bypass_line_is_good(message),
        isolated=isolated,
        testing=testing,
        helping=is_draining(message),
        test_ruled_out=not testing,
        cut_spares_load=cut_at_panel_alone and (manual_bypass or parallel),
    )


def _flags_of_bits(message: Message) -> set[str]:
    set_bits = set(message.set_bits)
    if _has_parallel_cable_fault(message):
        set_bits.discard(bits.MANUAL_BYPASS)
    return set(map(flag_of_bit, set_bits))


def flag_of_bit(which: bits.Bit) -> str:
    """The name that the mapping gives it."""
    byte, bit = which
    return f"byte{byte}_bit{bit}"


def is_alarm_bit(which: bits.Bit) -> bool:
    """The bits before the alarms are diagnostics."""
    byte, _ = which
    return byte >= _FIRST_ALARM_BYTE


# The input and the battery.


def _input_is_healthy(message: Message) -> bool:
    if message.has_any(_INPUT_WRONG):
        return False
    percents = message.per_input(offsets.INPUT_VOLTAGE_PERCENT)
    return all(_is_healthy_voltage(percent) for percent in percents)


def _is_healthy_voltage(percent: float) -> bool:
    return _LOWEST_HEALTHY_PERCENT <= percent <= _HIGHEST_HEALTHY_PERCENT


def _rectifier_is_in_trouble(message: Message) -> bool:
    return message.has_any(_RECTIFIER_DEAD) or message.has_any(_RECTIFIER_STRAINED)


def _rectifier_gives_nothing(message: Message) -> bool:
    input_currents = message.per_input(offsets.INPUT_CURRENT_PERCENT)
    return message.has_any(_RECTIFIER_DEAD) or not any(input_currents)


def shows_discharge(message: Message) -> bool:
    return message.byte(offsets.BATTERY_SIGN) == _SIGN_OF_DISCHARGE


def is_draining(message: Message) -> bool:
    if not shows_discharge(message):
        return False
    # The current is rounded to amperes, so a small drain reads 0 and only its cause shows.
    return message.word(offsets.BATTERY_CURRENT) > 0 or _rectifier_is_in_trouble(message)


def _drains_without_cause(message: Message) -> bool:
    return (
        is_draining(message)
        and _input_is_healthy(message)
        and not _rectifier_is_in_trouble(message)
    )


def _is_charging(message: Message) -> bool:
    return (
        not shows_discharge(message)
        and message.word(offsets.BATTERY_CURRENT) > 0
        and message.byte(offsets.CHARGE_PERCENT) < _FULL_ENOUGH_PERCENT
        and not message.has(bits.MAIN_LINE_FAIL)
    )


def obstacle_to_test(message: Message) -> str | None:
    if message.has_option(bits.BATTERY_TEST_DISABLED):
        return "battery tests are disabled on this unit; enable them on its panel"
    if message.has(bits.MAIN_LINE_FAIL):
        return "there is no mains to return to; test later"
    if shows_discharge(message):
        return "the battery is discharging already; test later"
    return None


# The bypass.


def _bypass_shows_mains(message: Message) -> bool:
    nominal = message.byte(offsets.NOMINAL_VOLTAGE) or USUAL_NOMINAL_VOLTS
    return all(_is_healthy_voltage(100 * volts / nominal) for volts in message.bypass_voltages)


def _bypass_line_is_good(message: Message) -> bool:
    return _bypass_shows_mains(message) and not message.has_any(_BYPASS_LINE_WRONG)


def _can_transfer(message: Message) -> bool:
    return not (
        message.has_any(_BYPASS_SWITCH_STUCK)
        or message.has_option(bits.BYPASS_DISABLED)
        or message.has_option(bits.BYPASS_LOCKED_FOR_TEST)
    )


def _has_parallel_cable_fault(message: Message) -> bool:
    """A broken cable raises the same alarms as SWMB. Only SWMB_CLOSED is the switch for certain."""
    return message.has(bits.PARALLEL_CABLE_FAULT_OR_SWMB) and not message.has(bits.SWMB_CLOSED)


def _shows_swmb_alarm(message: Message) -> bool:
    return message.has(bits.MANUAL_BYPASS) and not _has_parallel_cable_fault(message)


def _is_on_manual_bypass(message: Message) -> bool:
    if message.has(bits.SWMB_CLOSED):
        return True
    return _shows_swmb_alarm(message) and not message.model.parallel


def _is_on_static_bypass(message: Message) -> bool:
    if message.has(bits.BYPASS_CONTACTOR_CLOSED):
        return True
    is_sent_there = _shows_swmb_alarm(message) or message.has_any(_SENT_TO_BYPASS)
    return is_sent_there and _can_transfer(message)


def is_in_eco(message: Message) -> bool:
    return (
        message.has(bits.BYPASS_CONTACTOR_CLOSED)
        and message.has_option(bits.STANDBY_ON)
        and not message.has_any(_SENT_TO_BYPASS)
        and not message.has_any(_INVERTER_DEAD)
    )


def _is_bypassed_outside_eco(message: Message) -> bool:
    return message.has(bits.BYPASS_CONTACTOR_CLOSED) and not is_in_eco(message)


def shows_bypass(message: Message) -> bool:
    return _is_bypassed_outside_eco(message) or shows_remote_bypass(message)


def shows_remote_bypass(message: Message) -> bool:
    return message.has(bits.REMOTE_BYPASS_COMMAND)


def obstacle_to_bypass(message: Message) -> str | None:
    if not _bypass_line_is_good(message):
        return "the bypass line is bad, so the load would lose its power; mend the line first"
    if not _can_transfer(message):
        return "the bypass is disabled or faulty; see the panel"
    return None


# The output.


def has_output(message: Message) -> bool:
    return any(message.per_output(offsets.OUTPUT_VOLTAGE))


def _feeds_nothing(message: Message) -> bool:
    if message.has_any(_OUTPUT_SWITCH_OPEN):
        return True
    if has_output(message):
        return False
    # An output of 0 V is believed only with a second sign.
    loads = message.per_output(offsets.OUTPUT_CURRENT_PERCENT)
    return message.has_any(_ORDERED_OFF) or not any(loads)


def shows_cut_at_panel(message: Message) -> bool:
    return message.has(bits.SYSTEM_OFF_COMMAND)
