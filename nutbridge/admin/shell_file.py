"""nut.conf as the shell reads it, without running it."""

import re
import shlex
from typing import NamedTuple

_ASSIGNMENT = re.compile(r"(?P<name>[A-Za-z_]\w*)=(?P<value>.*)", re.ASCII | re.DOTALL)
# A word with its quotes, a semicolon, or a quote that is never closed.
_PIECE = re.compile(r"""(?:[^ \t;'"\\]|\\.?|'[^']*'|"(?:[^"\\]|\\.)*")+|;|['"]""")
_MORE_THAN_TEXT = re.compile(r"[$`&|<>()]|\\$")  # an expansion, an operator or a continued line


class ShellFile(NamedTuple):
    values: dict[str, str]
    other_lines: dict[int, str]  # by number: those that are more than assignments
    syntax_error: int | None  # the line; the shell gives up on such a file


def parse(data: bytes) -> ShellFile:
    """A CR or a byte-order mark stays, as it does for the shell."""
    values: dict[str, str] = {}
    other_lines = {}
    syntax_error = None
    for number, line in enumerate(data.decode(errors="replace").split("\n"), 1):
        commands, is_broken = _commands_in(line)
        if is_broken and syntax_error is None:
            syntax_error = number
        for words in commands:
            assigned = _assignments(words)
            if assigned is None:
                other_lines[number] = line
            else:
                values |= assigned
    return ShellFile(values, other_lines, syntax_error)


def _commands_in(line: str) -> tuple[list[list[str]], bool]:
    """The words of each, and whether the line has a syntax error."""
    commands: list[list[str]] = [[]]
    is_broken = False
    for piece in _PIECE.findall(line):
        if piece.startswith("#"):
            break
        if piece in ("'", '"') or (piece == ";" and not commands[-1]):
            is_broken = True
        elif piece == ";":
            commands.append([])
        else:
            commands[-1].append(piece)
    return [words for words in commands if words], is_broken


def _assignments(words: list[str]) -> dict[str, str] | None:
    """None if the command does more than assign and export plain text."""
    if _MORE_THAN_TEXT.search("".join(words)):
        return None
    matches = [_ASSIGNMENT.fullmatch(word) for word in words]
    if words[0] != "export" and not all(matches):
        return None
    return {match["name"]: _unquoted(match["value"]) for match in matches if match}


def _unquoted(word: str) -> str:
    lexer = shlex.shlex(word, posix=True)
    lexer.whitespace, lexer.whitespace_split, lexer.commenters = "", True, ""
    return "".join(lexer)
