"""Doctor's tables hold every directive in the manual pages of the installed NUT."""

import gzip
import re
import shutil
from pathlib import Path

import pytest

from nutbridge.admin.doctor import directives
from nutbridge.admin.installation import Installation
from nutbridge.config.entries import IGNORED, Entry, in_effect
from nutbridge.config.settings import OPTIONS

# Headings of the same look, for what goes into a directive's words.
NOT_DIRECTIVES = {"START", "CANCEL", "EXECUTE", "default", "override"}


def documented(file):
    page = gzip.decompress(Path(f"/usr/share/man/man5/{file}.5.gz").read_bytes()).decode()
    return set(re.findall(r'(?m)^\.PP\n(?:\\fB|")([A-Za-z_]+).*\n\.RS', page)) - NOT_DIRECTIVES


@pytest.mark.parametrize("file", directives.RULES)
def test_no_directive_is_unclassified(file):
    known = set(directives.RULES[file])
    assert len(documented(file)) >= 4
    unknown = documented(file) - known
    if file == "ups.conf":  # the driver takes those of a section, or warns that they do nothing
        entries = in_effect([Entry("", key, "1") for key in unknown - {*OPTIONS, *IGNORED}])
        unknown = {each.key for each in entries}
    assert unknown == set()


def test_debians_own_files_are_vouched_for(ups_conf, tmp_path, root):
    for file in directives.RULES:
        shutil.copy(Path("/etc/nut") / file, tmp_path)
    assert list(directives.vouch(Installation())) == []


def test_a_password_on_a_line_of_its_own_is_not_shown(ups_conf, tmp_path):
    (tmp_path / "upsd.users").write_text("[a]\npassword =\nhunter\n")
    findings = list(directives.vouch(Installation()))
    assert (len(findings), "hunter" in str(findings)) == (2, False)
