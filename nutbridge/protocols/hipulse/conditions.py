"""What a Hipulse's states and alarms say about the load. Alarms go by their item numbers."""

from nutbridge.protocols.hipulse.meaning import BCB, LBS, Codes
from nutbridge.protocols.reading import Facts, Value, raised

_RECTIFIER_LOCKED, _BATTERY_VOLTAGE, _SYSTEM_PREWARNING, _BATTERY_LIFE = 3, 6, 50, 53
_MANY_VALUED = (_BATTERY_VOLTAGE, LBS, _BATTERY_LIFE, BCB)
_MAINS_LOST = (2, 9, 12)
_MAINS_UNFIT = (*_MAINS_LOST, _RECTIFIER_LOCKED, 10, 11)
_BYPASS_UNFIT = (5, 34)
_FORCED_TO_BYPASS = (4, 23, 25, 30, 33, 35, 38, 39, 48, 49)
_NO_BATTERY = {(_BATTERY_VOLTAGE, 0xF0), (_BATTERY_VOLTAGE, 0xE2), (56, 0xF0), (BCB, 0xF1)}
_INPUT_VOLTS = (300, 480)  # between lines, for the 380 to 415 V that this model takes


def differs_from_its_system(states: dict[str, Value]) -> bool:
    """Whether it matters now if the module is one of several."""
    alone = (
        states.get("source") in ("battery", "joint") and states.get("system_supply") != "battery"
    )
    return alone or states.get("supply") == "none" or states.get("output_breaker") == "open"


def _input_is_healthy(states: dict[str, Value], alarms: Codes) -> bool:
    if states.get("input_breaker") == "open" or any(map(alarms.get, _MAINS_UNFIT)):
        return False
    if isinstance(volts := states.get("input_voltage"), float):
        return _INPUT_VOLTS[0] <= volts <= _INPUT_VOLTS[1]
    return bool(alarms)


def flags(states: dict[str, Value], alarms: Codes, parallel: bool) -> frozenset[str]:
    source, system = states.get("source"), states.get("system_supply")
    asleep, switched_out = states.get("sleep") == "asleep", states.get("output_breaker") == "open"
    draining = source in ("battery", "joint")
    mains_lost = any(map(alarms.get, _MAINS_LOST))

    feed = states.get("supply")
    if switched_out or asleep:
        feed = "none"
    elif feed != "bypass" and feed != "none" and source == "battery":
        feed = "battery"
    # The load is the system's. A module that feeds nothing says nothing about it.
    by_system = system not in (None, "none") and (parallel or feed == "none")
    if by_system:
        feed = system
    manual = states.get("maintenance_breaker") == "closed"
    unfed = feed == "none" and not manual
    isolated = unfed and parallel and not asleep and (switched_out or system is None)
    eco = (
        states.get("eco") == "on"
        and states.get("power_state") != "off"
        and not any(map(alarms.get, _FORCED_TO_BYPASS))
    )
    facts = Facts(
        mains_failed=mains_lost and (draining or feed != "inverter" or manual),
        input_healthy=_input_is_healthy(states, alarms),
        manual_bypass=manual,
        static_bypass=feed == "bypass",
        bypass_healthy=not any(map(alarms.get, _BYPASS_UNFIT)) and bool(alarms or not draining),
        isolated=isolated,
        testing=states.get("self_test") == "running",
        # While its system is on mains, the other modules make up for one that runs down.
        helping=draining
        and (not by_system or (source == "joint" and bool(alarms.get(_SYSTEM_PREWARNING)))),
        low_unknown=not alarms,
        no_battery=not draining and not _NO_BATTERY.isdisjoint(alarms.items()),
    )
    derived = raised(
        on_battery=feed == "battery"
        or (unfed and not asleep and (source == "battery" or mains_lost)),
        input_open=feed == "battery" and states.get("input_breaker") == "open",
        discharging=draining,
        charging=states.get("charge_mode") == "boost" and not draining,
        bypass=manual or (feed == "bypass" and not eco),
        load_off=unfed and not asleep and not isolated,
    )
    return facts.flags().union(
        derived,
        (
            f"alarm{item}_{code:02X}" if item in _MANY_VALUED else f"alarm{item}"
            for item, code in alarms.items()
            if code
        ),
    )
