"""What it takes to turn this machine's NUT into a stand-alone system for one UPS."""

import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin import installation, programs, scanning
from nutbridge.admin.installation import SERVER_MODES, Installation
from nutbridge.admin.scanning import Place
from nutbridge.admin.setup import poweroff_wait
from nutbridge.admin.setup.changes import (
    Change,
    DriverLink,
    FileEdit,
    GroupMembership,
    Removal,
)
from nutbridge.admin.setup.files import NutFiles
from nutbridge.config.settings import OPTIONS
from nutbridge.config.source import our_sections
from nutbridge.driver.detect import Unit
from nutbridge.errors import ConfigError
from nutbridge.files import shipped
from nutbridge.link.options import USB_KEYS
from nutbridge.nut import conf, paths
from nutbridge.nut.process import account
from nutbridge.nut.words import MAX_WORD, word
from nutbridge.options import AUTO

CONVERTIBLE = ("nutdrv_qx", "blazer_ser", "blazer_usb", "riello_ser")
_DROP_IN = "nutbridge.conf"
_NETWORK_DROP_IN = "nutbridge-network.conf"
_GROUP_READS_AND_WRITES = stat.S_IRGRP | stat.S_IWGRP


class Wishes(NamedTuple):
    """The owner's flags for setup. None keeps what is there, or else takes the usual value."""

    listen_port: int | None = None
    shutdown_command: str | None = None
    powerdown_flag: str | None = None
    halt_after: int | None = None
    halt_below_charge: int | None = None
    halt_below_runtime: int | None = None
    redundant: bool = False  # the other UPSes can carry this host without this one
    watch_only: bool = False  # this one does not feed it
    poweroff_wait: int | None = None

    @property
    def halt_options(self) -> dict[str, str]:
        """Those that are given, as ups.conf takes them."""
        options = {
            "halt_after": self.halt_after,
            "halt_below_charge": self.halt_below_charge,
            "halt_below_runtime": self.halt_below_runtime,
        }
        return {key: str(limit) for key, limit in options.items() if limit}

    @property
    def are_for_one_ups(self) -> bool:
        return bool(self.halt_options) or self.redundant or self.watch_only

    def check(self) -> None:
        check_storable(self.shutdown_command, self.powerdown_flag)


def check_storable(*texts: str | None) -> None:
    for text in texts:
        if text is not None and not scanning.can_store(text):
            raise ConfigError(f"NUT cannot store '{text}'; give 1 to {MAX_WORD} ASCII characters")


