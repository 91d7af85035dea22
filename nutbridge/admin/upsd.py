"""Talking to upsd, through nut2."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import nut2

from nutbridge.errors import ConfigError, NutbridgeError, suggest
from nutbridge.nut.words import split_lines, word

DEFAULT_PORT = 3493
_TIMEOUT = 5
_EXPLANATIONS = {
    "DATA-STALE": "the data is stale: the UPS does not answer the driver; check the cable",
    "DRIVER-NOT-CONNECTED": "upsd cannot reach the driver; start it, and see its log",
}


class Target(NamedTuple):
    ups: str = ""
    host: str = "localhost"
    port: int = DEFAULT_PORT

    @classmethod
    def parse(cls, text: str) -> "Target":
        pattern = r"([!-?A-~]*)(?:@(?:\[([\w:.%]+)\]|([\w.-]+))(?::(\d{1,5}))?)?"
        match = re.fullmatch(pattern, text, re.ASCII)
        if not match or int(match[4] or 0) > 65535:
            raise ConfigError(f"'{text}' is not UPS[@HOST[:PORT]]; write, say, ups@localhost")
        return cls(match[1], match[2] or match[3] or "localhost", int(match[4] or DEFAULT_PORT))

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.ups}@{host}" + ("" if self.port == DEFAULT_PORT else f":{self.port}")


@contextmanager
def _connection(target: Target) -> Iterator[Any]:
    """nut2 connects, and we send the requests on its session.

    Its own lists cut a value at an escaped quote and ask for the clients by a wrong name, and
    2.1.0, the only release that installs on Python 3.13, fails on every request and on LOGOUT.
    """
    try:
        client = nut2.PyNUTClient(target.host, target.port, timeout=_TIMEOUT)
        session, client._srv_handler = client._srv_handler, None
        with session:
            yield session
    except (nut2.PyNUTError, OSError, EOFError, UnicodeError):
        raise NutbridgeError(
            f"no upsd answers on {target.host} port {target.port}; "
            "start it with 'systemctl start nut-server', and check LISTEN in upsd.conf"
        ) from None


def _listing(target: Target, subject: str) -> list[list[str]]:
    with _connection(target) as session:
        session.write(f"LIST {subject}\n".encode())
        first = session.read_until(b"\n", _TIMEOUT).decode().split()
        if first[:1] == ["BEGIN"]:
            body = session.read_until(f"END LIST {subject}\n".encode(), _TIMEOUT)
            *rows, last = [line.words for line in split_lines(body)] or [[]]
            if last[:1] == ["END"]:
                return [row for row in rows if len(row) >= 3]
        if len(first) < 2 or first[0] != "ERR":
            raise EOFError
    if first[1] == "UNKNOWN-UPS":
        raise NutbridgeError(
            f"upsd has no UPS '{target.ups}'; {suggest(target.ups, names(target))}"
        )
    raise NutbridgeError(f"{target}: {_EXPLANATIONS.get(first[1], f'upsd answers {first[1]}')}")


def names(target: Target) -> list[str]:
    return [row[1] for row in _listing(target, "UPS")]


def variables(target: Target) -> dict[str, str]:
    return {row[2]: row[-1] for row in _listing(target, f"VAR {word(target.ups)}")}


def clients(target: Target) -> list[str]:
    """The addresses of the upsmons that are logged in."""
    return [row[2] for row in _listing(target, f"CLIENT {word(target.ups)}")]
