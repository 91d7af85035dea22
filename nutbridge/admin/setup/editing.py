"""Edits to NUT's files by section and key, each on the text as earlier edits left it."""

from collections.abc import Callable, Iterable

from nutbridge.admin.setup.changes import FileEdit
from nutbridge.nut import conf
from nutbridge.nut.words import Line, split_lines, word


class ConfEdit(FileEdit):
    @property
    def sections(self) -> conf.Sections:
        return conf.parse(self.text.encode("latin-1").removeprefix(b"\xef\xbb\xbf"))

    def lines(self, key: str, section: str = conf.GLOBAL) -> list[Line]:
        return [
            each for each in self.sections.get(section, []) if each.words[0].lower() == key.lower()
        ]

    def set_directive(self, key: str, text: str) -> None:
        if present := self.lines(key):
            self.rewrite(present[-1], f"{key} {text}")
        else:
            self.append(f"{key} {text}\n")

    def set_option(self, section: str, key: str, value: str | None) -> None:
        """None removes it."""
        present = self.lines(key, section)
        if value is None:
            self.remove(present)
        elif not present:
            self._add_to(section, f"{key} = {word(value)}")
        elif present[-1].words[1:] != ["=", value] or present[-1].lost_characters:
            self.rewrite(present[-1], f"{key} = {word(value)}")

    def set_flag(self, section: str, key: str) -> None:
        if not self.lines(key, section):
            self._add_to(section, key)

    def _add_to(self, section: str, text: str) -> None:
        rows = self.text.split("\n")
        last = max(self._rows_of(self._with_headings(section)))
        rows.insert(last + 1, f"    {text}\r" if rows[last].endswith("\r") else f"    {text}")
        if last + 2 == len(rows):  # the file had no last line end
            rows.append("")
        self.text = "\n".join(rows)

    def rewrite(self, line: Line, text: str) -> None:
        first, *continued = self._rows_of([line])
        self._change(continued, lambda row: None)
        row = self.text.split("\n")[first]
        self.replace_line(line.number, row[: len(row) - len(row.lstrip(" \t"))] + text)

    def insert_before(self, line: Line, text: str) -> None:
        rows = self.text.split("\n")
        rows.insert(line.number - 1, text)
        self.text = "\n".join(rows)

    def remove(self, lines: list[Line]) -> None:
        self._change(self._rows_of(lines), lambda row: None)

    def remove_section(self, name: str) -> None:
        self.remove(self._with_headings(name))

    def comment_out_section(self, name: str) -> None:
        self._change(self._rows_of(self._with_headings(name)), lambda row: f"# {row}")

    def _with_headings(self, name: str) -> list[Line]:
        lines = split_lines(self.text.encode("latin-1"))
        return [each for each in lines if each.words[0] == f"[{name}]"] + self.sections[name]

    def _rows_of(self, lines: list[Line]) -> list[int]:
        """From 0, with those that a backslash joins on."""
        rows, found = self.text.split("\n"), []
        for line in lines:
            found.append(line.number - 1)
            while (
                rows[found[-1]].endswith("\\")
                and "#" not in rows[found[-1]]
                and rows[found[-1] + 1 :]
            ):
                found.append(found[-1] + 1)
        return found

    def _change(self, numbers: Iterable[int], change: Callable[[str], str | None]) -> None:
        chosen = set(numbers)
        rows = (change(row) if n in chosen else row for n, row in enumerate(self.text.split("\n")))
        self.text = "\n".join(row for row in rows if row is not None)
