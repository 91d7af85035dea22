"""What the files of an installed NUT say."""

import socket
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin.upsd import DEFAULT_PORT, Target
from nutbridge.errors import ConfigError
from nutbridge.nut import conf, paths
from nutbridge.nut.words import Line

# NUT's unit generator deletes an instance's drop-ins under /etc whenever its section changes.
DROP_IN_FOLDER = Path("/usr/local/lib/systemd/system")
PACKAGED_GENERATOR = Path("/lib/systemd/system-generators/nutbridge-generator")
PRIMARY = ("primary", "master")
SERVER_MODES = ("standalone", "netserver")
_LOOPBACK = {"127.0.0.1": "127.0.0.1", "localhost": "localhost", "::1": "::1"}
_REACHES_LOOPBACK = _LOOPBACK | {"0.0.0.0": "127.0.0.1", "*": "127.0.0.1", "::": "::1"}


class Monitored(NamedTuple):
    """A MONITOR line of upsmon.conf."""

    target: Target
    supplies: str
    user: str
    password: str
    role: str


def is_this_host(host: str) -> bool:
    return host in _LOOPBACK or host.startswith("127.") or host == socket.gethostname()


class Installation:
    def __init__(self) -> None:
        self.folder = paths.config_dir()
        self.is_private = self.folder != paths.system_layout().config

    def sections(self, file: str) -> conf.Sections:
        path = self.folder / file
        try:
            missing = not path.exists()
        except PermissionError:
            missing = False  # reading it gives the better message
        return conf.parse(b"") if missing else conf.read(path)

    def lines(self, file: str, key: str) -> list[Line]:
        return [line for line in self.sections(file)[conf.GLOBAL] if line.words[0] == key]

    def value(self, file: str, key: str) -> str | None:
        return conf.value(self.lines(file, key), key)

    def driver_path(self) -> Path:
        """Where upsdrvctl looks for us."""
        folder = self.value("ups.conf", "driverpath") or paths.system_layout().drivers
        return Path(folder) / paths.DRIVER

    def upsd_on_loopback(self, name: str) -> Target | None:
        for line in self.lines("upsd.conf", "LISTEN"):
            address, port = [*line.words[1:], "", ""][:2]
            if address in _REACHES_LOOPBACK:
                number = int(port) if port.isdecimal() else DEFAULT_PORT
                return Target(name, _REACHES_LOOPBACK[address], number)
        return None

    def monitored(self, name: str | None = None) -> list[Monitored]:
        """All MONITOR lines, or those for this host's UPS `name`."""
        entries = []
        for line in self.lines("upsmon.conf", "MONITOR"):
            if len(line.words) < 6:
                raise ConfigError(
                    f"{self.folder / 'upsmon.conf'}:{line.number}: "
                    "too few words; write 'MONITOR UPS@HOST SUPPLIES USER PASSWORD primary'"
                )
            entries.append(Monitored(Target.parse(line.words[1]), *line.words[2:6]))
        if name is None:
            return entries
        return [e for e in entries if e.target.ups == name and is_this_host(e.target.host)]

    def primary_password(self, user: str) -> str | None:
        """The password of an upsd user who may act as primary."""
        lines = self.sections("upsd.users").get(user, [])
        return conf.value(lines, "password") if conf.value(lines, "upsmon") in PRIMARY else None

    @staticmethod
    def drop_in(name: str, file: str) -> Path:
        return DROP_IN_FOLDER / f"nut-driver@{name}.service.d" / file
