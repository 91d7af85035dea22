"""What the files of an installed NUT say."""

import ipaddress
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin import processes, programs, shell_file
from nutbridge.admin.upsd import DEFAULT_PORT, Target
from nutbridge.errors import ConfigError
from nutbridge.nut import conf, paths
from nutbridge.nut.words import Line

# NUT's unit generator deletes an instance's drop-ins under /etc whenever its section changes.
DROP_IN_FOLDER = Path("/usr/local/lib/systemd/system")
PACKAGED_GENERATOR = Path("/lib/systemd/system-generators/nutbridge-generator")
PRIMARY = ("primary", "master")
SERVER_MODES = ("standalone", "netserver")
UPSMON_MODES = (*SERVER_MODES, "netclient")
UPSMON_DEFAULTS = {
    "MINSUPPLIES": 1,
    "POLLFREQ": 5,
    "POLLFREQALERT": 5,
    "FINALDELAY": 5,
    "HOSTSYNC": 15,
    "DEADTIME": 15,
}
_MONITOR_WORDS = 6  # the keyword, and the fields of Monitored
_WITH_SECTIONS = ("ups.conf", "upsd.users")
_REACHES_LOOPBACK = {
    "localhost": "localhost",
    **dict.fromkeys(("127.0.0.1", "0.0.0.0", "*"), "127.0.0.1"),
    **dict.fromkeys(("::1", "::"), "::1"),
}


class Monitored(NamedTuple):
    """A MONITOR line of upsmon.conf."""

    target: Target
    supplies: str
    user: str
    password: str
    role: str

    @classmethod
    def from_line(cls, line: Line) -> "Monitored":
        _, target, supplies, user, password, role, *_ = line.words
        return cls(Target.parse(target), supplies, user, password, role)

    @property
    def power_value(self) -> int:
        """How many of this host's supplies the UPS feeds, as upsmon reads it."""
        return max(whole_number(self.supplies, 0), 0)

    @property
    def is_primary(self) -> bool:
        return self.role.lower() in PRIMARY


def is_this_host(host: str) -> bool:
    """By its name, or by an address that can be bound here. Asks no name server."""
    if _short_name(host) in ("localhost", _short_name(socket.gethostname())):
        return True
    for address in _addresses(host):
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with suppress(OSError), socket.socket(family) as probe:
            probe.bind((address, 0))
            return True
    return False


def _short_name(host: str) -> str:
    return host.lower().partition(".")[0]


def _addresses(host: str) -> set[str]:
    """By /etc/hosts alone."""
    with suppress(ValueError):
        return {str(ipaddress.ip_address(host))}
    name = host.lower()
    found = {"127.0.0.1", "::1"} if name == "localhost" else set()
    with suppress(OSError):
        for line in Path("/etc/hosts").read_text(errors="replace").lower().splitlines():
            without_comment, _, _ = line.partition("#")
            match without_comment.split():
                case [address, *names] if name in names:
                    found.add(address)
    return found


def whole_number(text: str | None, usual: int) -> int:
    """As C's atoi reads it, which is what upsmon uses."""
    if text is None:
        return usual
    digits = re.match(r"[+-]?\d{1,9}", text)
    return int(digits[0]) if digits else 0


def _may_act_as_primary(user_lines: list[Line]) -> bool:
    """By an upsmon line in upsd.users, or by the actions that such a line stands for."""
    actions = set()
    for line in user_lines:
        key, *words = map(str.lower, line.words)
        if key == "upsmon" and words and words[-1] in PRIMARY:
            return True
        if key == "actions":
            actions.update(words)
    return {"login", "fsd"} <= actions and not actions.isdisjoint(PRIMARY)


