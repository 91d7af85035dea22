"""The file that lists the other hosts on this host's UPSes, in the grammar of NUT's own files."""

import re
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin.addresses import as_host
from nutbridge.admin.installation import Installation
from nutbridge.errors import ConfigError
from nutbridge.nut import conf
from nutbridge.nut.words import Line

FILE = "nutbridge-hosts.conf"
FORMAT = 1
MAX_HOSTS = 1000
MAX_SECONDS, USUAL_SECONDS = 3600, 60  # that a host takes to halt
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
    return [host for host, _ in entries_of(path_of(nut), nut.sections(FILE))]


def checked_name(text: str) -> str:
    if name := as_host(text):
        return name
    raise ConfigError(f"'{text[:80]}' is no host name or IP address; give one with no port or user")


def entries_of(path: Path, sections: conf.Sections) -> list[tuple[Host, Line]]:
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
    if len(rows) > MAX_HOSTS:
        raise ConfigError(f"{path} is over the limit of {MAX_HOSTS} hosts")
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


def _parse(line: Line) -> Host:
    if line.problem or line.lost_characters:
        raise ConfigError(line.problem or "it holds a character that is not ASCII; retype it")
    match line.words:
        case [key, name, seconds, *ups] if key.upper() == "HOST" and len(ups) <= 1:
            if not (re.fullmatch(r"\d{1,5}", seconds) and 0 < int(seconds) <= MAX_SECONDS):
                raise ConfigError(f"give the seconds as a whole number from 1 to {MAX_SECONDS}")
            return Host(checked_name(name), int(seconds), *ups)
    raise ConfigError(_FORM)
