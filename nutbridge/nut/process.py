"""A daemon's manners: its user, going into the background, its pid file, telling systemd."""

import grp
import os
import pwd
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nutbridge.errors import ConfigError
from nutbridge.files import read_state_file
from nutbridge.logs import log
from nutbridge.nut.paths import default_user

_SAME_OWNER = -1  # for chown
_STDIN, _STDOUT, _STDERR = 0, 1, 2


def account(user: str | None) -> pwd.struct_passwd:
    try:
        return pwd.getpwnam(user or default_user())
    except KeyError:
        raise ConfigError(f"there is no user '{user}'; correct -u, 'user' or RUN_AS_USER") from None


def group_id(group: str) -> int:
    try:
        return grp.getgrnam(group).gr_gid
    except KeyError:
        raise ConfigError(f"there is no group '{group}'; correct -g or 'group'") from None


def drop_root(user: str | None) -> None:
    if os.geteuid() == 0:
        entry = account(user)
        os.initgroups(entry.pw_name, entry.pw_gid)
        os.setgid(entry.pw_gid)
        os.setuid(entry.pw_uid)


def give_to_group(path: Path, group: str) -> None:
    try:
        os.chown(path, _SAME_OWNER, group_id(group), follow_symlinks=False)
    except PermissionError:
        raise ConfigError(
            f"cannot give {path} to group '{group}'; add the driver's user to that group"
        ) from None


def give_to_nuts_group(path: Path) -> None:
    """As NUT's drivers do, so that upsd can reach one that runs as another user."""
    with suppress(OSError, ConfigError):
        os.chown(path, _SAME_OWNER, account(None).pw_gid, follow_symlinks=False)


def fork_to_background() -> Callable[[], None]:
    """Returns in the child, with the call that detaches it and lets the parent exit 0.

    The fork comes first because threads and port locks do not survive one. Until that call the
    child still writes to the caller's terminal, and the parent passes on its exit code.
    """
    reader, writer = os.pipe()
    if child := os.fork():
        os.close(writer)
        os._exit(_await_start(child, reader))
    os.close(reader)

    def detach() -> None:
        os.setsid()
        null = os.open(os.devnull, os.O_RDWR)
        for stream in (_STDIN, _STDOUT, _STDERR):
            os.dup2(null, stream)
        os.close(null)
        with suppress(BrokenPipeError):
            os.write(writer, b"!")
        os.close(writer)

    return detach


def _await_start(child: int, pipe: int) -> int:
    """The parent's exit code. A child that ends before it has detached has always failed."""
    if os.read(pipe, 1):
        return 0
    _, status = os.waitpid(child, 0)
    return max(1, os.waitstatus_to_exitcode(status))


@contextmanager
def pid_file(path: Path) -> Iterator[None]:
    content = f"{os.getpid()}\n"
    try:
        path.unlink(missing_ok=True)
        with path.open("x") as file:  # which follows no link
            file.write(content)
            os.fchmod(file.fileno(), 0o644)
    except OSError as error:
        # A full disk must not leave the host unprotected.
        log.warning("cannot write %s: %s; 'upsdrvctl stop' needs it", path, error.strerror)
    try:
        yield
    finally:
        with suppress(OSError, ConfigError):
            if read_state_file(path, len(content)) == content.encode():
                path.unlink()


def notify_systemd(message: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # an abstract socket, whose real name begins with a NUL
        address = "\0" + address.removeprefix("@")
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(), address)


def exit_code_of_signal(number: int) -> int:
    """The code that a shell gives for a process that this signal has ended."""
    return 128 + number


@contextmanager
def cleaning_up_on_signals() -> Iterator[None]:
    """In the block, SIGTERM and SIGHUP unwind the program as Ctrl-C does."""
    with ExitStack() as restore:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is signal.SIG_DFL:
                with suppress(ValueError):  # not in the main thread
                    signal.signal(number, lambda number, _: sys.exit(exit_code_of_signal(number)))
                    restore.callback(signal.signal, number, signal.SIG_DFL)
        yield
