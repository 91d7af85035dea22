"""What it takes to turn this machine's NUT into a stand-alone system for one UPS."""

import os
import re
import secrets
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin import installation, programs, scanning
from nutbridge.admin.installation import SERVER_MODES, Installation
from nutbridge.admin.setup.changes import Change, DriverLink, FileEdit, GroupMembership
from nutbridge.admin.upsd import DEFAULT_PORT, Target
from nutbridge.config.source import our_sections
from nutbridge.driver.detect import Unit
from nutbridge.errors import ConfigError
from nutbridge.files import shipped
from nutbridge.nut import conf
from nutbridge.nut.process import account
from nutbridge.nut.words import MAX_WORD, escape, quote, word

_FILES = ("ups.conf", "nut.conf", "upsd.conf", "upsd.users", "upsmon.conf")


class Wishes(NamedTuple):
    """None keeps what is there, or else takes the usual value."""

    listen_port: int | None = None
    shutdown_command: str | None = None
    powerdown_flag: str | None = None

    def check(self) -> None:
        for text in (self.shutdown_command, self.powerdown_flag):
            if text is not None and not (
                re.fullmatch(r"[ -~]+", text) and len(escape(text)) <= MAX_WORD
            ):
                raise ConfigError(
                    f"NUT cannot store '{text}'; give 1 to {MAX_WORD} ASCII characters"
                )


class Standalone:
    def __init__(self, nut: Installation) -> None:
        self._nut = nut
        for file in _FILES:
            nut.sections(file)  # one that cannot be read stops everything, before any probe
        self._sections = nut.sections("ups.conf")
        self._user = nut.value("ups.conf", "user")
        group = account(self._user).pw_gid
        self._edits = {file: FileEdit(nut.folder / file, 0o640, group) for file in _FILES}
        self.notes: list[str] = []

    def section_for(self, port: str | None, address: int | None, name: str | None) -> str | None:
        """The section that already drives this UPS. Its driver may hold the port."""
        ours = our_sections(self._sections)
        for section, lines in self._sections.items():
            its_port, its_address = conf.value(lines, "port"), conf.value(lines, "address")
            if not section or not its_port or (port and not scanning.same_port(port, its_port)):
                continue
            if port and section not in ours:
                raise ConfigError(
                    f"[{section}] in ups.conf gives {port} to another driver; "
                    "change its line to 'driver = nutbridge', and run setup again"
                )
            fits = address is None or its_address in (None, str(address))
            if section in ours and fits and (port or name in (None, section)):
                return section
        return None

    def add_section(self, name: str | None, port: str, unit: Unit) -> str:
        taken = [section for section in self._sections if section]
        if name and (
            name.lower() in map(str.lower, taken) or not re.fullmatch(r"[\w.-]+", name, re.A)
        ):
            raise ConfigError(f"--name {name}: give an unused name of letters, digits, - and _")
        name = name or scanning.free_name(taken)
        ports = (conf.value(self._sections[section], "port") or "" for section in taken)
        shared = any(scanning.same_port(port, other) for other in ports)
        text = scanning.section_text(name, port, unit, shared)
        self._edits["ups.conf"].append(text)
        self._sections[name] = conf.parse(text.encode())[name]
        return name

    def changes(self, name: str, wishes: Wishes) -> list[Change]:
        """Only what is not so already."""
        port = conf.value(self._sections[name], "port") or ""
        if self._nut.value("nut.conf", "MODE") not in SERVER_MODES:
            self._set("nut.conf", "MODE", "MODE=standalone")
        self._monitor(self._listen(name, wishes.listen_port), wishes)
        others = [*self._driver_link(), *self._port_access(port), *self._drop_ins(name, port)]
        return [change for change in (*self._edits.values(), *others) if change]

    def _set(self, file: str, key: str, line: str) -> None:
        if present := self._nut.lines(file, key):
            self._edits[file].replace_line(present[-1].number, line)
        else:
            self._edits[file].append(f"{line}\n")

    def _listen(self, name: str, port: int | None) -> Target:
        target = self._nut.upsd_on_loopback(name)
        if target is None:
            target = Target(name, "127.0.0.1", port or DEFAULT_PORT)
            self._edits["upsd.conf"].append(f"LISTEN {target.host} {target.port}\n")
        elif port not in (None, target.port):
            raise ConfigError(
                f"upsd.conf listens on port {target.port} already; drop --listen-port"
            )
        return target

    def _monitor(self, target: Target, wishes: Wishes) -> None:
        nut = self._nut
        if not nut.monitored(target.ups):
            if nut.monitored():
                self.notes.append(
                    "upsmon watches another UPS too, and halts only when fewer than MINSUPPLIES "
                    "have power; check that in upsmon.conf."
                )
            role = "primary" if (programs.nut_version() or ()) >= (2, 8) else "master"
            user, password = self._account(role)
            self._edits["upsmon.conf"].append(
                f"MONITOR {target} 1 {user} {word(password)} {role}\n"
            )
        for key, wished, usual in (
            ("MINSUPPLIES", None, "1"),
            ("SHUTDOWNCMD", wishes.shutdown_command, "/sbin/shutdown -h +0"),
            ("POWERDOWNFLAG", wishes.powerdown_flag, "/etc/killpower"),
        ):
            present = nut.value("upsmon.conf", key)
            if (value := wished or present or usual) != present:
                text = quote(value, MAX_WORD) if key == "SHUTDOWNCMD" else word(value)
                self._set("upsmon.conf", key, f"{key} {text}")

    def _account(self, role: str) -> tuple[str, str]:
        users = self._nut.sections("upsd.users")
        names = (f"nutbridge{number or ''}" for number in count())
        user = next(n for n in names if n not in users or self._nut.primary_password(n))
        if (password := self._nut.primary_password(user)) is None:
            password = secrets.token_hex(16)
            self._edits["upsd.users"].append(
                f"[{user}]\n    password = {password}\n    upsmon {role}\n"
            )
        return user, password

    def _driver_link(self) -> Iterator[Change]:
        path = self._nut.driver_path()
        if path.is_file() and os.access(path, os.X_OK):
            return
        executable = programs.own_executable()
        if not programs.succeeds_as(self._user, executable, "-V"):
            self.notes.append(f"NUT's user cannot run {executable}; install it under /opt instead.")
        only_ours = len(our_sections(self._sections)) == len(self._sections) - 1
        if self._nut.is_private and only_ours and not self._nut.value("ups.conf", "driverpath"):
            # A private NUT leaves the system's driver folder alone.
            edit = self._edits["ups.conf"]
            edit.text = f"driverpath = {word(str(executable.parent))}\n\n{edit.text}"
        else:
            yield DriverLink(path, executable)

    def _port_access(self, port: str) -> Iterator[Change]:
        if os.path.exists(port) and not programs.can_use(self._user, port):
            details, user = os.stat(port), account(self._user).pw_name
            if details.st_gid and details.st_mode & 0o060 == 0o060 and os.geteuid() == 0:
                yield GroupMembership(user, details.st_gid)
            else:
                self.notes.append(f"User {user} cannot open {port}; give it access by a udev rule.")

    def _drop_ins(self, name: str, port: str) -> Iterator[Change]:
        if self._nut.is_private or installation.PACKAGED_GENERATOR.exists():
            return
        if Path("/lib/systemd/system/nut-driver@.service").exists():
            for file in ["nutbridge.conf"] + ["nutbridge-network.conf"] * ("://" in port):
                edit = FileEdit(self._nut.drop_in(name, file), 0o644, 0)
                edit.text = edit.text or shipped(f"packaging/systemd/{file}").read_text()
                yield edit
