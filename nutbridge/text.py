"""Bytes and foreign text, made safe to show."""

import re

_NAMED = {0x0D: r"\r", 0x0A: r"\n", 0x5C: "\\\\"}
_ESCAPES = {byte: rf"\x{byte:02x}" for byte in range(256) if not 0x20 <= byte < 0x7F} | _NAMED
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def escape(data: bytes) -> str:
    """Printable ASCII as it is, everything else as a backslash escape."""
    return data.decode("latin-1").translate(_ESCAPES)


def excerpt(data: bytes, limit: int = 48) -> str:
    return f"'{escape(data[:limit])}{'...' if len(data) > limit else ''}'"


def one_line(text: str) -> str:
    """Control characters could forge a log line or drive a terminal."""
    return _CONTROL.sub(lambda match: _ESCAPES[ord(match[0])], text)
