"""The file that a drill ends with: a NUT device dump, with the rest in its comments."""

import platform
import re
import time
from collections.abc import Iterator

from nutbridge import __version__
from nutbridge.admin import programs
from nutbridge.link.trace import DRILL_HEADER, DRILL_PREFIX, RECEIVED, Event, as_lines
from nutbridge.nut.variables import Variables
from nutbridge.text import one_line

_PRIVATE = re.compile(r"serial|password|secret|contact|location|ups\.id", re.IGNORECASE)
_SHORTEST_SECRET = 4  # masking a shorter text everywhere would spoil other values
_ASKS_FOR_SERIAL = b"QID\r"


def text(story: list[str], snapshots: dict[str, Variables], events: list[Event]) -> str:
    """The first snapshot is the dump."""
    secrets = {
        value
        for variables in snapshots.values()
        for name, value in variables.items()
        if _PRIVATE.search(name) and len(value) >= _SHORTEST_SECRET
    }
    nut = ".".join(map(str, programs.nut_version() or ("unknown",)))
    lines = [
        f"{time.strftime('%Y-%m-%d')}: nutbridge {__version__}, NUT {nut}, "
        f"Python {platform.python_version()}, Linux {platform.release()} on {platform.machine()}",
        *story,
    ]
    lines = [f"# {line}" for line in lines]
    prefix = ""
    for title, variables in snapshots.items():
        lines += ["", f"# {title}:", *(prefix + row for row in _dump(variables))]
        prefix = "# "  # the later snapshots are comments
    body = "".join(f"{one_line(line)}\n" for line in lines)
    for secret in secrets:
        body = body.replace(secret, "X" * len(secret))
    trace = "".join(f"{DRILL_PREFIX}{line}\n" for line in as_lines(_masked(events, secrets)))
    return f"{DRILL_HEADER}\n{body}\n# What crossed the line:\n{trace}"


def _dump(variables: Variables) -> Iterator[str]:
    for name, value in sorted(variables.items()):
        if name == "driver.parameter.port":  # by-id names hold the adapter's serial number
            value = re.sub(r"(/by-id/|://).*", r"\1(withheld)", value)
        if not _PRIVATE.search(name):
            yield f"{name}: {value}"


def _with_whole_replies(events: list[Event]) -> list[Event]:
    joined: list[Event] = []
    for event in events:
        if joined and joined[-1].direction == event.direction == RECEIVED:
            joined[-1] = joined[-1]._replace(data=joined[-1].data + event.data)
        else:
            joined.append(event)
    return joined


def _masked(events: list[Event], secrets: set[str]) -> Iterator[Event]:
    request = b""
    for event in _with_whole_replies(events):  # a serial number may arrive in pieces
        if event.direction == RECEIVED:
            yield event._replace(data=_masked_reply(request, event.data, secrets))
        else:
            request = event.data
            yield event


def _masked_reply(request: bytes, reply: bytes, secrets: set[str]) -> bytes:
    if request == _ASKS_FOR_SERIAL and b"NAK" not in reply:
        reply = re.sub(rb"\w", b"0", reply)
    for secret in secrets:
        reply = reply.replace(secret.encode(), b"0" * len(secret))
    return reply
