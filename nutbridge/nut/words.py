"""NUT's word grammar, shared by its configuration files and its sockets."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_WORD = 512
MAX_WORDS = 32
MAX_VALUE = 255  # what upsd keeps of a value, counted after escaping

_TOKEN = re.compile(
    r"""(?P<end>\n|\Z) | \#[^\n]* | (?P<equals>=)
      | "(?P<quoted>(?:[^"\\\n\#]+|\\.)*)(?P<close>"?)
      | (?P<bare>(?:[^\s=\#\\]+|\\.)+)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_ESCAPED = re.compile(r"\\(.)", re.DOTALL)
_UNPRINTABLE = re.compile(r"[^ -~]")
_SPECIAL = re.compile(r'[\\"#]')


class Line(NamedTuple):
    number: int
    words: list[str]
    problem: str = ""
    lost_characters: bool = False


def split_lines(data: bytes) -> Iterator[Line]:
    """Every line that holds a word or a mistake."""
    number = first = 1  # they differ once a backslash has continued a line
    words: list[str] = []
    problem, lost = "", False
    for token in _TOKEN.finditer(data.decode("latin-1")):
        if token["end"] is not None:
            if words:
                yield Line(first, words, problem, lost)
            number += 1
            first = number
            words, problem, lost = [], "", False
        elif not token[0].startswith("#"):
            number += token[0].count("\n")
            raw = token["equals"] or token["bare"] or token["quoted"]
            if not raw.isascii():
                lost = True
            word = _UNPRINTABLE.sub("", _ESCAPED.sub(r"\1", raw))
            is_unclosed_quote = token["quoted"] is not None and not token["close"]
            if is_unclosed_quote:
                problem = r"a quote is not closed, or holds a bare '#' (write it as \#)"
            elif len(word) > MAX_WORD:
                problem = f"a word is longer than NUT's limit of {MAX_WORD} characters"
            if len(words) == MAX_WORDS:
                problem = f"the line has more than NUT's limit of {MAX_WORDS} words"
            elif word or token["bare"] is None:  # only a quoted word may be empty
                words.append(word[:MAX_WORD])


def split_words(line: bytes) -> list[str]:
    """The words of one socket line; none if it is malformed."""
    parsed = next(split_lines(line), None)
    return parsed.words if parsed and not parsed.problem else []


def escape(value: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", _UNPRINTABLE.sub("?", value))


def quote(value: str, limit: int = MAX_VALUE) -> str:
    """Any text as exactly one word."""
    escaped = escape(value[:limit])[:limit]
    trailing_backslashes = len(escaped) - len(escaped.rstrip("\\"))
    if trailing_backslashes % 2 == 1:  # the limit has cut an escape in half
        escaped = escaped.removesuffix("\\")
    return f'"{escaped}"'


def word(value: str) -> str:
    """Like quote, but bare where that reads the same."""
    return value if re.fullmatch(r"[\w/.:@,+-]+", value, re.ASCII) else quote(value, MAX_WORD)