class Standalone(NutFiles):
    """The plan for a host that has the UPS's cable. It edits the texts, and writes nothing."""

    def __init__(self, nut: Installation) -> None:
        super().__init__(nut)
        self._ups_conf = self.edits["ups.conf"]
        self._refuse_a_broken_heading()

    def _refuse_a_broken_heading(self) -> None:
        """Its section would be taken for missing, and be written anew without its options."""
        for name, lines in self._ups_conf.sections.items():
            drivers = self._ups_conf.lines("driver", name)
            stranded = drivers if name == conf.GLOBAL else drivers[1:]
            for line in lines:
                has_a_bracket = line.words[0].startswith("[") or line.words[0].endswith("]")
                if has_a_bracket and any(each.number > line.number for each in stranded):
                    raise ConfigError(
                        f"{self._ups_conf.path}:{line.number}: NUT does not take this for a "
                        "section's heading; write it as [NAME], with both brackets and no space"
                    )

    @property
    def sections(self) -> conf.Sections:
        """Those of ups.conf, with the edits so far."""
        return {name: lines for name, lines in self._ups_conf.sections.items() if name}

    def translate_stock_options(self, name: str) -> None:
        """blazer's ondelay is in minutes."""
        lines = self.sections[name]
        minutes = conf.value(lines, "ondelay") or ""
        if (conf.value(lines, "driver") or "").startswith("blazer") and minutes.isdecimal():
            self.set_options(name, ondelay=str(60 * int(minutes)))

    def section_for(self, port: str | None, address: int | None, name: str | None) -> str | None:
        """The section that already drives this UPS. Its driver may hold the port."""
        ours = our_sections(self.sections)
        for section, lines in self.sections.items():
            its_port, its_address = conf.value(lines, "port"), conf.value(lines, "address")
            if not its_port or (port and not scanning.same_port(port, its_port)):
                continue
            if port and section not in ours:
                can_convert = conf.value(lines, "driver") in CONVERTIBLE
                by_converting = "add --convert, or " if can_convert else ""
                raise ConfigError(
                    f"[{section}] in ups.conf gives {port} to another driver; {by_converting}"
                    "change its line to 'driver = nutbridge', and run setup again"
                )
            fits = address is None or its_address in (None, str(address))
            if section in ours and fits and (port or name in (None, section)):
                return section
        return None

    def check_new_name(self, name: str) -> None:
        if alike := [each for each in self.sections if each.lower() == name.lower()]:
            raise ConfigError(f"--name {name}: ups.conf has [{alike[0]}]; give an unused name")
        if not re.fullmatch(r"\w[\w.-]*", name, re.A):
            raise ConfigError(f"--name {name}: give an unused name of letters, digits, - and _")
        paths.socket_path(name, self.nut.value("ups.conf", "statepath"))  # raises if too long

    def add_section(
        self, name: str | None, port: str, unit: Unit, selectors: dict[str, str] | None = None
    ) -> str:
        name = name or scanning.free_name(list(self.sections))
        self.check_new_name(name)
        check_storable(port)
        ports = (conf.value(lines, "port") or "" for lines in self.sections.values())
        shared = any(scanning.same_port(port, other) for other in ports)
        for other in our_sections(self.sections):  # or its driver could no longer have the port
            if scanning.same_port(port, conf.value(self.sections[other], "port") or ""):
                self._ups_conf.set_flag(other, "shared")
        self._ups_conf.append(scanning.section_text(name, port, unit, shared, selectors))
        return name

    def set_options(self, name: str, **options: str | None) -> None:
        for key, value in options.items():
            check_storable(value)
            self._ups_conf.set_option(name, key, value)

    def repoint(self, name: str, place: Place, unit: Unit) -> None:
        """The section keeps every line that still applies."""
        unfitting = [
            key
            for key, option in OPTIONS.items()
            if option.protocols and unit.protocol not in option.protocols
        ]
        if place.usb or place.port != AUTO:  # if not, its own selectors found it
            unfitting += USB_KEYS
        removed: dict[str, str | None] = dict.fromkeys([*unfitting, *Unit._fields])
        options = removed | unit.options() | dict(place.selectors)
        self.set_options(name, port=place.port, **options)

    def retire(self, name: str) -> None:
        """A released name. Setup itself takes a section out only by `removal`."""
        self._ups_conf.comment_out_section(name)
        self.notes.append(f"No UPS answers for [{name}], so it is commented out and not watched.")

    def changes(self, name: str, wishes: Wishes) -> list[Change]:
        """Only what is not so already."""
        self.protect_with(name, wishes)
        return self.changes_for(name)

    def protect_with(self, name: str, wishes: Wishes) -> None:
        self.set_options(name, driver=paths.DRIVER, **wishes.halt_options)
        self.set_mode("standalone", SERVER_MODES)
        self.watching.drop_own_lines_except(list(self.sections))
        self._watch(name, wishes)
        self.watching.settings(wishes.shutdown_command, wishes.powerdown_flag)
        poweroff_wait.set_to(self, wishes.poweroff_wait)

    def changes_for(self, name: str) -> list[Change]:
        """The edits so far, and what the section needs besides them."""
        port = conf.value(self.sections[name], "port") or ""
        others = [
            *self._make_the_driver_findable(),
            *self._port_access(name, port),
            *self._drop_ins(name, port),
        ]
        others += poweroff_wait.hook(self)
        needed = [each for each in others if each]  # an edit that changes nothing is false
        return [*self.edited(), *needed, *self.privacy()]

    def _watch(self, name: str, wishes: Wishes) -> None:
        watching = self.watching
        was_only_watched = watching.lines_for(name) and not watching.feeds_the_host(name)
        is_one_more = watching.make_room_for(name, wishes.watch_only)
        watching.watch(name, wishes.listen_port)
        if wishes.watch_only:
            watching.count_as_no_supply(name)
            self.set_options(name, sdorder="-1", redundant=None)  # a halt must not cut its load
        elif wishes.redundant:
            watching.allow_the_loss_of(name)
            if was_only_watched:
                self.set_options(name, sdorder=None)
            for each in self.redundant_sections():
                self._ups_conf.set_flag(each, "redundant")
        elif is_one_more:
            self._note_one_more_ups(name)
        for each in our_sections(self.sections):
            if not watching.lines_for(each):
                self.notes.append(f"upsmon does not watch [{each}]; run setup with --name {each}.")

    def _note_one_more_ups(self, name: str) -> None:
        if self.watching.can_spare(name):
            effect = "the others halt this host as before"
        else:
            effect = f"[{name}] running low halts this host, and the others do as before"
        self.notes.append(
            f"upsmon watches another UPS too. MINSUPPLIES is raised, so that {effect}. If the "
            f"host can do without [{name}], add --redundant; if that does not feed it, add "
            "--watch-only."
        )

    def redundant_sections(self) -> list[str]:
        """Ours that feed this host, and whose running empty does not halt it."""
        return [name for name in our_sections(self.sections) if self.watching.can_spare(name)]

    def removal(self, name: str) -> list[Change]:
        self._ups_conf.remove_section(name)
        self.watching.drop(name)
        if any(map(self.watching.lines_for, our_sections(self.sections))):
            self.watching.refuse_if_only_watching()
        if not self.sections:
            mode = "netclient" if self.watching.lines_for() else "none"
            self.set_mode(mode, good_enough=(mode, "none", None))
        elif not self.watching.lines_for():
            self.watching.need_no_supplies()
        removals = self._removals_from_the_system(name)
        if self.shell_value("MODE") == "none":
            removals += poweroff_wait.remove(self)
        return [*self.edited(), *removals]

    def _removals_from_the_system(self, name: str) -> list[Change]:
        """The section's drop-ins and, with our last section, the link that setup made."""
        files = [self.nut.drop_in(name, file) for file in (_DROP_IN, _NETWORK_DROP_IN)]
        if not our_sections(self.sections) and not installation.PACKAGED_GENERATOR.exists():
            link = self.nut.driver_path()
            if link.is_symlink():
                files.append(link)
        if self.nut.is_private:
            return []
        return [Removal(path) for path in files if os.path.lexists(path)]

    def _make_the_driver_findable(self) -> Iterator[Change]:
        """A link, or else an edit of driverpath."""
        path = self.nut.driver_path()
        if path.is_file() and os.access(path, os.X_OK):
            return
        executable = programs.own_executable()
        only_ours = len(our_sections(self.sections)) == len(self.sections)
        if self.nut.is_private and only_ours and not self.nut.value("ups.conf", "driverpath"):
            # A private NUT leaves the system's driver folder alone.
            folder = str(executable.parent)
            check_storable(folder)
            self._ups_conf.text = f"driverpath = {word(folder)}\n\n{self._ups_conf.text}"
        else:
            yield DriverLink(path, executable)

    def _port_access(self, name: str, port: str) -> Iterator[Change]:
        runs_as = conf.value([*self._ups_conf.sections[conf.GLOBAL], *self.sections[name]], "user")
        if port != AUTO and os.path.exists(port) and not programs.can_use(runs_as, port):
            details, user = os.stat(port), account(runs_as).pw_name
            group_may_use = details.st_mode & _GROUP_READS_AND_WRITES == _GROUP_READS_AND_WRITES
            is_roots_group = details.st_gid == 0
            if group_may_use and not is_roots_group and os.geteuid() == 0:
                yield GroupMembership(user, details.st_gid)
            else:
                self.notes.append(f"User {user} cannot open {port}; give it access by a udev rule.")

    def _drop_ins(self, name: str, port: str) -> Iterator[Change]:
        if self.nut.is_private or installation.PACKAGED_GENERATOR.exists():
            return
        if Path("/lib/systemd/system/nut-driver@.service").exists():
            files = [_DROP_IN, _NETWORK_DROP_IN] if "://" in port else [_DROP_IN]
            for file in files:
                edit = FileEdit(self.nut.drop_in(name, file), 0o644, 0)
                edit.text = edit.text or shipped(f"packaging/systemd/{file}").read_text()
                yield edit
