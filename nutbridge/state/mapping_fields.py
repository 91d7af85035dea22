"""What each key in a row of a mapping may hold."""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from nutbridge.errors import suggest
from nutbridge.state.status import STATUS_WORDS

MOST_DECIMALS = 6
_LARGEST_SCALE = 1e9


class _Check(NamedTuple):
    fits: Callable[[Any], bool]
    wanted: str  # completes "must be"


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[ -~]{1,100}", value))


def _is_table_of_texts(value: object) -> bool:
    return isinstance(value, dict) and all(_is_text(each) for each in value.values())


# These two compare the type itself, since isinstance would take true and false for numbers.
def _is_scale(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= _LARGEST_SCALE


def _is_whole_up_to(most: int) -> Callable[[Any], bool]:
    return lambda value: type(value) is int and 0 <= value <= most


_TEXT = _Check(_is_text, "1 to 100 characters of plain ASCII, in quotes")
_SWITCH = _Check(lambda value: isinstance(value, bool), "true or false")
VARIABLE_FIELDS = {
    "reading": _TEXT,
    "scale": _Check(_is_scale, "a number, without quotes"),
    "decimals": _Check(_is_whole_up_to(MOST_DECIMALS), f"a whole number from 0 to {MOST_DECIMALS}"),
    "words": _Check(_is_table_of_texts, 'a table of ASCII texts, as in { on = "enabled" }'),
    "optional": _SWITCH,
}
FLAG_FIELDS = {
    "text": _TEXT,
    "status": _Check(
        lambda value: value in ("", *STATUS_WORDS), f'one of {", ".join(STATUS_WORDS)}, or ""'
    ),
    "alarm": _Check(_is_whole_up_to(3), "1 (worst), 2, 3, or 0 for none"),
    "outage": _SWITCH,
    "notice": _SWITCH,
}


def check_known(word: str, known: Collection[str], kind: str) -> None:
    if word not in known:
        raise ValueError(f"unknown {kind} '{word}'; {suggest(word, known)}")


def checked_fields(row: object, checks: dict[str, _Check]) -> dict[str, Any]:
    if not isinstance(row, dict):
        raise ValueError(f"give a table with {', '.join(checks)}; or false, to remove the entry")
    for key, value in row.items():
        check_known(key, checks, "key")
        if not checks[key].fits(value):
            raise ValueError(f"{key} must be {checks[key].wanted}")
    return row
