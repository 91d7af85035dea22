"""nut.conf as the shell reads it, without running it."""

import re
import shlex
from typing import NamedTuple

_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)=(.*)", re.ASCII | re.DOTALL)
_PIECE = re.compile(r"""(?:[^ \t;'"\\]|\\.?|'[^']*'|"(?:[^"\\]|\\.)*")+|;|['"]""")


class ShellFile(NamedTuple):
    values: dict[str, str]
    other_lines: dict[int, str]  # by number: those that are more than assignments
    syntax_error: int | None  # the line; the shell gives up on such a file


def parse(data: bytes) -> ShellFile:
    """A CR or a byte-order mark stays, as it does for the shell."""
    values: dict[str, str] = {}
    other_lines, broken = {}, None
    for number, line in enumerate(data.decode(errors="replace").split("\n"), 1):
        commands: list[list[str]] = [[]]
        for piece in _PIECE.findall(line):
            if piece.startswith("#"):
                break
            if piece in ("'", '"') or (piece == ";" and not commands[-1]):
                broken = broken or number
            elif piece == ";":
                commands.append([])
            else:
                commands[-1].append(piece)
        for words in filter(None, commands):
            exported = words[0] == "export"
            matches = [_ASSIGNMENT.fullmatch(each) for each in words[exported:]]
            if re.search(r"[$`&|<>()]|\\$", "".join(words)) or not (exported or all(matches)):
                other_lines[number] = line
            else:
                values |= {match[1]: _unquoted(match[2]) for match in matches if match}
    return ShellFile(values, other_lines, broken)


def _unquoted(word: str) -> str:
    lexer = shlex.shlex(word, posix=True)
    lexer.whitespace, lexer.whitespace_split, lexer.commenters = "", True, ""
    return "".join(lexer)
