"""NUT's own programs on this machine."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from nutbridge.errors import NutbridgeError
from nutbridge.nut import paths
from nutbridge.nut.process import account

INSTALL_NUT = "install NUT: sudo apt-get install nut-server nut-client"


def find(name: str) -> Path:
    # Debian's /sbin/upsd and /sbin/upsmon are wrappers that obey the system's nut.conf.
    folders = [
        str(paths.system_layout().drivers),
        "/usr/libexec/nut",
        os.environ.get("PATH", ""),
        "/usr/sbin",
        "/sbin",
        "/usr/local/ups/sbin",
    ]
    if found := shutil.which(name, path=os.pathsep.join(folders)):
        return Path(found)
    raise NutbridgeError(f"{name} is missing; {INSTALL_NUT}")


def run(name: str, *arguments: str, seconds: float = 120, **environment: str) -> tuple[int, str]:
    """Its exit code and output. Through a file, since a daemon may keep a pipe open for ever."""
    with tempfile.TemporaryFile() as output:
        try:
            code = subprocess.call(
                [find(name), *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=os.environ | environment,
                timeout=seconds,
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            raise NutbridgeError(f"cannot run {name}: {error}") from None
        output.seek(0)
        return code, output.read().decode(errors="replace")


def nut_version(program: str = "upsd") -> tuple[int, ...] | None:
    with suppress(NutbridgeError):
        return _version_of(program)
    return None


def nut_is_at_least(version: tuple[int, ...]) -> bool:
    """False if upsd's version is not known."""
    return (nut_version() or ()) >= version


@cache
def _version_of(program: str) -> tuple[int, ...]:
    """Raises if there is none, so that a failure is not remembered."""
    _, output = run(program, "-V", seconds=10)
    match = re.search(r"(\d+)\.(\d+)\.(\d+)", output)
    if not match:
        raise NutbridgeError(f"{program} gives no version")
    return tuple(map(int, match.groups()))


def upsd_uses_nss() -> bool:
    """As Debian's does, which then refuses CERTFILE."""
    with suppress(NutbridgeError, OSError):
        return b"libnss3" in find("upsd").read_bytes()
    return False


def driver_folder() -> Path:
    """As built into upsdrvctl, which with -t prints its command and runs nothing."""
    with suppress(NutbridgeError, OSError), tempfile.TemporaryDirectory() as folder:
        Path(folder, "ups.conf").write_text(f"[ups]\ndriver = {paths.DRIVER}\nport = auto\n")
        _, text = run("upsdrvctl", "-DD", "-t", "shutdown", "ups", seconds=10, NUT_CONFPATH=folder)
        if match := re.search(rf"exec: +(/.*)/{paths.DRIVER} ", text):
            return Path(match[1])
    return paths.system_layout().drivers


def systemd_runs() -> bool:
    return os.path.isdir("/run/systemd/system")


def own_executable() -> Path:
    for candidate in (Path(sys.argv[0]), Path(sys.executable).with_name(paths.DRIVER)):
        if candidate.name == paths.DRIVER and candidate.is_file():
            return candidate.resolve()
    raise NutbridgeError("cannot find the nutbridge executable; install it with pip or the .deb")


def as_user(user: str | None) -> dict[str, Any]:
    """Arguments for subprocess that run a program as `user`, if we are root."""
    if os.geteuid() != 0:
        return {}
    entry = account(user)
    groups = os.getgrouplist(entry.pw_name, entry.pw_gid)
    return {"user": entry.pw_uid, "group": entry.pw_gid, "extra_groups": groups}


def succeeds_as(user: str | None, *command: str | Path) -> bool:
    try:
        result = subprocess.run(command, capture_output=True, timeout=20, cwd="/", **as_user(user))
    except (OSError, subprocess.TimeoutExpired):
        return False
    return result.returncode == 0


def can_use(user: str | None, path: str | Path) -> bool:
    return succeeds_as(user, "sh", "-c", 'test -r "$1" && test -w "$1"', "sh", path)
