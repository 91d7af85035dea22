"""The hosts that should be logged in to upsd, beside those that are."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from nutbridge.admin import addresses, upsd
from nutbridge.admin.installation import Installation, is_this_host
from nutbridge.admin.room.host_list import Host
from nutbridge.errors import ConfigError, NutbridgeError
from nutbridge.nut import conf


class Login(NamedTuple):
    ups: str
    address: str


class Attendance(NamedTuple):
    """A listed host, and its login if it has one."""

    host: Host
    addresses: list[str]  # none if its name does not resolve
    login: Login | None


class RollCall(NamedTuple):
    """Which listed hosts are logged in, and which logins are not listed."""

    listed: list[Attendance]
    unlisted: list[Login]
    surplus: list[Login]  # from a listed address, beyond one for each host that has it

    @property
    def missing(self) -> list[Attendance]:
        return [each for each in self.listed if not each.login]

    @property
    def summary(self) -> str:
        total = len(self.listed)
        text = f"{total - len(self.missing)} of {total} {'host' if total == 1 else 'hosts'}"
        more = f", and {len(self.unlisted)} not listed" if self.unlisted else ""
        return f"{text} logged in{more}"


def take(
    nut: Installation,
    names: list[str],
    hosts: list[Host],
    known: dict[str, set[str]] | None = None,
) -> RollCall:
    """For this host's UPSes `names`. `known` spares the lookup of the hosts' addresses."""
    logins = [login for name in names for login in _logins_to(nut, name)]
    hosts = [each for each in hosts if any(map(each.is_on, names))]
    known = known or addresses.look_up(each.name for each in hosts)
    unclaimed = Counter(logins)
    claimed = {}
    expected = set()
    # Hosts behind one address need a login each. Those with the least choice take theirs first.
    for host in sorted(hosts, key=lambda each: (each.ups is None, len(known[each.name]))):
        possible = _possible_logins(host, names, known[host.name])
        expected.update(possible)
        for login in possible:
            if unclaimed[login] > 0:
                unclaimed[login] -= 1
                claimed[host] = login
                break
    return RollCall(
        listed=[Attendance(each, sorted(known[each.name]), claimed.get(each)) for each in hosts],
        unlisted=sorted(set(logins) - expected),
        surplus=sorted(each for each in expected if unclaimed[each] > 0),
    )


def _logins_to(nut: Installation, name: str) -> list[Login]:
    """Those of other hosts, to the UPS itself or to a repeater of it that works."""
    found = other_logins(nut, name)
    for repeater in repeaters(nut, name):
        if repeater == name or has_data(nut, repeater):
            found += other_logins(nut, repeater)
    return [Login(name, address) for address in found]


def _possible_logins(host: Host, names: list[str], its_addresses: set[str]) -> list[Login]:
    its_upses = filter(host.is_on, names)
    return [Login(name, address) for name in its_upses for address in sorted(its_addresses)]


def has_data(nut: Installation, name: str) -> bool:
    """upsd takes logins for a UPS whose driver is dead."""
    with suppress(NutbridgeError):
        return "ups.status" in upsd.variables(nut.own_upsd(name))
    return False


def repeaters(nut: Installation, name: str) -> Iterator[str]:
    """The sections that serve the UPS under a second name, as a QNAP needs."""
    with suppress(ConfigError):
        for section, lines in nut.sections("ups.conf").items():
            port = conf.value(lines, "port") or ""
            if conf.value(lines, "driver") == "dummy-ups" and "@" in port:
                source = upsd.Target.parse(port)
                if source.ups == name and is_this_host(source.host):
                    yield section


def other_logins(nut: Installation, name: str) -> list[str]:
    """The addresses that are logged in to this host's UPS `name`, less its own upsmon's."""
    try:
        server, asked = nut.own_upsd(name), [each.target.host for each in nut.monitored(name)]
    except ConfigError:
        if os.access(nut.folder / "upsmon.conf", os.R_OK):
            raise
        server, asked = upsd.Target(name), ["localhost"]  # not root, so it is taken for the usual
    logins = upsd.clients(server)
    if asked and (own := _own_login(asked[0], logins)):
        logins.remove(own)
    return logins


def _own_login(asked: str, logins: list[str]) -> str | None:
    """Where the connection of an upsmon comes from, if it asks this host by that name."""
    if address := addresses.as_address(asked):
        candidates = ["127.0.0.1" if address.startswith("127.") else address]
    else:
        others = [each for each in logins if not addresses.is_loopback(each)]
        candidates = ["::1", "127.0.0.1", *filter(is_this_host, others)]
    return next((each for each in candidates if each in logins), None)
