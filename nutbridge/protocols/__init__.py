"""The registry of protocols. A device is imported when first asked for."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nutbridge.protocols.device import Device
    from nutbridge.protocols.options import DeviceOptions

PROTOCOLS = {
    "megatec": "megatec.device:Megatec",
    "voltronic-qs": "megatec.device:VoltronicQs",
    "sentry": "sentry.device:Sentry",
    "hipulse": "hipulse.device:Hipulse",
    "q1": "megatec.device:PlainQ1",
    "mustek": "megatec.device:Mustek",
}
# In probing order. A cable powered from DTR has settled by the time Megatec's turn comes.
DETECTABLE = ("sentry", "hipulse", "megatec", "voltronic-qs")


def device_class(protocol: str) -> "type[Device]":
    module, _, name = PROTOCOLS[protocol].partition(":")
    found: type[Device] = getattr(import_module(f"{__name__}.{module}"), name)
    return found


def options_class(protocol: str) -> "type[DeviceOptions]":
    package = PROTOCOLS[protocol].partition(".")[0]
    found: type[DeviceOptions] = import_module(f"{__name__}.{package}").Options
    return found
