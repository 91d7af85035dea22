"""What Hipulse's fields stand for."""

from nutbridge import moved
from nutbridge.protocols.hipulse import frames, items
from nutbridge.protocols.hipulse.frames import Maker, Request
from nutbridge.protocols.hipulse.items import BCB, LBS
from nutbridge.protocols.reading import Value, mean, total

Codes = dict[int, int | None]  # by item number; None where the unit does not monitor the item


def _phases(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}_{phase}" for name in names for phase in (1, 2, 3))


ANALOG_FIELDS = {
    Request.ANALOG: (
        *_phases("input_voltage", "output_voltage", "output_current"),
        "battery_voltage",
        "output_frequency",
    ),
    Request.INPUT: (
        *_phases("input_voltage", "input_current"),
        "input_frequency",
        "input_power_factor",
        *_phases("bypass_voltage"),
        "bypass_frequency",
        "battery_amps",
    ),
    Request.OUTPUT: _phases("power_factor", "crest_factor", "kw", "kva", "load"),
    Request.SYSTEM: (
        *_phases("kvar", "system_kw", "system_kva", "system_kvar"),
        "runtime_minutes",
        "battery_temperature",
        "ambient_temperature",
        "battery_ageing",
    ),
}
_AVERAGED = {
    name: _phases(name) for name in ("input_voltage", "output_voltage", "bypass_voltage", "load")
}
_SUMMED = {name: _phases(name) for name in ("kw", "kva")}

_BREAKER = ("open", "closed")
# Item of 43H: its name, and the states that E0H, E1H and so on stand for.
_SWITCHES = {
    3: ("self_test", ("running", "idle")),
    4: ("charge_mode", ("float", "boost", "none")),
    5: ("power_state", ("off", "on")),
    6: ("source", ("mains", "battery", "joint", "none")),
    7: ("generator", ("connected", "disconnected")),
    8: ("input_breaker", _BREAKER),
    9: ("maintenance_breaker", _BREAKER),
    10: ("bypass_breaker", _BREAKER),
    11: ("output_breaker", _BREAKER),
    12: ("system_supply", ("mains", "battery", "bypass", "none")),
    13: ("rotary_switch", ("off", "test", "normal", "bypass", "maintenance", "step test")),
    14: ("filter", ("disconnected", "connected")),
    15: ("sleep", ("awake", "asleep")),
    16: ("rectifier_mode", ("PFC inactive", "PFC active")),
    17: ("eco", ("off", "on")),
}
_SUPPLIES: dict[int | None, str] = {
    frames.INVERTER_SUPPLIES: "inverter",
    frames.BYPASS_SUPPLIES: "bypass",
    frames.NOTHING_SUPPLIES: "none",
}
_BCB_STATES: dict[int | None, str] = {
    items.BCB_NOT_FITTED: "not fitted",
    items.BCB_CLOSED: "closed",
    items.BCB_OPEN: "open",
}
_LBS_STATES: dict[int | None, str] = {
    items.LBS_INACTIVE: "inactive",
    items.LBS_ACTIVE: "active",
    items.LBS_FAULT: "fault",
}


def name_switches(codes: Codes) -> dict[str, Value]:
    states: dict[str, Value] = {"supply": _SUPPLIES.get(codes.get(frames.SUPPLY_ITEM))}
    for item, (name, words) in _SWITCHES.items():
        code = codes.get(item)
        if code is not None and 0 <= code - frames.FIRST_STATE < len(words):
            states[name] = words[code - frames.FIRST_STATE]
    return states


def is_discharging(states: dict[str, Value]) -> bool:
    """In joint supply, the battery and the rectifier feed the inverter together."""
    return states.get("source") in ("battery", "joint")


def identity(maker: Maker) -> dict[str, Value]:
    values: dict[str, Value] = dict(maker._asdict())
    if rating := frames.parse_name(maker.name):
        values |= {"name": rating.name, "rated_kva": rating.kva, "pulses": rating.pulses}
    values["model"] = f"{maker.model} {values['name']}".strip()
    return values


def add_derived(values: dict[str, Value]) -> None:
    values["phases"] = 3
    for name, phases in _AVERAGED.items():
        values[name] = mean([values.get(phase) for phase in phases])
    for name, phases in _SUMMED.items():
        values[name] = total(values.get(phase) for phase in phases)
    discharging = is_discharging(values)
    amps = values.pop("battery_amps", None)
    if isinstance(amps, float):  # the vendor does not say what its sign means
        values["battery_current"] = -abs(amps) if discharging else abs(amps)
    values["charger"] = "discharging" if discharging else values.get("charge_mode")
    values["mode"] = "eco" if values.get("eco") == "on" else None
    if not discharging and not values.get("runtime_minutes"):
        values["runtime_minutes"] = None


def breaker_and_sync(alarms: Codes) -> dict[str, Value]:
    """The two items of 44H that are states more than alarms."""
    return {
        "battery_breaker": _BCB_STATES.get(alarms.get(BCB)),
        "lbs": _LBS_STATES.get(alarms.get(LBS)),
    }


__getattr__ = moved.forwarder(__name__)
