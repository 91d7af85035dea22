"""Which port to use, and how."""

import os
from urllib.parse import urlsplit

from nutbridge.options import AUTO, Options, flag, one_of, value, whole


def parse_port(text: str) -> str:
    if "://" not in text:
        if text.lower() == AUTO or text[:1] in ("", "'"):
            raise ValueError("give a device such as /dev/ttyUSB0; 'nutbridge scan' lists them")
        return os.path.abspath(text)
    try:
        url = urlsplit(text)
        if url.scheme in ("socket", "rfc2217") and url.hostname and url.port and not url.username:
            return url.geturl()
    except ValueError:
        pass
    raise ValueError("give a device, socket://host:port or rfc2217://host:port")


class Sharing(Options):
    shared: bool = flag("Take turns on the port with other sections", needs_restart=True)


class LinkOptions(Sharing):
    port: str = value(
        parse_port, None, "A device, socket://host:port or rfc2217://host:port", needs_restart=True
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
    statepath: str | None = None
