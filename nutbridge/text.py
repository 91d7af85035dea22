"""Bytes and foreign text, made safe to show."""

import re

_PRINTABLE = range(ord(" "), ord("~") + 1)
_NAMED = {ord("\r"): r"\r", ord("\n"): r"\n", ord("\\"): r"\\"}
_ESCAPES = {byte: rf"\x{byte:02x}" for byte in range(256) if byte not in _PRINTABLE} | _NAMED
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def escape(data: bytes) -> str:
    """Printable ASCII as it is, everything else as a backslash escape."""
    return data.decode("latin-1").translate(_ESCAPES)


def excerpt(data: bytes, limit: int = 48) -> str:
    ellipsis = "..." if len(data) > limit else ""
    return f"'{escape(data[:limit])}{ellipsis}'"


def one_line(text: str) -> str:
    """Control characters could forge a log line or drive a terminal."""
    return _CONTROL.sub(lambda match: _ESCAPES[ord(match[0])], text)
