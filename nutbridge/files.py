"""Reading the files that users write, and finding the ones that we ship."""

import codecs
import errno
import os
import re
import stat
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nutbridge.errors import ConfigError

_MAX_KEY_PARTS = 16  # tomllib's memory grows with the square of this
_SNIFFED_BYTES = 64  # a NUL this early means that the file is not UTF-8 text
# A comment, or a string in any of TOML's four kinds of quotes, whether closed or not.
_TEXT_OR_COMMENT = re.compile(
    r"""\#.* | "{3} (?s:\\.|.)*? (?:"{3,5}|\Z) | '{3} (?s:.)*? (?:'{3,5}|\Z)
      | " (?:\\.|[^"\n])*+ "? | ' [^'\n]* '?""",
    re.VERBOSE,
)


def read_state_file(path: Path, limit: int) -> bytes:
    """One of ours, in a folder where NUT's user could leave a link for root to follow."""
    return _read_text_file(path, limit, os.O_NOFOLLOW)


def refuse_planted_links(path: Path) -> None:
    """Raises OSError if root would be led through a folder's link that another user made."""
    if os.geteuid() != 0:
        return
    for folder in path.absolute().parents:
        if folder.is_symlink() and folder.lstat().st_uid != 0:
            raise OSError(errno.ELOOP, f"{folder} is a symbolic link of another user's")


def read_user_file(path: Path, limit: int) -> bytes:
    """The bytes of a text file, without a byte-order mark and with LF line ends."""
    return _read_text_file(path, limit, 0)


def _read_text_file(path: Path, limit: int, flags: int) -> bytes:
    flags |= os.O_NONBLOCK | os.O_NOCTTY  # a named pipe would hang the start
    try:
        if flags & os.O_NOFOLLOW:
            refuse_planted_links(path)
        with open(path, "rb", opener=lambda name, mode: os.open(name, mode | flags)) as f:
            if not stat.S_ISREG(os.fstat(f.fileno()).st_mode):
                raise ConfigError(f"{path} is not a regular file; give the path of a text file")
            data = f.read(limit + 1)
    except OSError as error:
        fix = "run with sudo" if isinstance(error, PermissionError) else "check the path"
        raise ConfigError(f"cannot read {path}: {error.strerror}; {fix}") from None
    if len(data) > limit:
        raise ConfigError(f"{path} is over the limit of {limit // 1024} KiB; is it the right file?")
    return _as_plain_text(data, path)


def _as_plain_text(data: bytes, path: Path) -> bytes:
    if (
        data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        or b"\0" in data[:_SNIFFED_BYTES]
    ):
        raise ConfigError(f"{path} is UTF-16, UTF-32 or not text; save it as UTF-8 or ASCII")
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    if b"\r" in data.strip() and b"\n" not in data.strip():
        raise ConfigError(f"{path} ends its lines with CR alone; save it with LF line ends")
    return data


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError, and quickly, whatever the text."""
    for key in re.split(r"[=,\n]", _TEXT_OR_COMMENT.sub("", text)):
        if key.count(".") >= _MAX_KEY_PARTS:
            raise ValueError(f"a key has over {_MAX_KEY_PARTS} parts; put a NUT name in quotes")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("not valid TOML: nested too deeply") from None


def toml_value(value: object) -> str:
    if isinstance(value, str):
        return f'"{"".join(map(_toml_character, value))}"'
    if isinstance(value, tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, int):
        return str(value).lower()  # a bool is an int too, and TOML writes true and false
    return f"{value:.3f}".rstrip("0").rstrip(".")


def _toml_character(character: str) -> str:
    if " " <= character <= "~" and character not in '"\\':
        return character
    return f"\\U{ord(character):08x}"


def create_toml(path: Path, values: Mapping[str, object]) -> None:
    """Raises OSError, also if the file exists, so that no link is followed."""
    with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
        file.writelines(f"{key} = {toml_value(each)}\n" for key, each in values.items())


def shipped(relative: str) -> Path:
    """A data file: at the top of a checkout, or under data/ in an installed package."""
    package = Path(__file__).parent
    installed = package / "data" / relative
    return installed if installed.exists() else package.parent / relative
