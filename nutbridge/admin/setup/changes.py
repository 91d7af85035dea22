"""Changes to the system that can be shown first and made afterwards."""

import difflib
import grp
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin import programs
from nutbridge.errors import NutbridgeError

PRIVATE_MODE = 0o640  # for root to write, and NUT's group to read
# What leads up to a password, the password, the words after it, and any comment.
_SECRETS = re.compile(
    r"""( (?:password|community)\w*\s*[=:]?\s* | MONITOR\s+(?:\S+\s+){3} | CERTIDENT\s+\S+\s+ )
        (?:"(?:[^"\\]|\\.)*"|\S+) ([^#]*) .*""",
    re.IGNORECASE | re.VERBOSE,
)


def _trailing_comment(line: str) -> str:
    """With the line's CR. To NUT, an unescaped '#' begins a comment, even between quotes."""
    words = re.match(r"(?:[^\\#]|\\.?)*", line)
    comment = line.removeprefix(words[0].rstrip()) if words else line
    if "#" not in comment:
        return "\r" if line.endswith("\r") else ""
    return f" {comment}" if comment.startswith("#") else comment


def _free_backup_name(path: Path) -> Path:
    stem = f"{path}.{time.strftime('%Y%m%d-%H%M%S')}"
    backup, number = Path(f"{stem}.bak"), 0
    while backup.exists():
        number += 1
        backup = Path(f"{stem}-{number}.bak")
    return backup


class FileEdit:
    """A file's new text, true if it differs. Edits keep every byte that they need not change."""

    def __init__(self, path: Path, mode: int, group: int) -> None:
        self.path, self._mode, self._group = path, mode, group
        self._old = path.read_bytes().decode("latin-1") if path.exists() else None
        self.text = self._old or ""
        self.is_applied, self.keeps_backup = False, True
        self.backup: Path | None = None  # once applied, if there was a file

    def __bool__(self) -> bool:
        return self.text != (self._old or "")

    @property
    def data(self) -> bytes:
        return self.text.encode("latin-1")

    def append(self, text: str) -> None:
        if self.text and not self.text.endswith("\n"):
            self.text += "\n"
        if self.text and text.startswith("["):
            self.text += "\n"  # a blank line before a section
        self.text += text

    def replace_line(self, number: int, text: str) -> None:
        lines = self.text.split("\n")
        lines[number - 1] = text + _trailing_comment(lines[number - 1])
        self.text = "\n".join(lines)

    def describe(self) -> Iterator[str]:
        def shown(text: str) -> list[str]:
            lines = text.encode("latin-1").decode(errors="replace").expandtabs().splitlines()
            return [_SECRETS.sub(r"\1********\2", line) for line in lines]

        # With no context, since a comment may hold a password in any form.
        before = "/dev/null" if self._old is None else str(self.path)
        old, new = shown(self._old or ""), shown(self.text)
        if old == new:
            return iter([f"correct a password or the line ends in {self.path}"])
        return difflib.unified_diff(old, new, before, str(self.path), n=0, lineterm="")

    def apply(self) -> None:
        path = self.path.resolve()  # a symlinked file stays one
        path.parent.mkdir(parents=True, exist_ok=True)
        if self._old is not None and self.keeps_backup:
            self.backup = _free_backup_name(path)
            self._write(self.backup, self._old)
        self._write(path, self.text)
        self.is_applied = True

    def _write(self, path: Path, text: str) -> None:
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with open(descriptor, "wb") as file:
                file.write(text.encode("latin-1"))
                file.flush()
                if os.geteuid() == 0:
                    os.fchown(descriptor, 0, self._group)
                os.fchmod(descriptor, self._mode)
                os.fsync(descriptor)
            os.replace(temporary, path)
        finally:
            Path(temporary).unlink(missing_ok=True)


class DriverLink(NamedTuple):
    path: Path
    target: Path

    def describe(self) -> Iterator[str]:
        yield f"link {self.path} -> {self.target}"

    def apply(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.is_symlink():
            self.path.unlink()
        elif self.path.exists():
            shutil.move(self.path, f"{self.path}.bak")
        self.path.symlink_to(self.target)


class GroupMembership(NamedTuple):
    user: str
    group: int

    def describe(self) -> Iterator[str]:
        yield f"add user {self.user} to group {grp.getgrgid(self.group).gr_name}, to open the port"

    def apply(self) -> None:
        command = [str(programs.find("usermod")), "-aG", str(self.group), self.user]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise NutbridgeError(f"'{' '.join(command)}' failed: {result.stderr.strip()}")


class Privacy(NamedTuple):
    """Closing a file that holds passwords to other users."""

    path: Path
    group: int

    def describe(self) -> Iterator[str]:
        yield f"make {self.path} readable by root and NUT alone"

    def apply(self) -> None:
        if os.geteuid() == 0:
            os.chown(self.path, -1, self.group)
        self.path.chmod(PRIVATE_MODE)


class Removal(NamedTuple):
    path: Path

    def describe(self) -> Iterator[str]:
        yield f"remove {self.path}"

    def apply(self) -> None:
        self.path.unlink()


Change = FileEdit | DriverLink | GroupMembership | Privacy | Removal
