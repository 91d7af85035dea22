"""What the bytes of a Sentry message stand for."""

from nutbridge.protocols.options import DeviceOptions
from nutbridge.protocols.reading import Reading, Value, mean, total
from nutbridge.protocols.sentry import conditions
from nutbridge.protocols.sentry.frames import Message

_TIMER_MINUTES = 12  # 120 stands for 24 hours
_OPTION_BITS = {
    (81, 0): "key command shown",
    (81, 1): "battery test disabled",
    (81, 2): "output voltage alarm delayed",
    (81, 3): "thyristor fault trips SWBY",
    (81, 4): "bypass disabled",
    (81, 5): "off timer",
    (81, 6): "auto-off",
    (82, 0): "standby-on",
    (82, 1): "bypass locked for a test",
    (82, 2): "standby-off",
    (82, 3): "loop-back test",
    (82, 4): "shared battery",
}


def to_reading(message: Message, settings: DeviceOptions, draining_for: float = 0) -> Reading:
    values = _identity(message) | _battery(message) | _power(message, settings) | _setup(message)
    flags = conditions.flags(message, draining_for)
    idle = "floating" if message.word(45) else "resting"
    values["charger"] = next((each for each in ("discharging", "charging") if each in flags), idle)
    values["test"] = "running" if "testing" in flags else None
    values["mode"] = "eco" if conditions.is_in_eco(message) else None
    return Reading(values, flags)


def _identity(message: Message) -> dict[str, Value]:
    model, time = message.model, message.time
    return {
        "maker": "Riello",
        "model": f"Sentry {'HPS' if model.hps else 'RPS'} {model.kva} kVA"
        + (" parallel" if model.parallel else ""),
        "rated_kva": model.kva or None,
        "firmware": message.firmware,
        "date": time.date().isoformat() if time else None,
        "time": time.time().isoformat() if time else None,
        "activated": message.activated,
        "menu_code": message.word(9),
        "record": message.record,
        "alarm_code": message.raw[18],
        "system_temperature": message.raw[48],
        "rectifier_temperature": message.raw[49],
        "inverter_temperature": message.raw[50],
        "inverter_hours": message.word(83),
        "battery_hours": message.word(85),
        "outages": message.word(87),
        "full_discharges": message.word(89),
    }


def _battery(message: Message) -> dict[str, Value]:
    minutes, current = message.word(6), message.word(45)
    known = minutes != 0xFFFF and (
        minutes or message.bit(31, 3) or conditions.is_draining(message)
    )  # on mains, 0 is no figure
    return {
        "charge": message.raw[8] if message.raw[8] <= 100 else None,
        "runtime_minutes": minutes if known else None,
        "battery_voltage": message.word(43),
        "battery_current": -current if message.raw[47] == 1 else current / 10,
        "battery_circuit_voltage": message.word(71),
        "battery_capacity": message.word(74) or None,
        "battery_type": message.raw[76] & 0x1F if message.takes_commands else message.raw[76],
        "prealarm_minutes": message.raw[77] or None,
    }


def _power(message: Message, settings: DeviceOptions) -> dict[str, Value]:
    raw, model = message.raw, message.model
    nominal = float(settings.given("input.voltage.nominal") or raw[73] or 230)
    outputs = message.outputs
    doubling = 2 if message.bit(79, 7) else 1
    phase_va = model.kva * 1000 / len(outputs)
    loads = [raw[62 + n] for n in outputs]
    phases: dict[str, list[Value]] = {
        "input_voltage": [raw[35 + n] * nominal / 100 for n in range(3)],
        "input_current_percent": list(raw[38:41]),
        "bypass_voltage": [message.word(51 + 2 * n) for n in outputs],
        "output_voltage": [raw[59 + n] * doubling for n in outputs],
        "load": [*loads],
        "peak_current_percent": [raw[65 + n] * 3 for n in outputs],
        # The load is a share of the rated current, so these two follow from the rating.
        "power": [phase_va * load / 100 if phase_va else None for load in loads],
        "output_current": [
            phase_va / raw[73] * load / 100 if phase_va and raw[73] else None for load in loads
        ],
    }
    values: dict[str, Value] = {
        "input_phases": 3,
        "output_phases": len(outputs),
        "input_nominal": nominal,
        "output_nominal": raw[73] or None,
        "inverter_voltage": raw[70],
        "input_frequency": message.word(41) / 10,
        "bypass_frequency": message.word(57) / 10,
        "output_frequency": message.word(68) / 10,
    }
    for name, each in phases.items():
        values[name] = total(each) if name == "power" else mean(each)
        if len(each) == 3:
            values |= {f"{name}_{n}": value for n, value in enumerate(each, 1)}
    return values


def _setup(message: Message) -> dict[str, Value]:
    raw = message.raw
    echo = message.bit(76 if message.takes_commands else 82, 6 if message.has_options else 0)
    names = [name for bit, name in _OPTION_BITS.items() if message.bit(*bit)]
    return {
        "auto_off_percent": raw[78],
        "bypass_voltage_range": raw[79] & 0x7F,
        "bypass_frequency_range": raw[80],
        "options": f"{message.word(81):04X}",
        "option_names": (", ".join(names) or "none") if message.has_options else None,
        "echo": "on" if echo else "off",
        "timer_off": _time_of_day(raw[95]),
        "timer_on": _time_of_day(raw[98]),
    }


def _time_of_day(steps: int) -> str | None:
    hours, minutes = divmod(steps * _TIMER_MINUTES, 60)
    return f"{hours:02}:{minutes:02}" if steps <= 120 else None
