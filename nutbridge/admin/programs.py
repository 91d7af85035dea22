"""NUT's own programs on this machine."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from nutbridge.errors import NutbridgeError
from nutbridge.nut import paths
from nutbridge.nut.process import account

INSTALL_NUT = "install NUT: sudo apt-get install nut-server nut-client"


def find(name: str) -> Path:
    # Debian's /sbin/upsd and /sbin/upsmon are wrappers that obey the system's nut.conf.
    folders = [str(paths.system_layout().drivers), os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]
    if found := shutil.which(name, path=os.pathsep.join([*folders, "/usr/local/ups/sbin"])):
        return Path(found)
    raise NutbridgeError(f"{name} is missing; {INSTALL_NUT}")


def nut_version() -> tuple[int, ...] | None:
    with suppress(NutbridgeError, OSError, subprocess.SubprocessError):
        result = subprocess.run([find("upsd"), "-V"], capture_output=True, text=True, timeout=10)
        if match := re.search(r"(\d+)\.(\d+)\.(\d+)", result.stdout):
            return tuple(map(int, match.groups()))
    return None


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
    return succeeds_as(user, "test", "-r", path) and succeeds_as(user, "test", "-w", path)
