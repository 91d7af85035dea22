"""Searching serial ports and USB for UPSes, and writing what is found as ups.conf sections."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from nutbridge.admin import processes
from nutbridge.config.settings import Settings
from nutbridge.driver.detect import Unit, find_units
from nutbridge.errors import ConfigError, NutbridgeError
from nutbridge.link.exchange import Line
from nutbridge.link.options import parse_port
from nutbridge.link.serial_port import serial_ports
from nutbridge.link.usb import libusb, matching, sysfs
from nutbridge.link.usb.bus import Attached
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.process import cleaning_up_on_signals
from nutbridge.nut.words import MAX_WORD, escape, word
from nutbridge.options import AUTO

NONE_FOUND = "no UPS was found"
BY_ID = Path("/dev/serial/by-id")
NUMBERED = ("/dev/ttyUSB", "/dev/ttyACM")  # in the order in which they were found
LIKELY_CAUSES = (
    "Likely causes: a wrong or loose cable (many UPSes need their maker's own), the UPS on "
    "another port, a getty or modem manager reading the port, or an unsupported protocol."
)


_LISTING_SECONDS = 2.8  # for other addresses, when one unit is all that is wanted


class Place(NamedTuple):
    """Where a UPS may be."""

    port: str
    description: str = ""
    usb: Attached | None = None
    selectors: tuple[tuple[str, Any], ...] = ()  # the options that pick that USB device

    def __str__(self) -> str:
        return f"USB device {self.usb}" if self.usb else self.port


_Result = tuple[Place, list[Unit] | NutbridgeError]


def stable_name(port: str) -> str:
    """ttyUSB numbers change between boots; the by-id names do not."""
    try:
        port = parse_port(port)
    except ValueError as error:
        raise ConfigError(f"'{port}': {error}") from None
    links = map(str, sorted(BY_ID.iterdir()) if BY_ID.is_dir() else [])
    return next((link for link in links if same_port(link, port) and can_store(link)), port)


def can_store(text: str) -> bool:
    """NUT drops what is not printable ASCII from its files."""
    return bool(text) and text.isascii() and text.isprintable() and len(escape(text)) <= MAX_WORD


def same_port(one: str, other: str) -> bool:
    return AUTO not in (one, other) and os.path.realpath(one) == os.path.realpath(other)


def local_ports() -> dict[str, str]:
    return {stable_name(device): description for device, description in serial_ports()}


def usb_places() -> list[Place]:
    """The devices whose IDs are known to be a UPS's."""
    units = [unit for unit in libusb.SystemBus().attached() if matching.known_bridges(unit)]
    units.sort(key=lambda unit: unit.path)
    return [
        Place(AUTO, usb=unit, selectors=tuple(_selectors(unit, units).items())) for unit in units
    ]


def _selectors(unit: Attached, attached: list[Attached]) -> dict[str, str]:
    """The fewest that tell it from the rest, since each is one more way to lose it."""
    selectors = {"vendorid": unit.vendorid, "productid": unit.productid}
    twins = [each for each in attached if each.ids == unit.ids and each != unit]
    if not twins:
        return selectors
    at_like_ports = [each for each in twins if each.busport == unit.busport]
    if not at_like_ports:
        return selectors | {"busport": unit.busport}
    if all(each.bus != unit.bus for each in at_like_ports):
        return selectors | {"busport": unit.busport, "bus": unit.bus}
    return selectors | {"busport": unit.path}


def obstacle(place: Place) -> str | None:
    """Why nothing should be written to this port."""
    if place.port == AUTO:
        return _usb_obstacle(place)
    if "://" in place.port:
        return None
    if processes.is_console(place.port):
        return f"{place} is the kernel's console; to use it, remove its console= from the boot line"
    holders = ", ".join(map(str, processes.holders(place.port)))
    return f"{place} is in use by {holders}; stop that, if the UPS is there" if holders else None


def _usb_obstacle(place: Place) -> str | None:
    """Solar inverters have a UPS's IDs, and a probe takes the device from their programs."""
    try:
        settings = Settings(**dict(place.selectors))
        unit = place.usb or matching.matches(libusb.SystemBus().attached(), settings)[0]
    except NutbridgeError:
        return None  # the probe will tell
    for node in sysfs.hid_nodes(libusb.SYSFS, unit):
        if holders := ", ".join(map(str, processes.holders(node))):
            return f"USB device {unit} is in use by {holders}, as {node}; stop that, if it is a UPS"
    return None


def scan_port(port: str, address: int | None = None) -> list[Unit]:
    ((_, result),) = probe([Place(port)], address, until_found=False)
    if isinstance(result, NutbridgeError):
        raise result
    return result


def probe(
    places: list[Place], address: int | None, until_found: bool, **options: Any
) -> Iterator[_Result]:
    """Side by side; each result comes as soon as it is known."""
    searches = [
        (place, Settings(**options, port=place.port, address=address, **dict(place.selectors)))
        for place in places
    ]
    lines = [Line.to(settings) for _, settings in searches]

    def search(place: Place, settings: Settings, line: Line) -> _Result:
        try:
            with closing(line):
                if until_found:
                    units = find_units(line, settings, every=True, others_within=_LISTING_SECONDS)
                else:
                    units = find_units(line, settings, every=True)
                return place, units
        except NutbridgeError as error:
            return place, error

    pool = ThreadPoolExecutor(max(len(places), 1))
    try:
        running = [
            pool.submit(search, place, settings, line)
            for (place, settings), line in zip(searches, lines, strict=True)
        ]
        with cleaning_up_on_signals():  # so that each USB device goes back to the kernel
            yield from (each.result() for each in as_completed(running))
    finally:
        for line in lines:
            line.end_within(0)
        pool.shutdown(wait=False)


def section_text(
    name: str, port: str, unit: Unit, shared: bool, more: Mapping[str, str] | None = None
) -> str:
    options = {"driver": DRIVER, "port": port, **unit.options(), **(more or {})}
    lines = [f"{key} = {word(value)}" for key, value in options.items()]
    if shared:
        lines.append("shared")
    return f"[{name}]\n" + "".join(f"    {line}\n" for line in lines)


def free_name(taken: list[str]) -> str:
    """The first of ups, ups2, ups3 and so on. NUT compares names in any case."""
    in_use = {name.lower() for name in taken}
    name, number = "ups", 1
    while name in in_use:
        number += 1
        name = f"ups{number}"
    return name
