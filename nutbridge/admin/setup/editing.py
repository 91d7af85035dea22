"""Edits to NUT's files by section and key, each on the text as earlier edits left it."""

import codecs

from nutbridge.admin.setup.changes import FileEdit
from nutbridge.nut import conf
from nutbridge.nut.words import Line, split_lines, word


class ConfEdit(FileEdit):
    """A row is a line of the text. One of NUT's lines may go on over several rows."""

    @property
    def sections(self) -> conf.Sections:
        return conf.parse(self.data.removeprefix(codecs.BOM_UTF8))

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
        ending = "\r" if rows[last].endswith("\r") else ""
        if last == len(rows) - 1:  # the file has no last line end
            rows.append("")
        rows.insert(last + 1, f"    {text}{ending}")
        self.text = "\n".join(rows)

    def rewrite(self, line: Line, text: str) -> None:
        first, *continued = self._rows_of([line])
        self._remove_rows(continued)
        row = self.text.split("\n")[first]
        indent = row.removesuffix(row.lstrip(" \t"))
        self.replace_line(line.number, indent + text)

    def insert_before(self, line: Line, text: str) -> None:
        rows = self.text.split("\n")
        rows.insert(line.number - 1, text)
        self.text = "\n".join(rows)

    def remove(self, lines: list[Line]) -> None:
        self._remove_rows(self._rows_of(lines))

    def remove_section(self, name: str) -> None:
        self.remove(self._with_headings(name))

    def comment_out_section(self, name: str) -> None:
        rows = self.text.split("\n")
        for index in set(self._rows_of(self._with_headings(name))):
            rows[index] = f"# {rows[index]}"
        self.text = "\n".join(rows)

    def _with_headings(self, name: str) -> list[Line]:
        lines = split_lines(self.data)
        return [each for each in lines if each.words[0] == f"[{name}]"] + self.sections[name]

    def _rows_of(self, lines: list[Line]) -> list[int]:
        """Their indexes, with those of the rows that a backslash joins on."""
        rows, found = self.text.split("\n"), []
        for line in lines:
            index = line.number - 1
            found.append(index)
            while _is_continued(rows[index]) and index + 1 < len(rows):
                index += 1
                found.append(index)
        return found

    def _remove_rows(self, indexes: list[int]) -> None:
        unwanted, rows = set(indexes), self.text.split("\n")
        self.text = "\n".join(row for index, row in enumerate(rows) if index not in unwanted)


def _is_continued(row: str) -> bool:
    return row.endswith("\\") and "#" not in row
