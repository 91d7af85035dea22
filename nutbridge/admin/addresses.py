"""The addresses of hosts, looked up side by side, and never waited for long."""

import ipaddress
import re
import socket
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

LOOKUP_SECONDS = 1.2
# Up to 253 characters, in labels of up to 63, the last of which is not a number.
_NAME = re.compile(r"(?=.{1,253}$)(\w[\w-]{0,62}\.)*(?!\d+\.?$)\w[\w-]{0,62}\.?", re.ASCII)


def as_address(text: str) -> str | None:
    """In the one form that upsd's addresses are compared in. None if it is no address."""
    try:
        address = ipaddress.ip_address(text.strip("[]").partition("%")[0])
    except ValueError:
        return None
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        return str(address.ipv4_mapped)
    return str(address)


def as_host(text: str) -> str | None:
    """An address or a name, spelt in one way. None if it is neither."""
    if address := as_address(text):
        return None if ipaddress.ip_address(address).is_unspecified else address
    return text.lower() if _NAME.fullmatch(text) else None


def is_loopback(host: str) -> bool:
    address = as_address(host)
    return ipaddress.ip_address(address).is_loopback if address else host == "localhost"


def look_up(hosts: Iterable[str], seconds: float = LOOKUP_SECONDS) -> dict[str, set[str]]:
    """A name that has no address by then gets none."""
    found: dict[str, set[str]] = {}

    def ask(name: str) -> None:
        with suppress(OSError, UnicodeError):
            answers = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
            found[name] = {as_address(str(address)) or "" for *_, (address, *_) in answers}

    lookups = []
    for host in set(hosts):
        address = as_address(host)
        found[host] = {address} if address else set()
        if not address:
            # A lookup cannot be interrupted, and a pool's threads would hold up the exit.
            lookups.append(threading.Thread(target=ask, args=[host], daemon=True))
    deadline = time.monotonic() + seconds
    for lookup in lookups:
        lookup.start()
    for lookup in lookups:
        lookup.join(max(deadline - time.monotonic(), 0))
    return dict(found)
