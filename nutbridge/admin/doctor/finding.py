"""The result of one of doctor's checks."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple


class Level(IntEnum):
    OK = 0
    NOTE = 1
    WARN = 2
    FAIL = 3


class Finding(NamedTuple):
    level: Level
    text: str
    fix: str = ""


class Detailed(Finding):
    """A finding with more to say to --verbose and --json."""

    detail = ""


def with_detail(finding: Finding, detail: str) -> Detailed:
    detailed = Detailed(*finding)
    detailed.detail = detail
    return detailed


def detail_of(finding: Finding) -> str:
    return finding.detail if isinstance(finding, Detailed) else ""


Findings = Iterator[Finding]
RUN_SETUP = "run 'sudo nutbridge setup'"


def fine(text: str) -> Finding:
    return Finding(Level.OK, text)


def note(text: str) -> Finding:
    """Worth knowing, but nothing to mend."""
    return Finding(Level.NOTE, text)


def warning(text: str, fix: str = "") -> Finding:
    return Finding(Level.WARN, text, fix)


def failure(text: str, fix: str = "") -> Finding:
    return Finding(Level.FAIL, text, fix)
