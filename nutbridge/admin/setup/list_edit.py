"""Adding hosts to their list, and taking them off it."""

import os

from nutbridge.admin.installation import Installation
from nutbridge.admin.room import host_list
from nutbridge.admin.room.host_list import Host
from nutbridge.admin.setup.editing import ConfEdit
from nutbridge.errors import ConfigError, suggest
from nutbridge.nut import conf
from nutbridge.nut.words import Line, word

_HEADING = (
    "# The other hosts on this host's UPS, one on each line: HOST NAME SECONDS [UPS]\n"
    "# SECONDS is how long it takes to halt. After an edit, run 'sudo nutbridge setup --start'.\n"
    f"FORMAT {host_list.FORMAT}\n"
)


class ListEdit:
    """An edit of the list of hosts, which keeps a person's comments and order."""

    def __init__(self, nut: Installation) -> None:
        self._path = host_list.path_of(nut)
        self.hosts = host_list.read(nut)
        self._file = ConfEdit(self._path, 0o644, os.getegid())
        self._file.keeps_backup = False

    def _lines(self) -> list[tuple[Host, Line]]:
        return host_list.entries_of(self._path, self._file.sections)

    def entry(self, name: str, halts_in: int | None, ups: str | None) -> Host:
        """What is not given stays as the list has it."""
        new = Host(name, ups=ups)
        earlier = next((each for each in self.hosts if each.overlaps(new)), new)
        return Host(name, halts_in or earlier.halts_in, ups or earlier.ups)

    def put(self, hosts: list[Host]) -> None:
        """Each replaces what the list says of it."""
        if not self._file.sections[conf.GLOBAL]:
            self._file.append(_HEADING)
        present, replaced = self._lines(), []
        for host in hosts:
            parts = ("HOST", host.name, str(host.halts_in), host.ups)
            text = " ".join(word(part) for part in parts if part is not None)
            earlier = [line for each, line in present if each.overlaps(host)]
            if earlier:
                self._file.rewrite(earlier[0], text)
                replaced += earlier[1:]
            else:
                self._file.append(f"{text}\n")
        self._file.remove(replaced)
        self._save()

    def remove(self, names: list[str], ups: str | None) -> None:
        present, lines = self._lines(), []
        for name in names:
            its_own = [line for each, line in present if each.overlaps(Host(name, ups=ups))]
            if not its_own:
                advice = suggest(name, [e.name for e in self.hosts], "'nutbridge hosts' shows it")
                raise ConfigError(f"{name} is not on the list; {advice}")
            lines += its_own
        self._file.remove(lines)
        self._save()

    def _save(self) -> None:
        self.hosts = [host for host, _ in self._lines()]
        try:
            if self._file:
                self._file.apply()
        except OSError as error:
            raise ConfigError(f"cannot write {self._path}: {error.strerror}; use sudo") from None
