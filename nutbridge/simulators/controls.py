"""The words by which a person or a script steers a simulation."""

from collections.abc import Callable
from functools import partial

from nutbridge.errors import ConfigError, suggest
from nutbridge.options import decimal
from nutbridge.simulators.faults import KINDS
from nutbridge.simulators.ports import Port, TcpPort
from nutbridge.simulators.power import BYPASSES, Power
from nutbridge.simulators.replay import ReplayUnit
from nutbridge.simulators.sentry import SentryUnit
from nutbridge.simulators.usb.bridges import FAULTS
from nutbridge.simulators.usb.redirection import UsbPort
from nutbridge.simulators.wire import Wire

HELP = f"""\
mains off|on      an outage, and its end
alarm on|off      a fault in the UPS
test on|off       a battery test that goes on past low battery
rectifier off|on  a rectifier fault on healthy mains
generator on|off  in an outage, the input has its voltage at the wrong frequency
brownout on|off   the battery helps the rectifier
bypass {"|".join(BYPASSES)}
bypass-line off|on
isolate on|off    switched out of a parallel system
panel-off         a person orders a Sentry's shutdown at its panel
charge PERCENT    load PERCENT    volts VOLTS
health PERCENT    of the battery; at 10 it fails a quick test
dip on|off        on battery, its voltage dips and then holds low
glitches on|off   its voltage reads low for 2 s, again and again
collapse on|off   it empties in 90 s, whatever the load
warning off|on    the unit dies with no low-battery warning
charger off|on    nothing charges it, and it loses a quarter a day
sag VOLTS         of the mains, for less than a poll
speed FACTOR      of the battery and the timers
fault KIND [RATE] spoil the next reply, or this share of all replies:
                  {", ".join(KINDS)}
silence | rubbish | heal
unplug | plug | swap
reset | half-open the TCP connections
usb {"|".join(FAULTS)}"""

# Each word's attribute of Power and, for a dial, its least and greatest value.
_SWITCHES = {
    "mains": "mains",
    "alarm": "faulty",
    "rectifier": "rectifier",
    "generator": "generator",
    "brownout": "brownout",
    "bypass-line": "bypass_line",
    "isolate": "isolated",
    "dip": "dip",
    "glitches": "glitches",
    "collapse": "collapsing",
    "warning": "warns",
    "charger": "charger",
}
_DIALS = {
    "charge": ("charge", 0, 100),
    "health": ("health", 1, 100),
    "load": ("load", 0, 200),
    "volts": ("mains_volts", 0, 400),
    "sag": ("last_sag", 0, 400),
    "speed": ("speed", 0.01, 1000),
}

_Action = Callable[[], None]
_LONGEST_QUOTE = 80  # characters of a wrong control, in its error


def parse_control(text: str, wire: Wire, port: Port) -> Callable[[], None]:
    """The action that the words ask for. A mistake is raised now, and not when it runs."""
    try:
        return _action(text.lower().split(), wire, port)
    except ValueError as error:
        raise ConfigError(f"'{text[:_LONGEST_QUOTE]}': {error}") from None


def _action(words: list[str], wire: Wire, port: Port) -> _Action:
    one_word_actions = _one_word_actions(wire, port)
    match words:
        case [word] if word in one_word_actions:
            return one_word_actions[word]
        case [word, "on" | "off" as state] if word in _SWITCHES:
            return partial(_set_power, wire, _SWITCHES[word], state == "on")
        case ["test", "on"]:
            return partial(_for_each_power, wire, Power.hold_test)
        case ["test", "off"]:
            return partial(_for_each_power, wire, Power.stop_test)
        case ["usb", fault] if fault in FAULTS and isinstance(port, UsbPort):
            return partial(port.bridge.spoil, fault)
        case ["bypass", kind] if kind in BYPASSES:
            return partial(_set_power, wire, "bypass", kind)
        case [word, number] if word in _DIALS:
            attribute, low, high = _DIALS[word]
            return partial(_set_power, wire, attribute, decimal(low, high)(number))
        case ["fault", kind, *_] if kind not in KINDS:
            raise ValueError(suggest(kind, KINDS))
        case ["fault", kind]:
            return partial(wire.faults.planned.append, kind)
        case ["fault", kind, rate]:
            return partial(wire.faults.rates.update, {kind: decimal(0, 1)(rate)})
    raise ValueError("no such control here; 'nutbridge simulate --help' lists them")


def _one_word_actions(wire: Wire, port: Port) -> dict[str, _Action]:
    """Those that this unit and this port can take."""
    unit = wire.units[0]
    actions: dict[str, _Action] = {
        "silence": partial(setattr, wire.faults, "silent", True),
        "rubbish": partial(setattr, wire.faults, "rubbish", True),
        "heal": wire.faults.clear,
        "unplug": port.unplug,
        "plug": port.plug,
    }
    if not isinstance(unit, ReplayUnit):
        actions["swap"] = unit.swap
    if isinstance(unit, SentryUnit):
        actions["panel-off"] = unit.switch_off_at_panel
    if isinstance(port, TcpPort):
        actions["reset"] = port.reset
        actions["half-open"] = port.go_half_open
    return actions


def _set_power(wire: Wire, attribute: str, value: object) -> None:
    for unit in wire.units:
        setattr(unit.power, attribute, value)


def _for_each_power(wire: Wire, act: Callable[[Power], None]) -> None:
    for unit in wire.units:
        act(unit.power)