class Installation:
    """NUT's configuration folder: the system's, or a private one that NUT_CONFPATH names."""

    def __init__(self) -> None:
        self.folder = paths.config_dir()
        self.is_private = self.folder != paths.system_layout().config

    def sections(self, file: str) -> conf.Sections:
        path = self.folder / file
        try:
            missing = conf.planned(path) is None and not path.exists()
        except PermissionError:
            missing = False  # reading it gives the better message
        return conf.parse(b"") if missing else conf.read(path)

    def lines(self, file: str, key: str) -> list[Line]:
        """Only ups.conf and upsd.users have sections. Elsewhere NUT skips a [line], and goes on."""
        sections = self.sections(file)
        parts = [sections[conf.GLOBAL]] if file in _WITH_SECTIONS else sections.values()
        return sorted(line for part in parts for line in part if line.words[0] == key)

    def value(self, file: str, key: str) -> str | None:
        if file == "nut.conf":
            return self.nut_conf().values.get(key)
        if file == "ups.conf":
            return conf.value(self.lines(file, key), key)
        # Here '=' is a word like any other, so 'MINSUPPLIES = 1' has the value '='.
        given = [line.words[1] for line in self.lines(file, key) if line.words[1:]]
        return given[-1] if given else None

    def nut_conf(self) -> shell_file.ShellFile:
        return shell_file.parse(self.nut_conf_bytes())

    def nut_conf_bytes(self) -> bytes:
        self.sections("nut.conf")  # refuses what is unreadable or too large
        path = self.folder / "nut.conf"
        if (planned := conf.planned(path)) is not None:
            return planned
        return path.read_bytes() if path.exists() else b""

    def upsmon_number(self, key: str, usual: int | None = None) -> int:
        usual = UPSMON_DEFAULTS.get(key, 0) if usual is None else usual
        return whole_number(self.value("upsmon.conf", key), usual)

    def driver_path(self) -> Path:
        """Where upsdrvctl looks for us."""
        folder = self.value("ups.conf", "driverpath") or programs.driver_folder()
        return Path(folder) / paths.DRIVER

    def running_upsd(self) -> processes.Process | None:
        return processes.upsd_in(paths.state_dir(self.value("upsd.conf", "STATEPATH")))

    def listening(self) -> list[tuple[str, int]]:
        """The address and the port of each LISTEN line."""
        found = []
        for line in self.lines("upsd.conf", "LISTEN"):
            match line.words:
                case [_, address, port, *_] if port:
                    found.append((address, whole_number(port, DEFAULT_PORT)))
                case [_, address, *_]:
                    found.append((address, DEFAULT_PORT))
                case _:
                    found.append(("", DEFAULT_PORT))
        return found

    def upsd_on_loopback(self, name: str) -> Target | None:
        for address, port in self.listening():
            if address in _REACHES_LOOPBACK:
                return Target(name, _REACHES_LOOPBACK[address], port)
        return None

    def own_upsd(self, name: str) -> Target:
        if on_loopback := self.upsd_on_loopback(name):
            return on_loopback
        for address, port in self.listening():
            if is_this_host(address):
                return Target(name, address, port)
        return Target(name)

    def reaches_upsd(self, target: Target) -> bool:
        """Whether upsd.conf, as it is now, listens where `target` points."""
        wanted = _addresses(target.host)  # none for a name that only a name server knows

        def serves(address: str) -> bool:
            if address == "0.0.0.0":
                return any(":" not in each for each in wanted)
            return address in ("::", "*") or bool(wanted & _addresses(address))

        lines = self.listening() or [("localhost", DEFAULT_PORT)]
        return any(port == target.port and (not wanted or serves(each)) for each, port in lines)

    def monitored(self, name: str | None = None) -> list[Monitored]:
        """All MONITOR lines, or those for `name`: this host's UPS, or another's as UPS@HOST."""
        entries = []
        for line in self.lines("upsmon.conf", "MONITOR"):
            if len(line.words) < _MONITOR_WORDS:
                raise ConfigError(
                    f"{self.folder / 'upsmon.conf'}:{line.number}: "
                    "too few words; write 'MONITOR UPS@HOST SUPPLIES USER PASSWORD primary'"
                )
            entries.append(Monitored.from_line(line))
        return [each for each in entries if name is None or self.is_line_for(name, each)]

    def is_line_for(self, name: str, entry: Monitored) -> bool:
        if "@" in name:
            return str(entry.target).lower() == name.lower()
        return entry.target.ups.lower() == name.lower() and not self.is_joined(entry)

    def is_joined(self, entry: Monitored) -> bool:
        """Whether it is another NUT that serves this UPS, be it one on this machine."""
        if not (entry.is_primary and is_this_host(entry.target.host)):
            return not self.serves(entry.target)
        # A primary's line that leads nowhere is a mistake in this NUT, if it is a server at all.
        return not self._has_section(entry.target) and self.value("nut.conf", "MODE") == "netclient"

    def serves(self, target: Target) -> bool:
        return is_this_host(target.host) and self._has_section(target) and self.reaches_upsd(target)

    def _has_section(self, target: Target) -> bool:
        return target.ups.lower() in map(str.lower, self.sections("ups.conf"))

    def usual_upsd(self, name: str) -> Target:
        """This host's or, on a secondary, the primary's. With no `name`, for any UPS."""
        if self.value("nut.conf", "MODE") == "netclient":
            for each in self.joined():
                if name in ("", each.target.ups):
                    return each.target
        return self.own_upsd(name)

    def joined(self) -> list[Monitored]:
        return [each for each in self.monitored() if self.is_joined(each)]

    def primary_password(self, user: str) -> str | None:
        """The password of an upsd user who may act as primary."""
        lines = self.sections("upsd.users").get(user, [])
        if not _may_act_as_primary(lines):
            return None
        for line in lines:
            match line.words:
                case [key, "=", password, *_] if key.lower() == "password":
                    return password  # upsd ignores a second one
        return None

    @staticmethod
    def drop_in(name: str, file: str) -> Path:
        return DROP_IN_FOLDER / f"nut-driver@{name}.service.d" / file
