"""NUT's configuration files, as lines grouped under their [section]."""

import codecs
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from nutbridge.files import read_user_file
from nutbridge.nut.words import Line, split_lines

MAX_BYTES = 256 * 1024
GLOBAL = ""  # the name under which the lines before any [section] are kept

Sections = dict[str, list[Line]]

_planned: dict[Path, bytes] = {}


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
    if path in _planned:
        return parse(_planned[path].removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n"))
    return parse(read_user_file(path, MAX_BYTES))


def planned(path: Path) -> bytes | None:
    return _planned.get(path)


@contextmanager
def as_if_written(texts: Mapping[Path, bytes]) -> Iterator[None]:
    """In the block, these files read as given, so that a change can be judged beforehand."""
    outer = dict(_planned)
    _planned.update(texts)
    try:
        yield
    finally:
        _planned.clear()
        _planned.update(outer)


def value(lines: list[Line], key: str) -> str | None:
    """The last `key = value` or `KEY value`, as NUT would take it."""
    for line in reversed(lines):
        name, *arguments = line.words
        if arguments and arguments[0] == "=":
            del arguments[0]
        if name == key and arguments:
            return arguments[0]
    return None
