"""Opening upsd to the other hosts on the UPS, and closing it again."""

import socket
from collections.abc import Iterator
from typing import NamedTuple

from nutbridge.admin import installation, programs, releases
from nutbridge.admin.addresses import as_address
from nutbridge.admin.installation import is_this_host, whole_number
from nutbridge.admin.room import host_list, listening
from nutbridge.admin.room.listening import ANY_IPV4, ANY_IPV6, LOOPBACK
from nutbridge.admin.room.remote_ups import SECONDARY_USER
from nutbridge.admin.setup.changes import Change, FileEdit, Removal
from nutbridge.admin.setup.files import NutFiles
from nutbridge.admin.upsd import DEFAULT_PORT, Target
from nutbridge.errors import ConfigError
from nutbridge.files import shipped
from nutbridge.nut import conf
from nutbridge.nut.words import Line


class FixedLogin(NamedTuple):
    """What a NAS's client asks for, which its owner cannot change."""

    ups: str
    user: str
    password: str


NAS_LOGINS = {"synology": FixedLogin("ups", "monuser", "secret")}
_DROP_IN = "nut-server.service.d/nutbridge-network.conf"


class Reach(NamedTuple):
    """What the owner asks of upsd."""

    opens: bool
    closes: bool
    addresses: list[str]
    nas: list[str]


class Invitation(NamedTuple):
    """What another host needs to log in."""

    target: Target
    user: str
    password: str


def checked_address(text: str) -> str:
    """upsd exits if it cannot look a LISTEN line up, so a name or an interface will not do."""
    address = None if "%" in text else as_address(text)
    if not address or address.startswith("fe80:"):
        raise ConfigError(
            f"--listen {text}: give an IP address of this host, with no port or interface"
        )
    if address == ANY_IPV6 and not is_this_host("::1"):
        raise ConfigError("--listen ::: this host has no IPv6")
    return address


