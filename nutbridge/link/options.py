"""Which port to use, and how."""

import os
import re
from typing import Any
from urllib.parse import urlsplit

from nutbridge.options import AUTO, Options, flag, one_of, value, whole

BRIDGES = ("cypress", "phoenix", "ippon", "krauler", "fabula", "hunnox", "snr", "armac", "ablerex")
OTHER_BRIDGES = ("fuji", "gtec", "omron", "phoenixtec", "sgs")
PATTERNS = ("vendorid", "productid", "vendor", "product", "serial", "bus", "device", "busport")
USB_KEYS = (*PATTERNS, "subdriver", "langid_fix", "cut_index", "allow_duplicates")
_POSIX_CLASSES = {
    "alpha": "a-z",
    "upper": "a-z",
    "lower": "a-z",
    "digit": "0-9",
    "alnum": "a-z0-9",
    "xdigit": "0-9a-f",
    "space": r"\s",
    "blank": r" \t",
    "print": " -~",
    "graph": "!-~",
    "punct": r"!-/:-@\[-`{-~",
    "cntrl": r"\x00-\x1f",
}


def compile_pattern(text: str) -> re.Pattern[str]:
    """A POSIX extended pattern that ignores case, as NUT takes it."""
    try:
        translated = re.sub(r"\[:(\w+):\]", lambda name: _POSIX_CLASSES[name[1]], text)
        return re.compile(translated, re.IGNORECASE)
    except (re.error, KeyError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"not a valid pattern ({error}); escape each of ()[]*+? with \\\\"
        ) from None


def _pattern(help: str) -> Any:
    def parse(text: str) -> str:
        compile_pattern(text)
        return text

    return value(parse, None, f"USB: a pattern for {help}", needs_restart=True)


def _bridge(text: str) -> str:
    if text.lower() in OTHER_BRIDGES:
        raise ValueError("nutbridge does not know this bridge; keep 'driver = nutdrv_qx'")
    return one_of(*BRIDGES)(text)


def _language(text: str) -> str:
    if not re.fullmatch(r"..[0-9a-f]{1,4}", text, re.IGNORECASE):  # NUT skips two characters
        raise ValueError("give 0x and four hex digits, such as 0x0409, or remove the line")
    return text


def _cut_index(text: str) -> str:
    if not re.fullmatch(r"0x[1-9a-f][08]", text, re.IGNORECASE):
        raise ValueError("give 0x, a step from 1 to f, and 8 or 0, such as 0x18 or 0x10")
    return text.lower()


def parse_port(text: str) -> str:
    if "://" not in text:
        if not text or text.startswith("'"):
            raise ValueError("give a device such as /dev/ttyUSB0; 'nutbridge scan' lists them")
        return AUTO if text.lower() == AUTO else os.path.abspath(text)
    try:
        url = urlsplit(text)
        if url.scheme in ("socket", "rfc2217") and url.hostname and url.port and not url.username:
            return url.geturl()
    except ValueError:
        pass
    raise ValueError("give auto, a device, socket://host:port or rfc2217://host:port")


class Sharing(Options):
    """The one option by which several sections take turns on a port."""

    shared: bool = flag("Take turns on the port with other sections", needs_restart=True)


class LinkOptions(Sharing):
    port: str = value(
        parse_port,
        None,
        "auto for USB, a device, socket://host:port or rfc2217://host:port",
        needs_restart=True,
    )
    nolock: bool = flag("Do not lock the port", needs_restart=True)
    cablepower: str = value(
        one_of("normal", "reverse", "both", "none"),
        "normal",
        "Lines that power the cable: normal (DTR), reverse (RTS), both or none",
        needs_restart=True,
    )
    trace: str | None = value(str, None, "Record the exchange in this file", needs_restart=True)
    tracesize: int = value(
        whole(64, 16384), 1024, "Largest size of the trace, in KiB", needs_restart=True
    )
    subdriver: str | None = value(
        _bridge, None, "USB: the kind of bridge, for a device with unknown IDs", needs_restart=True
    )
    vendorid: str | None = _pattern("the vendor ID, such as 0665")
    productid: str | None = _pattern("the product ID, such as 5161")
    vendor: str | None = _pattern("the maker's name")
    product: str | None = _pattern("the product's name")
    serial: str | None = _pattern("the serial number")
    bus: str | None = _pattern("the bus, such as 001")
    device: str | None = _pattern("the address, which changes at each replug")
    busport: str | None = _pattern(
        "the last hub's port, such as 002; or the whole socket, such as 1-4.2"
    )
    allow_duplicates: bool = flag(
        "USB: if the first match is claimed, try the next", needs_restart=True
    )
    langid_fix: str | None = value(
        _language, None, "USB: the language in which to read string descriptors", needs_restart=True
    )
    cut_index: str | None = value(
        _cut_index,
        None,
        "USB: the string descriptor for shutdown.return, such as 0x10",
        needs_restart=True,
    )
    statepath: str | None = None
