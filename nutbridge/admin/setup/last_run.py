"""The list of the files that setup last wrote, by which --undo puts the earlier ones back."""

import hashlib
import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from nutbridge.admin.installation import Installation
from nutbridge.admin.setup.changes import PRIVATE_MODE, Change, FileEdit, Removal
from nutbridge.errors import ConfigError, NutbridgeError
from nutbridge.files import create_toml, parse_toml, read_state_file
from nutbridge.logs import log

FORMAT = 1
SYSTEM_FOLDER = Path("/var/lib/nutbridge")
_NAME = "nutbridge-setup.undo"
_MAX_BYTES = 64 * 1024


class Written(NamedTuple):
    """A file as setup left it."""

    path: Path
    backup: Path | None  # None if the file was new
    checksum: str


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class LastRun:
    def __init__(self, nut: Installation) -> None:
        self._nut = nut
        private_folder = Path(os.environ.get("NUT_STATEPATH") or nut.folder)
        self.path = (private_folder if nut.is_private else SYSTEM_FOLDER) / _NAME

    def keep(self, changes: list[Change]) -> None:
        """Of those that were applied. A run that wrote none of NUT's files leaves the list."""
        edits = [each for each in changes if isinstance(each, FileEdit) and each.is_applied]
        files = tuple(
            (each.path.name, each.backup.name if each.backup else "", _checksum(each.data))
            for each in edits
            if each.path.parent == self._nut.folder
        )
        if not files:
            return
        try:
            self.path.parent.mkdir(0o755, exist_ok=True)
            self.forget()
            values = {"format": FORMAT, "folder": str(self._nut.folder), "files": files}
            create_toml(self.path, values)
        except OSError as error:
            log.warning("--undo will not know of this run: %s: %s", self.path, error.strerror)

    def forget(self) -> None:
        with suppress(FileNotFoundError):
            self.path.unlink()

    def read(self) -> list[Written]:
        if not os.path.lexists(self.path):
            return []
        details = self.path.lstat()
        # In a private NUT's state folder, its user could have put another in its place.
        others_can_write = details.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if details.st_uid not in (0, os.geteuid()) or others_can_write:
            raise ConfigError(f"{self.path} is not setup's own; restore the *.bak files by hand")
        try:
            stored = parse_toml(read_state_file(self.path, _MAX_BYTES).decode())
            if stored["format"] != FORMAT:
                raise ValueError("another format")
            rows = stored["files"] if stored["folder"] == str(self._nut.folder) else []
            return [self._written(*row) for row in rows]
        except (KeyError, TypeError, ValueError):
            raise ConfigError(f"{self.path} is damaged; restore the *.bak files by hand") from None

    def _written(self, name: str, backup: str, checksum: str) -> Written:
        path = self._nut.folder / Path(name).name
        beside = path.resolve().with_name(Path(backup).name) if backup else None
        return Written(path, beside, checksum)

    def undoing(self) -> list[Change]:
        """Refuses if that would lose a later edit."""
        changes: list[Change] = []
        for path, backup, checksum in self.read():
            if not path.exists() or _checksum(path.read_bytes()) != checksum:
                earlier = f"; the earlier one is {backup}" if backup else ""
                raise NutbridgeError(
                    f"{path} has changed since setup wrote it, so nothing was undone{earlier}"
                )
            if not backup:
                changes.append(Removal(path))
                continue
            if not backup.is_file():
                raise NutbridgeError(f"{backup} is gone, so nothing was undone")
            edit = FileEdit(path, PRIVATE_MODE, path.stat().st_gid)
            edit.text = backup.read_bytes().decode("latin-1")
            changes.append(edit)
        return changes
