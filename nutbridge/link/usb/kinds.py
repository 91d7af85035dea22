"""From the name of a kind of bridge to the objects that speak to it."""

from collections.abc import Iterator

from nutbridge.clock import Clock
from nutbridge.errors import PortDenied
from nutbridge.link.options import LinkOptions
from nutbridge.link.usb import matching
from nutbridge.link.usb.bridges import Ablerex, Armac, Bridge, Cypress, Ippon, Phoenix, WideArmac
from nutbridge.link.usb.bus import Attached, Handle
from nutbridge.link.usb.descriptors import Descriptors, languages

_TEXT_BRIDGES = (Cypress, Phoenix, Ippon, WideArmac, Armac, Ablerex)  # the first that fits wins


def usable(unit: Attached, options: LinkOptions) -> list[str]:
    """The kinds that the device may be. Never empty."""
    names = matching.bridges_for(unit, options)
    # Only a bridge that takes text needs certain endpoints.
    fitting = [name for name in names if _text_bridge(name, unit) or not _takes_text(name)]
    if fitting:
        return fitting
    endpoints = ", ".join(f"{each:#04x}" for each in unit.endpoints) or "none"
    raise PortDenied(
        f"USB device {unit} is no {names[0]} bridge, by its interrupt endpoints ({endpoints}); "
        "if it is a UPS, try another 'subdriver', and if not, give the section your UPS's 'busport'"
    )


def bridges(unit: Attached, options: LinkOptions, handle: Handle, clock: Clock) -> Iterator[Bridge]:
    """The likeliest first."""
    for name in usable(unit, options):
        if kind := _text_bridge(name, unit):
            yield kind(handle, clock)
        else:
            for language in languages(name, options.langid_fix):
                yield Descriptors(handle, clock, name, language, options.cut_index)


def _takes_text(name: str) -> bool:
    return any(kind.name == name for kind in _TEXT_BRIDGES)


def _text_bridge(name: str, unit: Attached) -> type[Bridge] | None:
    for kind in _TEXT_BRIDGES:
        if kind.name == name and set(kind.endpoints) <= set(unit.endpoints):
            return kind
    return None
