"""Loads, checks and applies mappings/: readings, flags and actions under their NUT names."""

import re
import tomllib
from collections.abc import Callable, Collection
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from nutbridge.errors import ConfigError
from nutbridge.files import parse_toml, read_user_file, shipped
from nutbridge.protocols.reading import Value
from nutbridge.state.mapping_fields import (
    FLAG_FIELDS,
    MOST_DECIMALS,
    VARIABLE_FIELDS,
    check_known,
    checked_fields,
)
from nutbridge.state.status import Flag

FORMAT = 1
MAX_BYTES = 128 * 1024
_FORMATS = [f"z.{decimals}f" for decimals in range(MOST_DECIMALS + 1)]  # z shows -0 as 0
_TABLES = ("variables", "flags", "commands")
_LONGEST_NAME = 128
_NAME = re.compile(r"[a-z][\w-]{0,39}(\.[\w-]{1,40}){1,7}", re.ASCII)

_NO_MARKUP = str.maketrans("<>", "()")  # upsstats.cgi puts values into its page as they are

_Row = TypeVar("_Row")
_Document = dict[str, Any]


class Variable(NamedTuple):
    reading: str
    scale: float = 1
    decimals: int = 0
    words: dict[str, str] | None = None
    optional: bool = False  # only some units of the protocol give it


class Mapping(NamedTuple):
    variables: dict[str, Variable]
    flags: dict[str, Flag]
    commands: dict[str, str]

    def promises(self, name: str) -> bool:
        """Whether any unit of this protocol can be expected to give the variable."""
        return name in self.variables and not self.variables[name].optional

    def apply(self, values: dict[str, Value]) -> dict[str, str]:
        variables = {}
        for name, variable in self.variables.items():
            value = values.get(variable.reading)
            if value is None or value == "":
                continue
            if isinstance(value, str):
                word = variable.words.get(value) if variable.words else None
                variables[name] = word or value.translate(_NO_MARKUP)
            else:
                variables[name] = format(value * variable.scale, _FORMATS[variable.decimals])
        return variables

    def raised(self, flags: Collection[str]) -> list[Flag]:
        return [flag for name, flag in self.flags.items() if name in flags] if flags else []


def check_variable_name(name: str) -> None:
    if not _NAME.fullmatch(name) or len(name) > _LONGEST_NAME:
        raise ValueError("not a NUT name; use words joined by dots, such as input.voltage")
    if name.lower() in ("ups.status", "ups.alarm") or name.startswith("driver."):
        raise ValueError("the driver alone sets this name; remove it")


def load_mapping(name: str, overlay: Path | None = None) -> Mapping:
    if overlay is None:
        return _built_in(name)
    return parse_overlay(name, read_user_file(overlay, MAX_BYTES), str(overlay))


def parse_overlay(name: str, data: bytes, origin: str) -> Mapping:
    try:
        return _lay_over(_built_in(name), parse_toml(data.decode()), trusted=False)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{origin}:{line}: not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{origin}: not valid TOML: {error}") from None
    except ValueError as error:
        raise ConfigError(f"{origin}: {error}") from None


@cache
def _built_in(name: str) -> Mapping:
    document = tomllib.loads(shipped(f"mappings/{name.replace('/', '-')}.toml").read_text())
    base = _built_in(document.pop("extends")) if "extends" in document else Mapping({}, {}, {})
    return _lay_over(base, document, trusted=True)


def _lay_over(base: Mapping, document: _Document, trusted: bool) -> Mapping:
    """A built-in file names all that its protocol gives, so it is what a user's is checked by."""
    for key in document:
        check_known(key, ("format", *_TABLES), "table")
    if document.get("format", FORMAT) != FORMAT:
        raise ValueError(f"format: write 'format = {FORMAT}'; for a later one, upgrade nutbridge")
    mapping = Mapping(
        _merge("variables", base.variables, document, partial(_variable, base, trusted)),
        _merge("flags", base.flags, document, partial(_flag, base, trusted)),
        _merge("commands", base.commands, document, partial(_command, base, trusted)),
    )
    for word in ("OB", "LB"):
        if all(each.status != word for each in mapping.flags.values()):
            raise ValueError(f"flags: none gives {word}, so no host would shut down; restore one")
    return mapping


def _variable(base: Mapping, trusted: bool, name: str, row: object) -> Variable:
    check_variable_name(name)
    old = base.variables.get(name, Variable(reading=""))
    new = old._replace(**checked_fields(row, VARIABLE_FIELDS))
    if not new.reading:
        raise ValueError('needs a reading, as in { reading = "load" }')
    if not trusted:
        readings = {variable.reading for variable in base.variables.values()}
        check_known(new.reading, sorted(readings), "reading")
    return new


def _flag(base: Mapping, trusted: bool, name: str, row: object) -> Flag:
    if not trusted:
        check_known(name, base.flags, "flag")
    old = base.flags.get(name, Flag(text=name))
    new = old._replace(**checked_fields(row, FLAG_FIELDS))
    return new._replace(pinned=not trusted and new.status != old.status)


def _command(base: Mapping, trusted: bool, name: str, action: object) -> str:
    check_variable_name(name)
    if not isinstance(action, str) or not name.islower():
        raise ValueError("give a lower-case command name, and an action's name in quotes")
    if not trusted:
        check_known(action, base.commands.values(), "action")
    return action


def _merge(
    table: str, base: dict[str, _Row], document: _Document, build: Callable[[str, object], _Row]
) -> dict[str, _Row]:
    rows = document.get(table, {})
    if not isinstance(rows, dict):
        raise ValueError(f"{table}: must be a table; write [{table}] on a line of its own")
    merged = dict(base)
    for name, row in rows.items():
        try:
            if table != "flags" and "." not in name and isinstance(row, dict):
                raise ValueError('put the whole NUT name in quotes, as in "input.voltage"')
            if row is False:
                check_known(name, base, "entry")
                del merged[name]
            else:
                merged[name] = build(name, row)
        except ValueError as error:
            raise ValueError(f'{table}."{name}": {error}') from None
    return merged
