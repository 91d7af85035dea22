"""Which attached device a section means, and which bridges it may be."""

from nutbridge.errors import LinkError, PortDenied
from nutbridge.link.options import OTHER_BRIDGES, PATTERNS, LinkOptions, compile_pattern
from nutbridge.link.usb.bus import Attached

# IDs, maker, product: the bridges to try. None fits any string, and the first row wins.
_KNOWN: dict[tuple[str, str | None, str | None], tuple[str, ...]] = {
    ("0001:0000", "mec", "mec0003"): ("fabula",),
    ("0001:0000", "atcl for ups", "atcl for ups"): ("fuji",),
    ("0001:0000", None, "mec0003"): ("hunnox",),
    ("0001:0000", "", ""): ("hunnox",),  # not in NUT's table: one whose name was unreadable
    ("0001:0000", None, None): ("krauler",),
    ("0483:0035", None, None): ("sgs",),
    ("0590:00b7", None, None): ("omron",),
    ("05b8:0000", None, None): ("cypress",),
    ("0665:5161", None, None): ("cypress",),
    ("06da:0002", "phoenixtec power", "usb cable (v2.00)"): ("phoenixtec",),
    ("06da:0002", None, None): ("cypress",),
    ("06da:0003", None, None): ("ippon", "phoenix"),
    ("06da:0004", None, None): ("cypress",),
    ("06da:0005", None, None): ("cypress",),
    ("06da:0201", None, None): ("cypress",),
    ("06da:0601", None, None): ("phoenix",),
    ("0925:1234", None, None): ("armac",),
    ("0f03:0001", None, None): ("cypress",),
    ("14f0:00c9", None, None): ("phoenix",),
    ("1cb0:0035", None, None): ("krauler",),
    ("ffff:0000", None, None): ("ablerex", "krauler"),
}
_ADVICE_FOR_OTHER_DEVICES = {
    "06da:ffff": "is a HID UPS; use NUT's usbhid-ups",
    **dict.fromkeys(
        ("1a86:7523", "067b:2303", "0403:6001"),
        "is a serial adapter; give its /dev/serial/by-id name as the port, with no USB options",
    ),
}


def known_bridges(unit: Attached) -> tuple[str, ...]:
    """Empty for a device that is not known to be a UPS."""
    for (ids, vendor, product), bridges in _KNOWN.items():
        if (
            ids == unit.ids
            and vendor in (None, unit.vendor.lower())
            and product in (None, unit.product.lower())
        ):
            return bridges
    return ()


def bridges_for(unit: Attached, options: LinkOptions) -> tuple[str, ...]:
    bridges = (options.subdriver,) if options.subdriver else known_bridges(unit)
    if bridges[0] in OTHER_BRIDGES:
        raise PortDenied(
            f"USB device {unit} has the {bridges[0]} bridge, which nutbridge does not know; "
            "use 'driver = nutdrv_qx'"
        )
    return bridges


def _fits(unit: Attached, options: LinkOptions) -> bool:
    return all(_field_fits(unit, key, getattr(options, key)) for key in PATTERNS)


def _field_fits(unit: Attached, key: str, pattern: str | None) -> bool:
    if pattern is None or (key == "busport" and pattern == unit.path):
        return True
    text = getattr(unit, key)
    spellings = [text]
    if key in ("bus", "device", "busport"):
        spellings.append(text.lstrip("0"))
    return any(compile_pattern(pattern).fullmatch(each) for each in spellings)


def matches(attached: list[Attached], options: LinkOptions) -> list[Attached]:
    """Never empty. A device with unknown IDs counts only if `subdriver` vouches for it."""
    fitting = [unit for unit in attached if _fits(unit, options)]
    if options.subdriver:
        units = fitting
    else:
        units = [unit for unit in fitting if known_bridges(unit)]
        units.sort(key=_has_unsupported_bridge)  # those go last
    if not units:
        raise _why_none_matches(attached, fitting, options)
    return units


def _has_unsupported_bridge(unit: Attached) -> bool:
    return known_bridges(unit)[0] in OTHER_BRIDGES


def _why_none_matches(
    attached: list[Attached], fitting: list[Attached], options: LinkOptions
) -> LinkError:
    if fitting and options.vendorid and options.productid:
        named = fitting[0]
        advice = _ADVICE_FOR_OTHER_DEVICES.get(
            named.ids, "is not known as a UPS; if it is one, set 'subdriver'"
        )
        return PortDenied(f"USB device {named} {advice}")
    if others := [str(unit) for unit in attached if known_bridges(unit)]:
        return LinkError(
            f"no USB UPS fits the section's patterns; correct them for {', '.join(others)}"
        )
    message = "no known USB UPS is attached; check the cable, and lsusb"
    for unit in attached:
        if unit.ids in _ADVICE_FOR_OTHER_DEVICES:
            return LinkError(f"{message}; {unit} {_ADVICE_FOR_OTHER_DEVICES[unit.ids]}")
    return LinkError(message)
