"""The attached devices as the kernel lists them. libusb's own list stands still without udevd."""

import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nutbridge.link.usb.bus import Attached

_IDS, _IDS_OFFSET = struct.Struct("<2H"), 8  # in the device descriptor
_HEADER_BYTES = 2  # of any descriptor
_INTERFACE, _ENDPOINT = 4, 5  # kinds of descriptor
_TRANSFER_TYPE_MASK, _INTERRUPT = 0b11, 0b11


def attached(devices: Path) -> list[Attached]:
    """In libusb's order, so that the first match is the one that nutdrv_qx would take."""
    folders = [each for each in devices.glob("[0-9]*-*") if ":" not in each.name]
    units = []
    for folder in sorted(folders, key=os.path.realpath, reverse=True):
        with suppress(OSError, ValueError, struct.error):  # it is just coming or going
            units.append(_describe(folder))
    return units


def hid_nodes(devices: Path, unit: Attached) -> list[str]:
    """The files by which other programs reach the device while the kernel's driver has it."""
    interface = devices / unit.path / f"{unit.path}:1.0"
    raw = [f"/dev/{each.name}" for each in interface.glob("*/hidraw/hidraw*")]
    return raw + [f"/dev/usb/{each.name}" for each in interface.glob("usbmisc/hiddev*")]


def _describe(folder: Path) -> Attached:
    def name(file: str) -> str:
        """As the kernel noted it, since reading a string is a command to some bridges."""
        try:
            return (folder / file).read_text(errors="replace").strip()
        except OSError:
            return ""

    descriptors = (folder / "descriptors").read_bytes()
    vendorid, productid = _IDS.unpack_from(descriptors, _IDS_OFFSET)
    bus, _, ports = folder.name.partition("-")
    _, _, last_port = ports.rpartition(".")
    return Attached(
        vendorid=f"{vendorid:04x}",
        productid=f"{productid:04x}",
        vendor=name("manufacturer"),
        product=name("product"),
        serial=name("serial"),
        bus=f"{int(bus):03}",
        device=f"{int((folder / 'devnum').read_text()):03}",
        busport=f"{int(last_port):03}",
        path=folder.name,
        endpoints=tuple(_interrupt_endpoints(descriptors)),
    )


def _interrupt_endpoints(descriptors: bytes) -> Iterator[int]:
    """Of the first interface."""
    interfaces = 0
    for kind, body in _split(descriptors):
        if kind == _INTERFACE:
            interfaces += 1
        elif kind == _ENDPOINT and interfaces == 1:
            address, attributes, *_ = body
            if attributes & _TRANSFER_TYPE_MASK == _INTERRUPT:
                yield address


def _split(descriptors: bytes) -> Iterator[tuple[int, bytes]]:
    """Each begins with its length and its kind."""
    while len(descriptors) >= _HEADER_BYTES:
        length, kind = descriptors[:_HEADER_BYTES]
        if length < _HEADER_BYTES:
            return
        yield kind, descriptors[_HEADER_BYTES:length]
        descriptors = descriptors[length:]
