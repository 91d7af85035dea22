"""The driver's socket. Nothing here blocks, so no client can delay another."""

import os
import selectors
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from nutbridge.clock import Clock
from nutbridge.errors import ConfigError
from nutbridge.nut.request import Request
from nutbridge.nut.snapshot import Snapshot, State
from nutbridge.nut.wakeup import Wakeup
from nutbridge.nut.words import split_words

MAX_CLIENTS = 64
MAX_LINE = 1024  # bytes
MAX_UNREAD = 256 * 1024  # bytes that a client may leave waiting before it is dropped
_BYTES_PER_TURN = 512
_SOCKET_UMASK = 0o117  # only the owner and the group may connect


class _Client:
    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.partial_line = b""
        self.unsent = bytearray()
        self.wants_broadcasts = True
        self.asked_for_dump = False
        self.gone = False


class Server:
    def __init__(
        self,
        path: Path,
        latest: Callable[[], Snapshot],
        handle: Callable[[Request], None],
        clock: Clock,
    ) -> None:
        self._path, self._latest, self._handle, self._clock = path, latest, handle, clock
        self._state = State()
        self._clients: list[_Client] = []
        self._replies: deque[tuple[_Client, str]] = deque()
        self._listener = self._listen()
        self._inode = path.stat().st_ino
        self.wakeup = Wakeup()
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._selector.register(self.wakeup, selectors.EVENT_READ)

    def _listen(self) -> socket.socket:
        listener = socket.socket(socket.AF_UNIX)
        umask = os.umask(_SOCKET_UMASK)
        try:
            self._path.unlink(missing_ok=True)
            listener.bind(str(self._path))
        except OSError as error:
            listener.close()
            raise ConfigError(
                f"cannot create the socket {self._path}: {error.strerror}; the folder must exist "
                "and be writable by the driver's user (NUT_STATEPATH moves it)"
            ) from None
        finally:
            os.umask(umask)
        listener.listen(MAX_CLIENTS)
        listener.setblocking(False)
        return listener

    def serve(self, timeout: float) -> None:
        """Wait up to `timeout` for something to do, and do it."""
        until_stale = self._latest().fresh_until - self._clock.now()
        if until_stale > 0:
            timeout = min(timeout, until_stale)
        events = self._selector.select(timeout)
        if any(key.fileobj is self.wakeup for key, _ in events):
            self.wakeup.clear()
        self._catch_up()
        for key, mask in events:
            client = key.data
            if key.fileobj is self._listener:
                self._accept()
            elif client:
                if mask & selectors.EVENT_READ:
                    self._receive(client)
                if mask & selectors.EVENT_WRITE:
                    self._flush(client)

    def close(self) -> None:
        self._catch_up()
        with suppress(OSError):
            if self._path.stat().st_ino == self._inode:  # a successor may have its own by now
                self._path.unlink()
        for client in list(self._clients):
            self._drop(client)
        self._listener.close()
        self._selector.close()

    def _catch_up(self) -> None:
        # Taken before the snapshot, so that a command's effects precede its TRACKING line.
        replies = [self._replies.popleft() for _ in range(len(self._replies))]
        if changes := self._state.advance(self._latest(), self._clock.now()):
            for client in list(self._clients):
                if client.wants_broadcasts:
                    self._send(client, changes)
        for client, line in replies:
            self._send(client, line)

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except OSError:
            return
        if len(self._clients) >= MAX_CLIENTS:
            # Idle connections must not lock upsd out.
            idler = next((each for each in self._clients if not each.asked_for_dump), None)
            if idler is None:
                connection.close()
                return
            self._drop(idler)
        connection.setblocking(False)
        client = _Client(connection)
        self._clients.append(client)
        self._selector.register(connection, selectors.EVENT_READ, client)

    def _drop(self, client: _Client) -> None:
        if not client.gone:
            client.gone = True
            self._clients.remove(client)
            self._selector.unregister(client.connection)
            client.connection.close()

    def _send(self, client: _Client, text: str) -> None:
        if not client.gone:
            client.unsent += text.encode()
            self._flush(client)

    def _flush(self, client: _Client) -> None:
        if client.gone:
            return
        try:
            sent = client.connection.send(client.unsent)
            del client.unsent[:sent]
        except BlockingIOError:
            pass
        except OSError:
            client.unsent.clear()  # it hung up, but its last requests are still to be read
        if len(client.unsent) > MAX_UNREAD:
            self._drop(client)
            return
        events = selectors.EVENT_READ
        if client.unsent:
            events |= selectors.EVENT_WRITE
        self._selector.modify(client.connection, events, client)

    def _receive(self, client: _Client) -> None:
        try:
            data = client.connection.recv(_BYTES_PER_TURN)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._drop(client)
        *lines, rest = (client.partial_line + data).split(b"\n")
        client.partial_line = rest[: MAX_LINE + 1]  # enough to know later that it was too long
        for line in lines:
            if client.gone or len(line) > MAX_LINE:
                continue
            if words := split_words(line):
                verb, *arguments = words
                self._obey(client, verb.upper(), arguments)

    def _obey(self, client: _Client, verb: str, arguments: list[str]) -> None:
        match verb, arguments:
            case "PING", _:
                self._send(client, "PONG\n")
            case "DUMPALL", _:
                client.asked_for_dump = True
                self._send(client, self._state.dump())
            case "DUMPSTATUS", _:
                self._send(client, self._state.dump("ups.status"))
            case "DUMPVALUE", [name, *_]:
                self._send(client, self._state.dump(name))
            case "GETPID", _:
                self._send(client, f"PID {os.getpid()}\n")
            case ("NOBROADCAST", _) | ("BROADCAST", ["0", *_]):
                client.wants_broadcasts = False
            case "BROADCAST", _:
                client.wants_broadcasts = True
            case "LOGOUT", _:
                self._send(client, "OK Goodbye\n")
                self._drop(client)
            case "INSTCMD" | "SET" | "QUERY", [name, *rest]:
                self._pass_on(client, verb, name.lower(), rest)

    def _pass_on(self, client: _Client, verb: str, name: str, rest: list[str]) -> None:
        def reply(line: str) -> None:
            self._replies.append((client, line))
            self.wakeup.set()

        tracking = None
        match rest:
            case [*before, keyword, tracking_id] if keyword.upper() == "TRACKING":
                rest, tracking = before, tracking_id
        argument = " ".join(rest) if rest else None
        self._handle(Request(verb, name, argument, tracking, reply, lambda: client.gone))
