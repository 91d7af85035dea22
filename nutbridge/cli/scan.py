"""`nutbridge scan`."""

from collections.abc import Callable, Iterator
from typing import Any

import click

from nutbridge.admin import scanning
from nutbridge.admin.scanning import Place
from nutbridge.driver.detect import NothingFound, Unit
from nutbridge.errors import NutbridgeError
from nutbridge.link.usb.libusb import SYSFS
from nutbridge.options import AUTO
from nutbridge.text import one_line

NONE_FOUND = scanning.NONE_FOUND


@click.command()
@click.argument("ports", metavar="[PORT]...", nargs=-1)
@click.option("--address", type=click.IntRange(0, 254), help="Look for this address alone.")
@click.option("--yes", "-y", is_flag=True, help="Probe every serial port without asking.")
def scan(ports: tuple[str, ...], address: int | None, yes: bool) -> None:
    """Find UPSes, and print their ups.conf sections.

    With no PORT it tries the known USB units, and asks before it writes to a serial port.
    The PORT 'auto' means USB alone.
    """
    names: list[str] = []
    places = choose_places(ports, yes)
    found = dict(search_places(places, address))
    for place in places:
        units = found.get(place, [])
        is_shared = len(units) > 1
        for unit in units:
            name = scanning.free_name(names)
            names.append(name)
            click.echo(
                scanning.section_text(name, place.port, unit, is_shared, dict(place.selectors))
            )
    if not names:
        raise NutbridgeError(NONE_FOUND)


def _tell(message: str) -> None:
    click.echo(one_line(message), err=True)


def confirm(question: str) -> bool:
    try:
        return click.confirm(one_line(question), err=True)
    except click.Abort:
        raise NutbridgeError("no answer, so nothing was done; --yes skips the question") from None


def search(
    ports: tuple[str, ...], address: int | None, yes: bool
) -> Iterator[tuple[str, list[Unit]]]:
    """The units on each port that has some. Kept for programs that call it."""
    places = choose_places(ports, yes)
    found = [(place.port, units) for place, units in search_places(places, address)]
    if not found:
        raise NutbridgeError(NONE_FOUND)
    yield from found


def search_places(
    places: list[Place], address: int | None, until_found: bool = False, **options: Any
) -> Iterator[tuple[Place, list[Unit]]]:
    """The units at each place that has some. Tells the user about the rest."""
    if places:
        _tell(f"Probing {', '.join(map(str, places))} (up to half a minute)...")
    for place, result in scanning.probe(places, address, until_found, **options):
        if isinstance(result, NothingFound):
            _tell(f"  No known UPS answers on {place}. Tried:")
            for line in result.report:
                _tell(f"  {line}")
            if not place.usb:
                _tell(f"  {scanning.LIKELY_CAUSES}")
        elif isinstance(result, NutbridgeError):
            _tell(f"  {result}")
        else:
            yield place, result


def choose_places(
    ports: tuple[str, ...], yes: bool, is_taken: Callable[[Place], bool] = lambda place: False
) -> list[Place]:
    places = _named_places(ports) if ports else _all_places()
    usable = []
    for place in places:
        if is_taken(place):
            continue
        if obstacle := scanning.obstacle(place):
            _tell(f"Skipped: {obstacle}")
        elif ports or yes or place.usb or confirm(f"Probe {place} ({place.description})?"):
            usable.append(place)
    return usable


def _named_places(ports: tuple[str, ...]) -> list[Place]:
    places = [Place(port) for port in dict.fromkeys(map(scanning.stable_name, ports))]
    if Place(AUTO) in places:
        places.remove(Place(AUTO))
        places += scanning.usb_places()
        if not places:
            raise NutbridgeError("no known USB UPS is attached; check the cable, and lsusb")
    return places


def _all_places() -> list[Place]:
    places = [Place(port, description) for port, description in scanning.local_ports().items()]
    if places:
        _tell("Probes are harmless to the supported UPSes, but may upset other serial equipment.")
    try:
        places = scanning.usb_places() + places
    except NutbridgeError as error:
        if SYSFS.exists():
            _tell(f"Skipped USB: {error}")
    if not places:
        raise NutbridgeError(
            "this machine has no serial port and no known USB UPS; plug it in, or give a PORT"
        )
    return places