class Serving:
    """The edits of upsd's LISTEN lines and of the logins for other hosts."""

    def __init__(self, files: NutFiles, name: str) -> None:
        """`name` is a section that upsmon watches, so upsd.conf has a LISTEN line for it."""
        self._files, self._name = files, name
        self._upsd, self._users = files.edits["upsd.conf"], files.edits["upsd.users"]
        with files.as_if_written():
            self._port = files.nut.own_upsd(name).port

    def open(self, addresses: list[str], nas: list[str]) -> Invitation:
        """With no `addresses`: on those that upsd.conf has already, or else on all."""
        served = [each for each in dict.fromkeys(addresses) if each != LOOPBACK]
        if not addresses:
            served = self._served_now() or [ANY_IPV4]
        self._warn_of_hosts_left_behind(served)
        self._listen_on(served)
        self._files.set_mode("netserver", ("netserver",))
        password = self._add_secondary(SECONDARY_USER, None)
        for kind in nas:
            self._add_nas(kind, NAS_LOGINS[kind])
        everywhere = any(map(listening.is_wildcard, served))
        named = served or [LOOPBACK]
        where = "every address of this host" if everywhere else " and ".join(named)
        self._files.notes.append(
            f"This opens TCP port {self._port} on {where}. Anyone who reaches it can read the "
            "UPS's state, and passwords travel in clear, so keep it to a network that you trust."
        )
        host = socket.gethostname() if everywhere else named[0]
        return Invitation(Target(self._name, host, self._port), SECONDARY_USER, password)

    def close(self) -> None:
        self._upsd.remove([e for e in self._upsd.lines("LISTEN") if _is_for_others(e)])
        self._listen_on([])
        self._files.set_mode("standalone", ("standalone",))
        fixed = {login.user: login.password for login in NAS_LOGINS.values()}
        for user in (SECONDARY_USER, *fixed):
            lines = self._users.sections.get(user)
            if lines and _is_mere_secondary(lines) and fixed.get(user) in (None, _password(lines)):
                self._users.remove_section(user)
        self._files.notes.append("No other host will hear of an outage from this one any more.")

    def drop_in(self) -> Iterator[Change]:
        """upsd binds its addresses once, so it should start when they are up."""
        path = installation.DROP_IN_FOLDER / _DROP_IN
        if self._files.nut.is_private:
            return
        if any(map(listening.may_be_down_at_boot, self._addresses())):
            edit = FileEdit(path, 0o644, 0)
            edit.text = edit.text or shipped("packaging/systemd/nutbridge-network.conf").read_text()
            if edit:
                yield edit
        elif path.exists():
            yield Removal(path)

    def _served_now(self) -> list[str]:
        served = self._addresses_for_others()
        for each in served:
            if not (as_address(each) or each == "*"):
                raise ConfigError(
                    f"upsd.conf listens on the name {each}, and upsd exits if that does not "
                    "resolve at boot; give an IP address with --listen"
                )
        return served

    def _warn_of_hosts_left_behind(self, served: list[str]) -> None:
        notes, is_listed = self._files.notes, host_list.path_of(self._files.nut).exists()
        dropped = set(self._addresses_for_others()) - set(served)
        if dropped and not any(map(listening.is_wildcard, served)):
            notes.append("A host that has joined by another address must join again.")
        if is_listed and SECONDARY_USER not in self._users.sections:
            notes.append("The password is new, so a host that has joined before must join again.")

    def _lines(self) -> list[Line]:
        return [each for each in self._upsd.lines("LISTEN") if _port_of(each) == self._port]

    def _addresses(self) -> list[str]:
        return [_address_of(line) for line in self._lines()]

    def _addresses_for_others(self) -> list[str]:
        return [_address_of(line) for line in self._lines() if _is_for_others(line)]

    def _listen_on(self, served: list[str]) -> None:
        surest = _surest_of(served)
        own = [each for each in self._addresses() if each == "::1"]
        wanted = _without_clashes([*served, *own, surest])
        self._upsd.remove([line for line in self._lines() if _address_of(line) not in wanted])
        for address in wanted:
            if address != surest and address not in self._addresses():
                self._upsd.append(f"LISTEN {address} {self._port}\n")
        self._put_where_it_is_vital(surest)
        needs_all = programs.nut_is_at_least(releases.NEEDS_ALL_LISTENERS)
        if needs_all and any(map(listening.may_be_down_at_boot, wanted)):
            self._upsd.set_directive(listening.ALLOW_NOT_ALL, "true")

    def _put_where_it_is_vital(self, address: str) -> None:
        is_first, text = listening.needs_its_first_line(), f"LISTEN {address} {self._port}"
        its_own = [line for line in self._lines() if _address_of(line) == address]
        if its_own:
            lines = self._upsd.lines("LISTEN")
            vital = lines[0] if is_first else lines[-1]
            if its_own == [vital]:
                return
        self._upsd.remove(its_own)
        if is_first and (others := self._upsd.lines("LISTEN")):
            self._upsd.insert_before(others[0], text)
        else:
            self._upsd.append(f"{text}\n")

    def _add_secondary(self, user: str, fixed_password: str | None) -> str:
        """Returns its password."""
        lines = self._users.sections.get(user)
        if lines is None:
            watching = self._files.watching
            return watching.add_user(user, watching.word_for("secondary"), fixed_password)
        password = _password(lines) or ""
        if not (password and _is_mere_secondary(lines) and fixed_password in (None, password)):
            raise ConfigError(
                f"upsd.users has a [{user}] with other rights or another password; rename or "
                "remove it, since a password that others know must not be able to halt this host"
            )
        return password

    def _add_nas(self, kind: str, login: FixedLogin) -> None:
        if login.ups not in map(str.lower, self._files.edits["ups.conf"].sections):
            raise ConfigError(
                f"--serve-nas {kind}: that client asks only for a UPS named '{login.ups}'; take "
                f"[{self._name}] out with --remove, and set it up again with --name {login.ups}"
            )
        self._add_secondary(login.user, login.password)
        port = "" if self._port == DEFAULT_PORT else f" It needs upsd on port {DEFAULT_PORT}."
        self._files.notes.append(
            f"The login of a {kind.capitalize()} is known to all, and can only watch. In its UPS "
            f"settings, give this host's address as the UPS server.{port}"
        )


def _without_clashes(addresses: list[str]) -> list[str]:
    wildcards = [each for each in addresses if listening.is_wildcard(each)]
    if ANY_IPV6 in wildcards:
        wildcards.append(ANY_IPV4)  # from NUT 2.8.1, the other is for IPv6 alone
    others = [a for a in addresses if not any(listening.covers(w, a) for w in wildcards)]
    return list(dict.fromkeys([*others, *wildcards]))


def _surest_of(served: list[str]) -> str:
    """The address for the LISTEN line that upsd binds first, and cannot do without."""
    if ANY_IPV6 in served and not programs.nut_is_at_least(releases.KEEPS_IPV6_APART):
        return ANY_IPV6  # there it takes IPv4 too, and fails if that is bound already
    if "*" in served:
        return "*"
    return ANY_IPV4 if any(map(listening.is_wildcard, served)) else LOOPBACK


def _address_of(line: Line) -> str:
    return listening.spelt(line.words[1]) if len(line.words) > 1 else ""


def _port_of(line: Line) -> int:
    return whole_number(line.words[2], DEFAULT_PORT) if len(line.words) > 2 else DEFAULT_PORT


def _is_for_others(line: Line) -> bool:
    return not listening.is_for_this_host_alone(_address_of(line))


def _password(lines: list[Line]) -> str | None:
    return conf.value(lines[::-1], "password")  # upsd ignores a second one


def _is_mere_secondary(lines: list[Line]) -> bool:
    rights = {" ".join(e.words).lower() for e in lines if e.words[0].lower() != "password"}
    return bool(rights) and rights <= {"upsmon secondary", "upsmon slave"}
