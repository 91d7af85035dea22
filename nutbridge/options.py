"""How a stage declares its options: dataclass fields that carry a parser and a line of help."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, dataclass_transform

from nutbridge.errors import suggest

AUTO = "auto"


class Option(NamedTuple):
    parse: Callable[[str], object] | None  # None for a flag
    help: str
    protocols: tuple[str, ...] = ()  # empty for all
    needs_restart: bool = False


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"\+?[0-9]{1,9}", text) or not low <= int(text) <= high:
            raise ValueError(f"give a whole number from {low} to {high}")
        return int(text)

    return parse


def decimal(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not re.fullmatch(r"[+-]?([0-9]*\.)?[0-9]+", text) or not low <= float(text) <= high:
            raise ValueError(f"give a number from {low:g} to {high:g}, with a point for decimals")
        return float(text)

    return parse


def one_of(*choices: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(suggest(text, choices))
        return text.lower()

    return parse


def value(parse: Callable[[str], object], default: object, help: str, **traits: Any) -> Any:
    return field(default=default, metadata={"option": Option(parse, help, **traits)})


def flag(help: str, **traits: Any) -> Any:
    return field(default=False, metadata={"option": Option(None, help, **traits)})


@dataclass_transform(frozen_default=True)
class Options:
    """A group of options. Settings joins all groups; each stage is typed to see only its own."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {each.name: each.metadata["option"] for each in fields(cls) if each.metadata}  # type: ignore[arg-type]


class OwnValues(Options):
    """The default.NAME and override.NAME lines."""

    defaults: Mapping[str, str] = field(default_factory=dict)
    overrides: Mapping[str, str] = field(default_factory=dict)

    def given(self, variable: str) -> str | None:
        """The user's own value for a NUT variable."""
        return self.overrides.get(variable, self.defaults.get(variable))


def is_given(value: object) -> bool:
    """The number 0 is given, though it equals False."""
    return value is not None and value is not False and value != ()
