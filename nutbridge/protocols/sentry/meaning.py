"""What the bytes of a Sentry message stand for."""

from collections.abc import Sequence

from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading, Value, mean, total
from nutbridge.protocols.sentry import bits, conditions, offsets
from nutbridge.protocols.sentry.frames import Message, Model

_RUNTIME_UNKNOWN = 0xFFFF
_BATTERY_TYPE_MASK = 0x1F  # firmware that takes commands keeps other settings in the upper bits
_VOLTAGE_RANGE_MASK = 0x7F  # the top bit is OUTPUT_VOLTAGE_HALVED
_PERCENT_PER_PEAK_STEP = 3
_TIMER_STEPS_PER_DAY, _MINUTES_PER_TIMER_STEP = 120, 12
_OPTION_NAMES = {
    bits.KEY_COMMAND_SHOWN: "key command shown",
    bits.BATTERY_TEST_DISABLED: "battery test disabled",
    bits.OUTPUT_ALARM_DELAYED: "output voltage alarm delayed",
    bits.SCR_FAULT_TRIPS_SWBY: "thyristor fault trips SWBY",
    bits.BYPASS_DISABLED: "bypass disabled",
    bits.OFF_TIMER: "off timer",
    bits.AUTO_OFF: "auto-off",
    bits.STANDBY_ON: "standby-on",
    bits.BYPASS_LOCKED_FOR_TEST: "bypass locked for a test",
    bits.STANDBY_OFF: "standby-off",
    bits.LOOP_BACK_TEST: "loop-back test",
    bits.SHARED_BATTERY: "shared battery",
}


def to_reading(message: Message, settings: DeviceOptions, draining_for: float = 0) -> Reading:
    values = (
        _identity(message)
        | _diagnostics(message)
        | _battery(message)
        | _power(message, settings)
        | _setup(message)
    )
    flags = conditions.flags(message, draining_for)
    values["charger"] = _charger(message, flags)
    values["test"] = "running" if "testing" in flags else None
    values["mode"] = "eco" if conditions.is_in_eco(message) else None
    return Reading(values, flags)


def _identity(message: Message) -> dict[str, Value]:
    model, time = message.model, message.time
    return {
        "maker": "Riello",
        "model": _model_name(model),
        "rated_kva": model.kva or None,
        "firmware": message.firmware,
        "date": time.date().isoformat() if time else None,
        "time": time.time().isoformat() if time else None,
        "activated": message.activated,
    }


def _model_name(model: Model) -> str:
    series = "HPS" if model.hps else "RPS"
    name = f"Sentry {series} {model.kva} kVA"
    return f"{name} parallel" if model.parallel else name


def _diagnostics(message: Message) -> dict[str, Value]:
    return {
        "menu_code": message.word(offsets.PANEL_MENU_CODE),
        "record": message.record,
        "alarm_code": message.byte(offsets.ALARM_CODE),
        "system_temperature": message.byte(offsets.SYSTEM_TEMPERATURE),
        "rectifier_temperature": message.byte(offsets.RECTIFIER_TEMPERATURE),
        "inverter_temperature": message.byte(offsets.INVERTER_TEMPERATURE),
        "inverter_hours": message.word(offsets.INVERTER_HOURS),
        "battery_hours": message.word(offsets.BATTERY_HOURS),
        "outages": message.word(offsets.BLACKOUTS),
        "full_discharges": message.word(offsets.FULL_DISCHARGES),
    }


def _battery(message: Message) -> dict[str, Value]:
    charge = message.byte(offsets.CHARGE_PERCENT)
    battery_type = message.byte(offsets.BATTERY_TYPE)
    if message.takes_commands:
        battery_type &= _BATTERY_TYPE_MASK
    return {
        "charge": charge if charge <= 100 else None,
        "runtime_minutes": _runtime_minutes(message),
        "battery_voltage": message.word(offsets.BATTERY_VOLTAGE),
        "battery_current": _battery_amperes(message),
        "battery_circuit_voltage": message.word(offsets.BATTERY_CIRCUIT_VOLTAGE),
        "battery_capacity": message.word(offsets.BATTERY_CAPACITY) or None,
        "battery_type": battery_type,
        "prealarm_minutes": message.byte(offsets.PREALARM_MINUTES) or None,
    }


def _runtime_minutes(message: Message) -> int | None:
    minutes = message.word(offsets.AUTONOMY_MINUTES)
    if minutes == _RUNTIME_UNKNOWN:
        return None
    is_on_mains = not (message.has(bits.MAIN_LINE_FAIL) or conditions.is_draining(message))
    if minutes == 0 and is_on_mains:  # the vendor promises a figure only on battery
        return None
    return minutes


def _battery_amperes(message: Message) -> float:
    current = message.word(offsets.BATTERY_CURRENT)
    if conditions.shows_discharge(message):
        return -current
    return current / 10  # a charging current comes in tenths


