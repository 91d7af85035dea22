"""Searching serial ports for UPSes, and writing what is found as ups.conf sections."""

import os
from pathlib import Path

from nutbridge.config.settings import Settings
from nutbridge.driver.detect import Unit, find_units
from nutbridge.errors import ConfigError
from nutbridge.link.exchange import Line
from nutbridge.link.options import parse_port
from nutbridge.link.serial_port import serial_ports
from nutbridge.nut.paths import DRIVER
from nutbridge.nut.words import word

BY_ID = Path("/dev/serial/by-id")
LIKELY_CAUSES = (
    "Likely causes: a wrong or loose cable (many UPSes need their maker's own), the UPS on "
    "another port, a getty or modem manager reading the port, or an unsupported protocol."
)


def stable_name(port: str) -> str:
    """ttyUSB numbers change between boots; the by-id names do not."""
    try:
        port = parse_port(port)
    except ValueError as error:
        raise ConfigError(f"'{port}': {error}") from None
    links = sorted(BY_ID.iterdir()) if BY_ID.is_dir() else []
    return next((str(link) for link in links if same_port(str(link), port)), port)


def same_port(one: str, other: str) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def local_ports() -> dict[str, str]:
    return {stable_name(device): description for device, description in serial_ports()}


def scan_port(port: str, address: int | None = None) -> list[Unit]:
    settings = Settings(port=port, address=address)
    line = Line.to(settings)
    try:
        return find_units(line, settings, every=True)
    finally:
        line.close()


def section_text(name: str, port: str, unit: Unit, shared: bool) -> str:
    options = {"driver": DRIVER, "port": port, **unit.options()}
    lines = [f"{key} = {word(value)}" for key, value in options.items()] + ["shared"] * shared
    return f"[{name}]\n" + "".join(f"    {line}\n" for line in lines)


def free_name(taken: list[str]) -> str:
    names = (f"ups{number}" if number > 1 else "ups" for number in range(1, len(taken) + 2))
    return next(name for name in names if name not in map(str.lower, taken))
