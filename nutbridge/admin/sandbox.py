"""A private NUT in a temporary folder on loopback, for the demo, the tests and the benchmark."""

import os
import secrets
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

from nutbridge.admin import programs, upsd
from nutbridge.errors import NutbridgeError
from nutbridge.nut import paths
from nutbridge.nut.process import account
from nutbridge.nut.variables import status_words
from nutbridge.nut.words import quote, word

_Found = TypeVar("_Found")
# upsmon 2.8.0 keeps its pid file in a fixed folder, which this user cannot touch.
_MONITOR_USER = "nobody"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def wait_for(condition: Callable[[], _Found], what: str, seconds: float = 20) -> _Found:
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise NutbridgeError(f"waited {seconds:g} s in vain for {what}")
        time.sleep(0.05)
    return found


class Sandbox:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="nutbridge-"))
        self.config, self.state = self.folder / "etc", self.folder / "run"
        self.drivers, self.flags = self.folder / "drivers", self.folder / "flags"
        self.port = free_port()
        self.password = secrets.token_hex(8)
        self.processes: list[subprocess.Popen[bytes]] = []
        self.environment = {
            key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"
        } | {
            "NUT_CONFPATH": str(self.config),
            "NUT_STATEPATH": str(self.state),
            "NUT_ALTPIDPATH": str(self.state),
            "PATH": f"{self.drivers}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
        }

    def __enter__(self) -> Self:
        for folder in (self.folder, self.config, self.drivers, self.state, self.flags):
            folder.mkdir(exist_ok=True)
            folder.chmod(0o755)
        self._give(self.state, None)
        self._give(self.flags, _MONITOR_USER)
        (self.drivers / "wall").symlink_to(programs.find("true"))  # upsmon would shout at everyone
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.terminate()
        for process in self.processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            process.kill()
            process.wait()
        shutil.rmtree(self.folder)

    @staticmethod
    def _give(path: Path, user: str | None) -> None:
        if os.geteuid() == 0:
            entry = account(user)
            os.chown(path, entry.pw_uid, entry.pw_gid)

    def write(self, name: str, text: str, reader: str | None = None) -> None:
        path = self.config / name
        path.parent.mkdir(exist_ok=True)
        path.parent.chmod(0o755)
        path.touch(0o600)
        path.write_text(text)
        self._give(path, reader)

    def configure(self, sections: dict[str, dict[str, object]]) -> None:
        """Write ups.conf; True makes a flag."""
        link = self.drivers / paths.DRIVER
        if not link.is_symlink():
            link.symlink_to(programs.own_executable())
        lines = [f"driverpath = {word(str(self.drivers))}"]
        for name, options in sections.items():
            lines.append(f"[{name}]")
            for key, value in ({"driver": paths.DRIVER} | options).items():
                lines.append(f"    {key}" if value is True else f"    {key} = {word(str(value))}")
        self.write("ups.conf", "\n".join(lines) + "\n")

    def start(
        self, label: str, *command: str | Path, user: str | None = None, **environment: str
    ) -> subprocess.Popen[bytes]:
        with open(self.folder / f"{label}.log", "wb") as log:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self.folder,
                env=self.environment | environment,
                start_new_session=True,  # Ctrl-C is ours to pass on, in order
                **(programs.as_user(user) if user else {}),
            )
        self.processes.append(process)
        return process

    def run(self, *command: str | Path) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            cwd=self.folder,
            env=self.environment,
            timeout=90,
        )

    def log(self, label: str) -> str:
        return (self.folder / f"{label}.log").read_text(errors="replace")

    def start_driver(self, name: str = "ups") -> subprocess.Popen[bytes]:
        process = self.start(name, self.drivers / paths.DRIVER, "-a", name, "-FF")
        wait_for(lambda: "serves" in self.log(name) or process.poll() is not None, "the driver", 40)
        if process.poll() is not None:
            raise NutbridgeError(f"the driver did not start: {self.log(name)}")
        return process

    def start_upsd(self, more_users: str = "") -> subprocess.Popen[bytes]:
        self.write("upsd.conf", f"LISTEN 127.0.0.1 {self.port}\n")
        rights = "actions = SET\ninstcmds = ALL\nupsmon master\n"
        self.write("upsd.users", f"[admin]\npassword = {self.password}\n{rights}{more_users}")
        return self.start("upsd", programs.find("upsd"), "-D")

    def start_upsmon(self, name: str = "ups") -> Path:
        """Returns the file that its SHUTDOWNCMD touches."""
        halted = self.flags / "halted"
        lines = (
            f"MONITOR {self.target(name)} 1 admin {self.password} master",
            f"SHUTDOWNCMD {quote(f'touch {shlex.quote(str(halted))}')}",
            f"POWERDOWNFLAG {word(str(self.flags / 'killpower'))}",
            *("MINSUPPLIES 1", "POLLFREQ 1", "POLLFREQALERT 1", "FINALDELAY 0"),
        )
        self.start_upsmon_with("upsmon", "\n".join(lines) + "\n")
        wait_for(lambda: self.ask(upsd.clients, name), "upsmon to log in")
        return halted

    def start_upsmon_with(self, label: str, configuration: str) -> None:
        self.write(f"{label}/upsmon.conf", configuration, _MONITOR_USER)
        command = (programs.find("upsmon"), "-DD", "-p")
        self.start(label, *command, user=_MONITOR_USER, NUT_CONFPATH=str(self.config / label))

    def target(self, name: str = "ups") -> upsd.Target:
        return upsd.Target(name, "127.0.0.1", self.port)

    def ask(self, question: Callable[[upsd.Target], _Found], name: str = "ups") -> _Found | None:
        with suppress(NutbridgeError):
            return question(self.target(name))
        return None

    def variables(self, name: str = "ups") -> dict[str, str]:
        """Empty while upsd has no fresh data."""
        return self.ask(upsd.variables, name) or {}

    def wait_for_status(self, *words: str, name: str = "ups") -> dict[str, str]:
        def matching() -> dict[str, str]:
            variables = self.variables(name)
            return variables if set(words) <= set(status_words(variables)) else {}

        return wait_for(matching, f"the status {' '.join(words)}")
