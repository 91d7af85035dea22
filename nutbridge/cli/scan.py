"""`nutbridge scan`."""

from collections.abc import Iterator

import click

from nutbridge.admin import scanning
from nutbridge.driver.detect import NothingFound, Unit
from nutbridge.errors import NutbridgeError
from nutbridge.text import one_line


@click.command()
@click.argument("ports", metavar="[PORT]...", nargs=-1)
@click.option("--address", type=click.IntRange(0, 254), help="Look for this address alone.")
@click.option("--yes", "-y", is_flag=True, help="Probe every serial port without asking.")
def scan(ports: tuple[str, ...], address: int | None, yes: bool) -> None:
    """Find UPSes, and print their ups.conf sections.

    With no PORT it lists the serial ports and asks before it writes to one.
    """
    names: list[str] = []
    for port, units in search(ports, address, yes):
        for unit in units:
            names.append(scanning.free_name(names))
            click.echo(scanning.section_text(names[-1], port, unit, shared=len(units) > 1))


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
    """The units on each port that has some. Tells the user about the rest."""
    chosen = [scanning.stable_name(port) for port in ports] or _choose_ports(yes)
    found = False
    for port in chosen:
        _tell(f"Probing {port} (up to half a minute)...")
        try:
            units = scanning.scan_port(port, address)
        except NothingFound as error:
            for line in ("No known UPS answers. Tried:", *error.report, scanning.LIKELY_CAUSES):
                _tell(f"  {line}")
        except NutbridgeError as error:
            _tell(f"  {error}")
        else:
            found = True
            yield port, units
    if not found:
        raise NutbridgeError("no UPS was found")


def _choose_ports(yes: bool) -> list[str]:
    ports = scanning.local_ports()
    if not ports:
        raise NutbridgeError("this machine has no serial port; plug the adapter in, or give a PORT")
    _tell("Serial ports:")
    for port, description in ports.items():
        _tell(f"  {port}  {description}")
    _tell("Probes are harmless to the supported UPSes, but may upset other equipment.")
    return [port for port in ports if yes or confirm(f"Probe {port}?")]
