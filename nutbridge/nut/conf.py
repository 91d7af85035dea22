"""NUT's configuration files, as lines grouped under their [section]."""

from pathlib import Path

from nutbridge.files import read_user_file
from nutbridge.nut.words import Line, split_lines

MAX_BYTES = 256 * 1024
GLOBAL = ""

Sections = dict[str, list[Line]]


def parse(data: bytes) -> Sections:
    sections: Sections = {GLOBAL: []}
    current = sections[GLOBAL]
    for line in split_lines(data):
        first = line.words[0]
        if len(first) > 2 and first.startswith("[") and first.endswith("]"):
            current = sections.setdefault(first[1:-1], [])
        else:
            current.append(line)
    return sections


def read(path: Path) -> Sections:
    return parse(read_user_file(path, MAX_BYTES))


def value(lines: list[Line], key: str) -> str | None:
    """The last `key = value` or `KEY value`, as NUT would take it."""
    for line in reversed(lines):
        arguments = line.words[2:] if line.words[1:2] == ["="] else line.words[1:]
        if line.words[0] == key and arguments:
            return arguments[0]
    return None
