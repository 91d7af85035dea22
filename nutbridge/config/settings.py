"""The options of every stage and protocol, joined. -L and the docs come from here."""

from dataclasses import make_dataclass
from typing import TYPE_CHECKING, Any

from nutbridge.link.options import LinkOptions
from nutbridge.options import AUTO, Option, Options, flag, one_of, value, whole
from nutbridge.protocols import PROTOCOLS, options_class
from nutbridge.protocols.options import DeviceOptions
from nutbridge.state.options import StateOptions

Q1_FAMILY = tuple(name for name, home in PROTOCOLS.items() if home.startswith("megatec."))
_OF_PROTOCOL = {name: options_class(name) for name in PROTOCOLS}
# Protocols that only nutdrv_qx speaks, each with the one of ours that is worth a try.
_ONLY_IN_NUTDRV_QX = {
    **dict.fromkeys(("masterguard", "omron", "gtec", "q2"), "q1"),
    **dict.fromkeys(("innovart31", "innovart33", "innovatae"), "megatec"),
    **dict.fromkeys(("axpert", "voltronic-axpert"), AUTO),
}
# The released order of the constructor's arguments; later options follow.
_ORDER = """
    port protocol baud address shared nolock cablepower pollinterval staleafter offdelay ondelay
    stayoff sdcommands allow_killpower ignorelb ignoresab report_cal runtimecal chargetime idleload
    battery_voltage_reports_one_pack norating novendor shutdown_method delay_in_code6 version gap
    parallel mapping trace tracesize user group debug_min statepath defaults overrides
"""


def _protocol(text: str) -> str:
    name = text.lower().replace("megatec-old", "megatec/old")
    if name in _ONLY_IN_NUTDRV_QX:
        raise ValueError(
            f"nutbridge does not speak {name}; try 'protocol = {_ONLY_IN_NUTDRV_QX[name]}' with "
            "'nutbridge drill', or keep 'driver = nutdrv_qx'"
        )
    return one_of(AUTO, *PROTOCOLS)(name)


def _commands(text: str) -> tuple[str, ...]:
    names = tuple(name.strip().lower() for name in text.split(","))
    if not all(names):
        raise ValueError("give command names joined by commas, without spaces")
    return names


class _DriverOptions(Options):
    protocol: str = value(_protocol, AUTO, f"{', '.join(PROTOCOLS)} or auto", needs_restart=True)
    stayoff: bool = flag("Make -k run shutdown.stayoff")
    sdcommands: tuple[str, ...] = value(
        _commands, (), "Commands for -k, joined by commas; the first success ends the list"
    )
    allow_killpower: bool = flag(
        "Accept driver.killpower with no driver.flag.allow_killpower set first"
    )
    user: str | None = value(str, None, "Account to run as, if not NUT's", needs_restart=True)
    group: str | None = value(str, None, "Group of the socket, if not NUT's", needs_restart=True)
    debug_min: int = value(whole(0, 99), 0, "Least debug level: 1 logs flags, 2 every byte")


# Two bases of Settings are built at run time, so the type checker gets stand-ins for them.
if TYPE_CHECKING:
    _ProtocolOptions = DeviceOptions
    _ArgumentOrder = Options
else:
    # Deepest first, since one protocol's options may extend another's.
    _distinct = dict.fromkeys(_OF_PROTOCOL.values())
    _groups = sorted(_distinct, key=lambda group: len(group.__mro__), reverse=True)
    _ProtocolOptions = type("_ProtocolOptions", tuple(_groups), {})
    _fields = [(name, Any, None) for name in _ORDER.split()]
    _ArgumentOrder = make_dataclass("_ArgumentOrder", _fields, frozen=True, eq=False, repr=False)


# A dataclass takes the order of its arguments from its last base first.
class Settings(_DriverOptions, LinkOptions, StateOptions, _ProtocolOptions, _ArgumentOrder):
    """The value of every option for one UPS. It is never changed once made."""

    named: frozenset[str] = frozenset()  # the options that the user wrote
    redundant: bool = flag("Tell doctor that other UPSes can carry this host without this one")

    @property
    def sets_pollinterval(self) -> bool:
        return "pollinterval" in self.named or self.pollinterval != DeviceOptions.pollinterval


def _with_protocols(key: str, option: Option) -> Option:
    fitting = [
        name for name, own in _OF_PROTOCOL.items() if key in (*own.also_takes, *_own_keys(own))
    ]
    return option._replace(protocols=tuple(fitting))


def _own_keys(group: type[DeviceOptions]) -> set[str]:
    return group.declared().keys() - DeviceOptions.declared().keys()


OPTIONS = {key: _with_protocols(key, option) for key, option in Settings.declared().items()}
