"""What a Sentry's bits say about the load. A bit is written (byte, bit)."""

from nutbridge.protocols.reading import Facts, raised
from nutbridge.protocols.sentry.frames import Message

Bits = tuple[tuple[int, int], ...]

# No bit marks the daily test, which takes 6 s. A longer drain on healthy mains is a fault.
LONGEST_TEST = 10
_FULL_ENOUGH = 95  # above this the current is only the float charge
_MAINS_LOST, _BYPASS_CONTACTOR_CLOSED, _STANDBY_ON = (31, 3), (24, 2), (82, 0)
_RECTIFIER_DEAD: Bits = ((32, 5), (27, 4))
_RECTIFIER_STRAINED: Bits = ((31, 5), (31, 7), (33, 1), (26, 1), (27, 0))
_INPUT_WRONG: Bits = (_MAINS_LOST, (26, 3), *((25, bit) for bit in range(6)))
_INVERTER_DEAD: Bits = ((32, 3), (33, 3), (34, 6))
_SENT_TO_BYPASS: Bits = ((32, 0), (32, 1), (33, 4), (33, 5), (33, 6))
_BYPASS_LINE_WRONG: Bits = ((31, 2), (34, 1), *((23, bit) for bit in range(2, 7)))
_BYPASS_SWITCH_STUCK: Bits = ((32, 6), (23, 1), (24, 3), (24, 4), (24, 5))
_BYPASS_DISABLED: Bits = ((81, 4), (82, 1))
_OFF_AT_PANEL, _REMOTE_BYPASS = (34, 3), (33, 6)
_ORDERED_OFF: Bits = (_OFF_AT_PANEL, (34, 4), (34, 7), (19, 6))
_OUTPUT_SWITCH_OPEN: Bits = ((34, 2), (22, 1))


def _any(message: Message, bits: Bits) -> bool:
    return any(message.bit(*each) for each in bits)


def _option(message: Message, bits: Bits) -> bool:
    return message.has_options and _any(message, bits)


def _bypass_shows_mains(message: Message) -> bool:
    nominal = message.raw[73] or 230
    return all(0.8 <= message.word(51 + 2 * n) / nominal <= 1.2 for n in message.outputs)


def _bypass_line_is_good(message: Message) -> bool:
    return _bypass_shows_mains(message) and not _any(message, _BYPASS_LINE_WRONG)


def _can_transfer(message: Message) -> bool:
    return not (_any(message, _BYPASS_SWITCH_STUCK) or _option(message, _BYPASS_DISABLED))


def obstacle_to_bypass(message: Message) -> str | None:
    if not _bypass_line_is_good(message):
        return "the bypass line is bad, so the load would lose its power; mend the line first"
    return None if _can_transfer(message) else "the bypass is disabled or faulty; see the panel"


def obstacle_to_test(message: Message) -> str | None:
    if _option(message, ((81, 1),)):
        return "battery tests are disabled on this unit; enable them on its panel"
    if message.bit(*_MAINS_LOST):
        return "there is no mains to return to; test later"
    return "the battery is discharging already; test later" if shows_discharge(message) else None


def shows_discharge(message: Message) -> bool:
    return message.raw[47] == 1


def shows_bypass(message: Message) -> bool:
    is_closed = message.bit(*_BYPASS_CONTACTOR_CLOSED) and not is_in_eco(message)
    return is_closed or shows_remote_bypass(message)


def shows_remote_bypass(message: Message) -> bool:
    return message.bit(*_REMOTE_BYPASS)


def shows_cut_at_panel(message: Message) -> bool:
    return message.bit(*_OFF_AT_PANEL)


def has_output(message: Message) -> bool:
    return any(message.raw[59 + n] for n in message.outputs)


def is_draining(message: Message) -> bool:
    has_cause = _any(message, _RECTIFIER_DEAD + _RECTIFIER_STRAINED)
    return shows_discharge(message) and (message.word(45) > 0 or has_cause)  # it rounds to amperes


def is_in_eco(message: Message) -> bool:
    chosen = _option(message, (_STANDBY_ON,)) and message.bit(*_BYPASS_CONTACTOR_CLOSED)
    return chosen and not _any(message, _SENT_TO_BYPASS + _INVERTER_DEAD)


def flags(message: Message, draining_for: float) -> frozenset[str]:
    raw, parallel, outputs = message.raw, message.model.parallel, message.outputs
    # 31.1 and 27.2 also stand for a broken parallel cable. Only 23.7 is the switch for certain.
    cable_fault = message.bit(27, 2) and not message.bit(23, 7)
    swmb = message.bit(31, 1) and not cable_fault
    manual = message.bit(23, 7) or (swmb and not parallel)
    contactor = message.bit(*_BYPASS_CONTACTOR_CLOSED)
    no_output = _any(message, _OUTPUT_SWITCH_OPEN) or (
        not has_output(message)
        and (_any(message, _ORDERED_OFF) or not any(raw[62 + n] for n in outputs))
    )
    isolated = parallel and no_output and not manual

    draining, dead = is_draining(message), _any(message, _RECTIFIER_DEAD)
    healthy = not _any(message, _INPUT_WRONG) and all(80 <= each <= 120 for each in raw[35:38])
    unexplained = draining and healthy and not dead and not _any(message, _RECTIFIER_STRAINED)
    testing = unexplained and draining_for <= LONGEST_TEST
    facts = Facts(
        mains_failed=message.bit(*_MAINS_LOST),
        input_healthy=healthy,
        manual_bypass=manual,
        static_bypass=contactor
        or (_can_transfer(message) and (swmb or _any(message, _SENT_TO_BYPASS))),
        bypass_healthy=_bypass_shows_mains(message) if isolated else _bypass_line_is_good(message),
        isolated=isolated,
        testing=testing,
        helping=draining,
        test_ruled_out=not testing,
        # A fitter switches a unit off at its panel once the load has another way to its power.
        cut_spares_load=(manual or parallel)
        and shows_cut_at_panel(message)
        and not message.shutdown_pending,
    )
    derived = raised(
        on_battery=draining and not testing and (dead or not any(raw[38:41])),
        unexplained_drain=unexplained and not testing,
        discharging=draining,
        charging=raw[47] != 1
        and message.word(45)
        and raw[8] < _FULL_ENOUGH
        and not facts.mains_failed,
        bypass=contactor and not is_in_eco(message),
        overloaded=_any(message, ((33, 4), (21, 6))),
        parallel_cable_fault=cable_fault,
        load_off=no_output and not manual and not parallel,  # or else others may feed the load
    )
    bits = {f"byte{byte}_bit{bit}" for byte, bit in message.set_bits}
    return facts.flags() | derived | (bits - {"byte31_bit1"} if cable_fault else bits)
