"""What a Hipulse's states (43H) and alarms (44H) say about the load."""

from typing import NamedTuple

from nutbridge.protocols.hipulse import items
from nutbridge.protocols.hipulse.meaning import Codes, is_discharging
from nutbridge.protocols.reading import Facts, Value, raised

_States = dict[str, Value]

_MANY_VALUED = (items.BATTERY_VOLTAGE, items.LBS, items.BATTERY_LIFE, items.BCB)
_MAINS_LOST = (
    items.MAINS_VOLTAGE_ABNORMAL,
    items.MAINS_FREQUENCY_ABNORMAL,
    items.MAINS_PHASE_MISSING,
)
_MAINS_UNFIT = (
    *_MAINS_LOST,
    items.RECTIFIER_LOCKED,
    items.MAINS_FUSE_BLOWN,
    items.MAINS_PHASES_REVERSED,
)
_BYPASS_UNFIT = (items.BYPASS_OUT_OF_RANGE, items.BYPASS_PHASES_REVERSED)
_FORCED_TO_BYPASS = (
    items.INVERTER_VOLTAGE_ABNORMAL,
    items.INVERTER_OVERTEMPERATURE,
    items.INVERTER_THYRISTOR_FAULT,
    items.OVERLOAD_TIMEOUT,
    items.INVERTER_OVERCURRENT,
    items.LOAD_SURGE_TRANSFER,
    items.DC_BUS_SHUTDOWN,
    items.NEIGHBOUR_ASKS_FOR_BYPASS,
    items.INVERTER_DRIVE_CABLE_FAULT,
    items.INVERTER_COMMUNICATION_FAULT,
)
# These are between lines, for the 380 to 415 V that this model takes.
_LOWEST_INPUT_VOLTS, _HIGHEST_INPUT_VOLTS = 300, 480


class _Load(NamedTuple):
    """How the load is fed, as far as one module can tell."""

    feed: Value  # one of the words of the state "supply" or "system_supply", or "battery"
    follows_system: bool  # the feed is the parallel system's, and not this module's own
    is_on_manual_bypass: bool
    is_unfed: bool  # a sleeping module does not count, since it leaves the load to the others
    is_isolated: bool  # unfed by this module, but others may feed it


def flags(states: _States, alarms: Codes, parallel: bool) -> frozenset[str]:
    load = _load(states, parallel)
    discharging = is_discharging(states)
    is_in_outage = states.get("source") == "battery" or _any_raised(alarms, _MAINS_LOST)
    derived = raised(
        on_battery=load.feed == "battery" or (load.is_unfed and is_in_outage),
        input_open=load.feed == "battery" and states.get("input_breaker") == "open",
        discharging=discharging,
        charging=states.get("charge_mode") == "boost" and not discharging,
        bypass=load.is_on_manual_bypass or (load.feed == "bypass" and not _is_eco(states, alarms)),
        load_off=load.is_unfed and not load.is_isolated,
    )
    return _facts(states, alarms, load).flags() | derived | _flags_of_alarms(alarms)


def differs_from_its_system(states: _States) -> bool:
    """Whether it matters now if the module is one of several."""
    discharges_alone = is_discharging(states) and states.get("system_supply") != "battery"
    return discharges_alone or states.get("supply") == "none" or _is_switched_out(states)


def _load(states: _States, parallel: bool) -> _Load:
    own_feed, system_feed = _feed_of_module(states), states.get("system_supply")
    # The load is the system's. A module that feeds nothing says nothing about it.
    follows_system = system_feed not in (None, "none") and (parallel or own_feed == "none")
    feed = system_feed if follows_system else own_feed
    manual_bypass = states.get("maintenance_breaker") == "closed"
    unfed = feed == "none" and not manual_bypass and not _is_asleep(states)
    others_may_feed = parallel and (_is_switched_out(states) or system_feed is None)
    return _Load(feed, follows_system, manual_bypass, unfed, is_isolated=unfed and others_may_feed)


def _feed_of_module(states: _States) -> Value:
    if _is_switched_out(states) or _is_asleep(states):
        return "none"
    supply = states.get("supply")
    if supply not in ("bypass", "none") and states.get("source") == "battery":
        return "battery"
    return supply


def _is_switched_out(states: _States) -> bool:
    return states.get("output_breaker") == "open"


def _is_asleep(states: _States) -> bool:
    return states.get("sleep") == "asleep"


def _facts(states: _States, alarms: Codes, load: _Load) -> Facts:
    discharging = is_discharging(states)
    # A parallel system has the word "mains" for it.
    is_on_inverter = _feed_of_module(states) == "inverter" and load.feed in ("inverter", "mains")
    fed_by_rectifier = is_on_inverter and not discharging and not load.is_on_manual_bypass
    return Facts(
        mains_failed=_any_raised(alarms, _MAINS_LOST) and not fed_by_rectifier,
        input_healthy=_input_is_healthy(states, alarms),
        manual_bypass=load.is_on_manual_bypass,
        static_bypass=load.feed == "bypass",
        bypass_healthy=_bypass_is_healthy(states, alarms),
        isolated=load.is_isolated,
        testing=states.get("self_test") == "running",
        helping=_load_depends_on_battery(states, alarms, load),
        low_unknown=_frame_is_missing(alarms),
        no_battery=not discharging and _battery_is_cut_off(alarms),
    )


def _frame_is_missing(alarms: Codes) -> bool:
    """The 44H frame lists every item, raised or not."""
    return not alarms


def _any_raised(alarms: Codes, among: tuple[int, ...]) -> bool:
    return any(alarms.get(item) for item in among)


def _input_is_healthy(states: _States, alarms: Codes) -> bool:
    if states.get("input_breaker") == "open" or _any_raised(alarms, _MAINS_UNFIT):
        return False
    volts = states.get("input_voltage")
    if isinstance(volts, float):
        return _LOWEST_INPUT_VOLTS <= volts <= _HIGHEST_INPUT_VOLTS
    return not _frame_is_missing(alarms)  # with neither, nothing vouches for the input


def _bypass_is_healthy(states: _States, alarms: Codes) -> bool:
    if _frame_is_missing(alarms):
        return not is_discharging(states)
    return not _any_raised(alarms, _BYPASS_UNFIT)


def _load_depends_on_battery(states: _States, alarms: Codes, load: _Load) -> bool:
    if not load.follows_system:
        return is_discharging(states)
    # While its system is on mains, the other modules make up for one that runs down.
    return states.get("source") == "joint" and bool(alarms.get(items.SYSTEM_BATTERY_PREWARNING))


def _battery_is_cut_off(alarms: Codes) -> bool:
    return (
        alarms.get(items.BATTERY_VOLTAGE) in (items.BATTERY_ABSENT, items.BATTERY_REVERSED)
        or alarms.get(items.BATTERY_FUSE) == items.FUSE_BLOWN
        or alarms.get(items.BCB) == items.BCB_OPEN
    )


def _is_eco(states: _States, alarms: Codes) -> bool:
    """Whether a load on the bypass is there to save energy, and not because of a fault."""
    return (
        states.get("eco") == "on"
        and states.get("power_state") != "off"
        and not _any_raised(alarms, _FORCED_TO_BYPASS)
    )


def _flags_of_alarms(alarms: Codes) -> set[str]:
    return {alarm_flag(item, code) for item, code in alarms.items() if code}


def alarm_flag(item: int, code: int) -> str:
    """The name that the mapping gives to a raised item."""
    return f"alarm{item}_{code:02X}" if item in _MANY_VALUED else f"alarm{item}"
