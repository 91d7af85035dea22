"""The file that lists the other hosts on this host's UPSes, in the grammar of NUT's own files."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin.installation import Installation
from nutbridge.admin.room.addresses import as_host
from nutbridge.admin.setup.editing import ConfEdit
from nutbridge.config.source import our_sections
from nutbridge.errors import ConfigError, suggest
from nutbridge.nut import conf
from nutbridge.nut.words import Line, word

FILE, FORMAT = "nutbridge-hosts.conf", 1
MAX_HOSTS, MAX_SECONDS, USUAL_SECONDS = 1000, 3600, 60
_HEADING = (
    "# The other hosts on this host's UPS, one on each line: HOST NAME SECONDS [UPS]\n"
    "# SECONDS is how long it takes to halt. After an edit, run 'sudo nutbridge setup'.\n"
    f"FORMAT {FORMAT}\n"
)
_FORM = "write 'HOST NAME SECONDS', such as 'HOST nas 120'"


class Host(NamedTuple):
    name: str
    halts_in: int = USUAL_SECONDS
    ups: str | None = None  # None if it may be on any

    def is_on(self, ups: str) -> bool:
        return self.ups is None or self.ups.lower() == ups.lower()

    def overlaps(self, other: "Host") -> bool:
        return self.name == other.name and (other.ups is None or self.is_on(other.ups))


def path_of(nut: Installation) -> Path:
    return nut.folder / FILE


def read(nut: Installation) -> list[Host]:
    """Raises ConfigError, naming the line."""
    return [host for host, _ in _entries(path_of(nut), nut.sections(FILE))]


def slowest(hosts: list[Host], ups: str) -> Host | None:
    return max((each for each in hosts if each.is_on(ups)), key=lambda e: e.halts_in, default=None)


def checked_name(text: str) -> str:
    if name := as_host(text):
        return name
    raise ConfigError(f"'{text[:80]}' is no host name or IP address; give one with no port or user")


def _entries(path: Path, sections: conf.Sections) -> list[tuple[Host, Line]]:
    if len(sections) > 1:
        raise ConfigError(f"{path} takes no [sections]; {_FORM}")
    lines = sections[conf.GLOBAL]
    if not lines:
        return []
    heading, *rows = lines
    if [each.upper() for each in heading.words] != ["FORMAT", str(FORMAT)]:
        raise ConfigError(
            f"{path}:{heading.number}: this release reads a list that begins with 'FORMAT {FORMAT}'"
        )
    _refuse_too_many(path, len(rows))
    entries: list[tuple[Host, Line]] = []
    for line in rows:
        try:
            host = _parse(line)
            if any(host.overlaps(earlier) for earlier, _ in entries):
                raise ConfigError(f"{host.name} is listed twice; remove one of its lines")
        except ConfigError as error:
            raise ConfigError(f"{path}:{line.number}: {error}") from None
        entries.append((host, line))
    return entries


def _refuse_too_many(path: Path, count: int) -> None:
    if count > MAX_HOSTS:
        raise ConfigError(f"{path} is over the limit of {MAX_HOSTS} hosts")


def _parse(line: Line) -> Host:
    if line.problem or line.lost_characters:
        raise ConfigError(line.problem or "it holds a character that is not ASCII; retype it")
    match line.words:
        case [key, name, seconds, *ups] if key.upper() == "HOST" and len(ups) <= 1:
            if not (re.fullmatch(r"\d{1,5}", seconds) and 0 < int(seconds) <= MAX_SECONDS):
                raise ConfigError(f"give the seconds as a whole number from 1 to {MAX_SECONDS}")
            return Host(checked_name(name), int(seconds), *ups)
    raise ConfigError(_FORM)


class Edit:
    """Keeps the comments and the order of a list that a person has written."""

    def __init__(self, nut: Installation) -> None:
        self._nut, self._path = nut, path_of(nut)
        self.hosts = read(nut)
        self._file = ConfEdit(self._path, 0o644, os.getegid())
        self._file.keeps_backup = False

    def _lines(self) -> list[tuple[Host, Line]]:
        return _entries(self._path, self._file.sections)

    def put(self, hosts: list[Host]) -> None:
        """Each replaces what the list says of it."""
        ours = our_sections(self._nut.sections("ups.conf"))
        for ups in {each.ups for each in hosts if each.ups} - set(ours):
            raise ConfigError(f"nutbridge drives no [{ups}]; {suggest(ups, ours)}")
        if not self._file.sections[conf.GLOBAL]:
            self._file.append(_HEADING)
        present, replaced = self._lines(), []
        for host in hosts:
            text = " ".join(word(str(part)) for part in ("HOST", *host) if part is not None)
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
