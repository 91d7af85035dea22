"""Where upsd listens: what its LISTEN lines will do at a boot, and what it has bound now."""

import socket
import struct
from contextlib import suppress
from pathlib import Path

from nutbridge.admin import programs, releases
from nutbridge.admin.addresses import as_address, is_loopback
from nutbridge.admin.installation import Installation, is_this_host

ANY_IPV4, ANY_IPV6, LOOPBACK = "0.0.0.0", "::", "127.0.0.1"
ALLOW_NOT_ALL = "ALLOW_NOT_ALL_LISTENERS"
_TABLES = {"/proc/net/tcp": socket.AF_INET, "/proc/net/tcp6": socket.AF_INET6}
_LISTENING = "0A"  # the kernel's TCP_LISTEN


def spelt(address: str) -> str:
    """In the one spelling in which addresses and names are compared."""
    return as_address(address) or address.lower()


def is_wildcard(address: str) -> bool:
    return spelt(address) in (ANY_IPV4, ANY_IPV6, "*")


def is_for_this_host_alone(address: str) -> bool:
    return spelt(address) in (LOOPBACK, "::1", "localhost")


def may_be_down_at_boot(address: str) -> bool:
    return not (is_wildcard(address) or is_loopback(spelt(address)))


def serves_others(nut: Installation) -> bool:
    return not all(is_for_this_host_alone(address) for address, _ in nut.listening())


def needs_its_first_line() -> bool:
    """Up to NUT 2.8.0, upsd exits if its last LISTEN line fails. 2.8.1 turned the order round."""
    return programs.nut_is_at_least(releases.BINDS_IN_ORDER)


def stops_upsd_if_down(nut: Installation, address: str) -> bool:
    if not as_address(address):
        return True  # a name that does not resolve is fatal on any line
    if not programs.nut_is_at_least(releases.NEEDS_ALL_LISTENERS):
        lines = nut.listening()
        vital, _ = lines[0] if needs_its_first_line() else lines[-1]
        return address == vital
    allowed = nut.value("nut.conf", ALLOW_NOT_ALL) or nut.value("upsd.conf", ALLOW_NOT_ALL) or ""
    return allowed.lower() not in ("true", "yes", "on", "1")


def clashing(nut: Installation) -> list[tuple[str, str]]:
    """Pairs of a wildcard and an address that it covers. upsd can bind only one of each pair."""
    lines = [(spelt(address), port) for address, port in nut.listening()]
    return [
        (wildcard, address)
        for wildcard, port in lines
        for address, other_port in lines
        if port == other_port and not is_wildcard(address) and covers(wildcard, address)
    ]


def covers(wildcard: str, address: str) -> bool:
    family = ANY_IPV6 if ":" in address else ANY_IPV4
    return wildcard in ("*", family)


def bound(port: int) -> set[str]:
    """The addresses on which something listens on that port."""
    found = set()
    for table, family in _TABLES.items():
        with suppress(OSError):
            for row in Path(table).read_text().splitlines()[1:]:
                _, local, _, state, *_ = row.split()
                digits, _, its_port = local.partition(":")
                if state == _LISTENING and int(its_port, 16) == port:
                    found.add(spelt(socket.inet_ntop(family, _packed(digits))))
    return found


def _packed(digits: str) -> bytes:
    """The kernel prints an address as 32-bit words in the machine's own byte order."""
    words = [int(digits[start : start + 8], 16) for start in range(0, len(digits), 8)]
    return struct.pack(f"={len(words)}I", *words)


def not_bound(nut: Installation) -> list[str]:
    """The addresses in upsd.conf that the running upsd does not serve."""
    missing = []
    for address, port in nut.listening():
        serving = bound(port)
        by_a_wildcard = ANY_IPV6 in serving or (ANY_IPV4 in serving and ":" not in address)
        if as_address(address) and not (spelt(address) in serving or by_a_wildcard):
            missing.append(address)
    return missing


def bound_unasked(nut: Installation) -> list[str]:
    """The addresses that the running upsd serves to others, though upsd.conf no longer has them."""
    lines = nut.listening()
    wanted = {spelt(address) for address, _ in lines}
    if not all(as_address(address) or address == "localhost" for address in wanted):
        return []  # what a name or '*' stands for is not known
    serving = {each for port in {port for _, port in lines} for each in bound(port)}
    return sorted(each for each in serving - wanted if not is_for_this_host_alone(each))


def needs_a_restart(nut: Installation) -> bool:
    """upsd's reload ignores LISTEN."""
    return any(map(is_this_host, not_bound(nut))) or bool(bound_unasked(nut))
