"""Talking to upsd, through nut2."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import nut2

from nutbridge.admin.addresses import as_address
from nutbridge.errors import ConfigError, NutbridgeError, suggest
from nutbridge.nut.words import split_lines, word

DEFAULT_PORT = 3493
_TIMEOUT = 5
_LEAST_WORDS_IN_A_ROW = 3
_HIGHEST_PORT = 65535
_TARGET = re.compile(
    r"(?P<ups>[!-?A-~]*)"  # any printable character but '@'
    r"(?:@(?:\[(?P<ipv6>[\w:.%]+)\]|(?P<host>[\w.-]+))(?::(?P<port>\d{1,5}))?)?",
    re.ASCII,
)
_EXPLANATIONS = {
    "DATA-STALE": "the data is stale: the UPS does not answer the driver; check the cable",
    "DRIVER-NOT-CONNECTED": "upsd cannot reach the driver; start it, and see its log",
}


class Target(NamedTuple):
    """A UPS at an upsd, which NUT writes as UPS@HOST:PORT."""

    ups: str = ""
    host: str = "localhost"
    port: int = DEFAULT_PORT

    @classmethod
    def parse(cls, text: str) -> "Target":
        match = _TARGET.fullmatch(text)
        if not match or int(match["port"] or 0) > _HIGHEST_PORT:
            raise ConfigError(
                f"'{text}' is not UPS[@HOST[:PORT]]; write, say, ups@localhost or ups@[::1]"
            )
        host = match["ipv6"] or match["host"] or "localhost"
        return cls(match["ups"], host, int(match["port"] or DEFAULT_PORT))

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.ups}@{host}" + ("" if self.port == DEFAULT_PORT else f":{self.port}")


class WrongLogin(NutbridgeError):
    """upsd does not say whether the user or the password is wrong."""


class Unanswered(NutbridgeError):
    def __init__(self, target: Target, cause: BaseException | None, was_connected: bool) -> None:
        super().__init__(
            f"no upsd answers on {target.host} port {target.port}; "
            "start it with 'systemctl start nut-server', and check LISTEN in upsd.conf"
        )
        self.cause, self.was_connected = cause, was_connected


@contextmanager
def _connection(target: Target) -> Iterator[Any]:
    """nut2 connects, and we send the requests on its session.

    Its own lists cut a value at an escaped quote and ask for the clients by a wrong name, and
    2.1.0, the only release that installs on Python 3.13, fails on every request and on LOGOUT.
    """
    try:
        client = nut2.PyNUTClient(target.host, target.port, timeout=_TIMEOUT)
    except (nut2.PyNUTError, OSError, UnicodeError) as error:
        raise Unanswered(target, error.__context__ or error, was_connected=False) from None
    session, client._srv_handler = client._srv_handler, None
    try:
        with session:
            yield session
    except (OSError, EOFError, UnicodeError) as error:
        raise Unanswered(target, error, was_connected=True) from None


def _ask(session: Any, request: str) -> list[str]:
    """The words of the answer's first line."""
    session.write(f"{request}\n".encode())
    words: list[str] = session.read_until(b"\n", _TIMEOUT).decode().split()
    match words:
        case ["OK" | "BEGIN", *_] | ["ERR", _, *_]:
            return words
    raise EOFError


def _rows(session: Any, target: Target, subject: str) -> list[list[str]]:
    """The words of each row of a LIST, such as VAR UPS NAME VALUE."""
    match _ask(session, f"LIST {subject}"):
        case ["ERR", code, *_]:
            raise _refusal(target, code)
    body = session.read_until(f"END LIST {subject}\n".encode(), _TIMEOUT)
    match [line.words for line in split_lines(body)]:
        case [*rows, ["END", *_]]:
            return [row for row in rows if len(row) >= _LEAST_WORDS_IN_A_ROW]
    raise EOFError


def _refusal(target: Target, code: str) -> NutbridgeError:
    if code == "UNKNOWN-UPS" and target.ups:
        known = names(target._replace(ups=""))
        return NutbridgeError(f"upsd has no UPS '{target.ups}'; {suggest(target.ups, known)}")
    return NutbridgeError(f"{target}: {_EXPLANATIONS.get(code, f'upsd answers {code}')}")


def _listing(target: Target, subject: str) -> list[list[str]]:
    with _connection(target) as session:
        return _rows(session, target, subject)


def names(target: Target) -> list[str]:
    return [name for _, name, *_ in _listing(target, "UPS")]


def variables(target: Target) -> dict[str, str]:
    found = {}
    for row in _listing(target, f"VAR {word(target.ups)}"):
        _, _, name, *_ = row
        found[name] = row[-1]
    return found


def clients(target: Target) -> list[str]:
    """The addresses of the upsmons that are logged in."""
    rows = _listing(target, f"CLIENT {word(target.ups)}")
    return [as_address(address) or address for _, _, address, *_ in rows]


def commands(target: Target) -> list[str]:
    return [command for _, _, command, *_ in _listing(target, f"CMD {word(target.ups)}")]


def try_login(target: Target, user: str, password: str) -> int:
    """Logs in and out. Returns how many others are logged in from the same address.

    Nothing is quoted, since upsmon quotes nothing either.
    """
    with _connection(target) as session:
        for request in (f"USERNAME {user}", f"PASSWORD {password}", f"LOGIN {target.ups}"):
            if _ask(session, request)[0] != "OK":
                raise WrongLogin(
                    f"{target} refuses the login of '{user}': wrong password, or no such user with "
                    "an upsmon line; 'sudo nutbridge setup --serve' there prints both"
                )
        rows = _rows(session, target, f"CLIENT {word(target.ups)}")
        seen_as = [address for _, _, address, *_ in rows]
        own = session.get_socket().getsockname()[0]
        _ask(session, "LOGOUT")
    ours = [each for each in seen_as if as_address(each) == as_address(own)]
    if not ours:
        # Behind NAT, upsd sees another address; it lists the newest connection first.
        ours = [each for each in seen_as if each == seen_as[0]]
    return len(ours) - 1
