"""What the USB and HID standards ask of every bridge: its requests and its descriptors."""

import struct
from enum import Enum, IntEnum
from typing import NamedTuple

IN = 0x80  # in an endpoint's address, and in bmRequestType
CONTROL_TRANSFER, INTERRUPT_TRANSFER = 0, 3
ENDPOINT_HALT = 0  # the feature
HID_CLASS = 3
POLL_MILLISECONDS = 10
US_ENGLISH = 0x0409

_USB_VERSION, _HID_VERSION, _DEVICE_VERSION = 0x0110, 0x0111, 0x0002
_CONTROL_PACKET_SIZE = 8
_BUS_POWERED, _MOST_MILLIAMPS = 0x80, 100
# A vendor's page, with one input report and one output report of 8 bytes each.
_REPORT_DESCRIPTOR = bytes.fromhex("0600ff0901a1010902150026ff00750895088182090295089182c0")


class Request(Enum):
    """bmRequestType and bRequest."""

    GET_STATUS = 0x80, 0
    CLEAR_ENDPOINT_FEATURE = 0x02, 1
    GET_DESCRIPTOR = 0x80, 6
    GET_INTERFACE_DESCRIPTOR = 0x81, 6
    GET_REPORT = 0xA1, 1
    SET_REPORT = 0x21, 9
    SET_IDLE = 0x21, 10


_REQUESTS = {request.value: request for request in Request}


class DescriptorType(IntEnum):
    DEVICE = 1
    CONFIGURATION = 2
    STRING = 3
    INTERFACE = 4
    ENDPOINT = 5
    HID = 0x21
    REPORT = 0x22


class Setup(NamedTuple):
    """The packet that opens a control transfer."""

    kind: int  # bmRequestType
    request: int
    value: int
    slot: int  # wIndex
    length: int

    @property
    def known_request(self) -> Request | None:
        return _REQUESTS.get((self.kind, self.request))


class Identity(NamedTuple):
    vendorid: int
    productid: int
    vendor: str = ""
    product: str = ""
    endpoints: tuple[int, ...] = (IN | 1,)
    packet_size: int = 8


def string_descriptor(text: bytes) -> bytes:
    return _headed(DescriptorType.STRING, text.decode("latin-1").encode("utf-16-le"))


def descriptor(identity: Identity, value: int) -> bytes | None:
    """The one that GET_DESCRIPTOR's wValue names, by its type and its index."""
    names = [name for name in (identity.vendor, identity.product) if name]
    match divmod(value, 256):
        case DescriptorType.DEVICE, 0:
            return _device_descriptor(identity, names)
        case DescriptorType.CONFIGURATION, 0:
            return _configuration_descriptor(identity)
        case DescriptorType.STRING, 0:
            return _headed(DescriptorType.STRING, struct.pack("<H", US_ENGLISH))
        case DescriptorType.STRING, index if index <= len(names):
            return string_descriptor(names[index - 1].encode())
        case DescriptorType.REPORT, 0:
            return _REPORT_DESCRIPTOR
    return None


def _headed(kind: DescriptorType, body: bytes) -> bytes:
    """Every descriptor begins with its own length and type."""
    return bytes((2 + len(body), kind)) + body


def _device_descriptor(identity: Identity, names: list[str]) -> bytes:
    vendor_index = 1 if identity.vendor else 0
    product_index = len(names) if identity.product else 0
    serial_index, configurations = 0, 1
    # The three zeros leave the class, the subclass and the protocol to the interface.
    body = struct.pack("<H3xB", _USB_VERSION, _CONTROL_PACKET_SIZE)
    body += struct.pack("<3H", identity.vendorid, identity.productid, _DEVICE_VERSION)
    body += bytes((vendor_index, product_index, serial_index, configurations))
    return _headed(DescriptorType.DEVICE, body)


def _configuration_descriptor(identity: Identity) -> bytes:
    """With all that belongs to it. Each x in a layout is a field that stays zero."""
    interface = struct.pack("<2x2B3x", len(identity.endpoints), HID_CLASS)
    reports = 1
    hid = struct.pack(
        "<Hx2BH", _HID_VERSION, reports, DescriptorType.REPORT, len(_REPORT_DESCRIPTOR)
    )
    contents = _headed(DescriptorType.INTERFACE, interface) + _headed(DescriptorType.HID, hid)
    for address in identity.endpoints:
        endpoint = struct.pack(
            "<2BHB", address, INTERRUPT_TRANSFER, identity.packet_size, POLL_MILLISECONDS
        )
        contents += _headed(DescriptorType.ENDPOINT, endpoint)
    own_length, interfaces, number = 9, 1, 1
    head = struct.pack(
        "<H2Bx2B",
        own_length + len(contents),
        interfaces,
        number,
        _BUS_POWERED,
        _MOST_MILLIAMPS // 2,
    )
    return _headed(DescriptorType.CONFIGURATION, head) + contents
