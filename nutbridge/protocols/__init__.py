"""The registry of protocols. A device is imported when first asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from nutbridge.protocols.device import Device
    from nutbridge.protocols.options import DeviceOptions


class _Entry(NamedTuple):
    home: str  # package.module:class
    probed: bool = True  # detection sends its probe
    refines: str = ""  # it is asked whether it recognises a unit that answers this protocol's probe


# In probing order. A cable powered from DTR has settled by the time the Q family's turn comes.
_REGISTRY = {
    "sentry": _Entry("sentry.device:Sentry"),
    "hipulse": _Entry("hipulse.device:Hipulse"),
    "voltronic": _Entry("voltronic.device:Voltronic"),
    "megatec": _Entry("megatec.device:Megatec"),
    "voltronic-qs": _Entry("megatec.device:VoltronicQs", refines="megatec"),
    "voltronic-qs-hex": _Entry("megatec.binary:VoltronicQsHex"),
    "megatec/old": _Entry("megatec.dialects:megatec-old"),
    "bestups": _Entry("megatec.dialects:bestups", probed=False, refines="megatec"),
    "mecer": _Entry("megatec.dialects:mecer", probed=False, refines="megatec"),
    "hunnox": _Entry("megatec.dialects:hunnox", probed=False, refines="megatec"),
    "zinto": _Entry("megatec.dialects:zinto", probed=False, refines="megatec"),
    "ablerex": _Entry("megatec.dialects:ablerex", probed=False, refines="megatec"),
    "q6": _Entry("megatec.dialects:q6", probed=False, refines="megatec"),
    "q1": _Entry("megatec.device:PlainQ1", probed=False),
    "mustek": _Entry("megatec.device:Mustek", probed=False),
}
PROTOCOLS = {name: entry.home for name, entry in _REGISTRY.items()}
DETECTABLE = tuple(name for name, entry in _REGISTRY.items() if entry.probed)


def dialects_of(protocol: str) -> list[str]:
    return [name for name, entry in _REGISTRY.items() if entry.refines == protocol]


def device_class(protocol: str) -> "type[Device]":
    module, _, name = PROTOCOLS[protocol].partition(":")
    found: type[Device] = getattr(import_module(f"{__name__}.{module}"), name)
    return found


def options_class(protocol: str) -> "type[DeviceOptions]":
    package = PROTOCOLS[protocol].partition(".")[0]
    found: type[DeviceOptions] = import_module(f"{__name__}.{package}").Options
    return found
