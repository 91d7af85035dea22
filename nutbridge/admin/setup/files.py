"""NUT's files, as a run of setup will leave them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager

from nutbridge.admin import shell_file
from nutbridge.admin.doctor.boot import SECRET_FILES, is_open_to_all, upsd_user
from nutbridge.admin.installation import Installation
from nutbridge.admin.setup.changes import PRIVATE_MODE, Change, Privacy
from nutbridge.admin.setup.editing import ConfEdit
from nutbridge.admin.setup.watching import Watching
from nutbridge.nut import conf
from nutbridge.nut.process import account

_FILES = ("ups.conf", "nut.conf", "upsd.conf", "upsd.users", "upsmon.conf")


class NutFiles:
    """The planned edits of NUT's five files, and the notes that go with them to the owner."""

    def __init__(self, nut: Installation) -> None:
        self.nut = nut
        for file in _FILES:
            nut.sections(file)  # one that cannot be read stops everything, before any probe
        self._group = account(upsd_user(nut)).pw_gid  # drivers read ups.conf while still root
        self.edits = {
            file: ConfEdit(nut.folder / file, PRIVATE_MODE, self._group) for file in _FILES
        }
        self.watching = Watching(nut, self.edits)
        self.notes: list[str] = []

    def as_if_written(self) -> AbstractContextManager[None]:
        return conf.as_if_written({edit.path: edit.data for edit in self.edits.values() if edit})

    def edited(self) -> list[Change]:
        return [edit for edit in self.edits.values() if edit]

    def privacy(self) -> Iterator[Change]:
        for file in SECRET_FILES:
            edit = self.edits[file]
            if not edit and is_open_to_all(edit.path):
                yield Privacy(edit.path, self._group)

    def shell_value(self, key: str) -> str | None:
        """Of nut.conf."""
        return shell_file.parse(self.edits["nut.conf"].data).values.get(key)

    def set_shell_value(self, key: str, value: str | None) -> None:
        """In nut.conf. None comments it out."""
        edit = self.edits["nut.conf"]
        rows = enumerate(edit.text.split("\n"), 1)
        present = [(n, row) for n, row in rows if re.match(rf"\s*(export\s+)?{key}\b[^;]*$", row)]
        for number, row in present:
            assignment, _, _ = row.partition("#")  # replace_line keeps the comment
            edit.replace_line(number, f"{key}={value}" if value else f"#{assignment}")
        if value and not present:
            edit.append(f"{key}={value}\n")

    def set_mode(self, mode: str, good_enough: tuple[str | None, ...]) -> None:
        edit = self.edits["nut.conf"]
        # To the shell, a byte-order mark and a CR are text.
        edit.text = edit.text.removeprefix(codecs.BOM_UTF8.decode("latin-1")).replace("\r\n", "\n")
        if self.shell_value("MODE") in good_enough:
            return
        is_misspelt_server = self.shell_value("MODE") != "netserver" and re.search(
            r"(?m)^[^#\n]*\bMODE\b[^#\n]*netserver", edit.text
        )
        if mode == "standalone" and is_misspelt_server:
            mode = "netserver"
        self.set_shell_value("MODE", mode)