def _charger(message: Message, flags: frozenset[str]) -> str:
    if "discharging" in flags:
        return "discharging"
    if "charging" in flags:
        return "charging"
    return "floating" if message.word(offsets.BATTERY_CURRENT) else "resting"


def _power(message: Message, settings: DeviceOptions) -> dict[str, Value]:
    output_nominal = message.byte(offsets.NOMINAL_VOLTAGE)
    input_nominal = float(
        settings.given("input.voltage.nominal") or output_nominal or conditions.USUAL_NOMINAL_VOLTS
    )
    values: dict[str, Value] = {
        "input_phases": 3,
        "output_phases": len(message.outputs),
        "input_nominal": input_nominal,
        "output_nominal": output_nominal or None,
        "inverter_voltage": message.byte(offsets.INVERTER_VOLTAGE),
        "input_frequency": _hertz(message, offsets.INPUT_FREQUENCY),
        "bypass_frequency": _hertz(message, offsets.BYPASS_FREQUENCY),
        "output_frequency": _hertz(message, offsets.OUTPUT_FREQUENCY),
    }
    by_phase = _measured_phases(message, input_nominal) | _phases_from_rating(message)
    for name, phases in by_phase.items():
        values[name] = total(phases) if name == "power" else mean(phases)
        if len(phases) > 1:
            values |= {f"{name}_{number}": value for number, value in enumerate(phases, 1)}
    return values


def _hertz(message: Message, offset: int) -> float:
    return message.word(offset) / 10


def _measured_phases(message: Message, input_nominal: float) -> dict[str, Sequence[Value]]:
    input_percents = message.per_input(offsets.INPUT_VOLTAGE_PERCENT)
    output_volts = message.per_output(offsets.OUTPUT_VOLTAGE)
    if message.has(bits.OUTPUT_VOLTAGE_HALVED):
        output_volts = [2 * volts for volts in output_volts]
    peak_steps = message.per_output(offsets.PEAK_CURRENT)
    return {
        "input_voltage": [percent * input_nominal / 100 for percent in input_percents],
        "input_current_percent": message.per_input(offsets.INPUT_CURRENT_PERCENT),
        "bypass_voltage": message.bypass_voltages,
        "output_voltage": output_volts,
        "load": message.per_output(offsets.OUTPUT_CURRENT_PERCENT),
        "peak_current_percent": [steps * _PERCENT_PER_PEAK_STEP for steps in peak_steps],
    }


def _phases_from_rating(message: Message) -> dict[str, Sequence[Value]]:
    """The load is a share of the rated current, so the power and the current follow from it."""
    loads = message.per_output(offsets.OUTPUT_CURRENT_PERCENT)
    rated_va = message.model.kva * 1000 / len(loads)
    nominal_volts = message.byte(offsets.NOMINAL_VOLTAGE)
    rated_amperes = rated_va / nominal_volts if nominal_volts else 0
    return {
        "power": [_share_of(rated_va, load) for load in loads],
        "output_current": [_share_of(rated_amperes, load) for load in loads],
    }


def _share_of(rating: float, percent: int) -> float | None:
    """A rating of 0 is one that the unit does not give."""
    return rating * percent / 100 if rating else None


def _setup(message: Message) -> dict[str, Value]:
    return {
        "auto_off_percent": message.byte(offsets.AUTO_OFF_PERCENT),
        "bypass_voltage_range": message.byte(offsets.BYPASS_VOLTAGE_RANGE) & _VOLTAGE_RANGE_MASK,
        "bypass_frequency_range": message.byte(offsets.BYPASS_FREQUENCY_RANGE),
        "options": f"{message.word(offsets.OPTIONS):04X}",
        "option_names": _option_names(message),
        "echo": "on" if _echo_is_on(message) else "off",
        "timer_off": _time_of_day(message.byte(offsets.TIMER_OFF)),
        "timer_on": _time_of_day(message.byte(offsets.TIMER_ON)),
    }


def _option_names(message: Message) -> str | None:
    if not message.has_options:
        return None
    names = [name for bit, name in _OPTION_NAMES.items() if message.has(bit)]
    return ", ".join(names) or "none"


def _echo_is_on(message: Message) -> bool:
    if message.takes_commands:
        return message.has(bits.ECHO_SINCE_10154)
    if message.has_options:
        return message.has(bits.ECHO_BEFORE_10154)
    return message.has(bits.ECHO_IN_EARLIER_REVISION)


def _time_of_day(steps: int) -> str | None:
    if steps > _TIMER_STEPS_PER_DAY:
        return None
    hours, minutes = divmod(steps * _MINUTES_PER_TIMER_STEP, 60)
    return f"{hours:02}:{minutes:02}"
