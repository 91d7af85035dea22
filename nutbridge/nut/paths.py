"""Where NUT keeps things on this system."""

import os
import pwd
from pathlib import Path
from typing import NamedTuple

from nutbridge.errors import ConfigError

DRIVER = "nutbridge"
MAX_SOCKET_PATH = 103  # bytes


class Layout(NamedTuple):
    """The folders and the user that one distribution builds NUT with."""

    config: Path
    state: Path
    pids: Path
    drivers: Path
    user: str


def _layout(config: str, state: str, pids: str, drivers: str, user: str) -> Layout:
    return Layout(Path(config), Path(state), Path(pids), Path(drivers), user)


_DEBIAN = _layout("/etc/nut", "/run/nut", "/run/nut", "/lib/nut", "nut")
_ARCH = _layout("/etc/nut", "/var/lib/nut", "/run/nut", "/usr/lib/nut", "nut")
_SUSE = _layout("/etc/ups", "/var/lib/ups", "/var/lib/ups", "/usr/libexec/ups/driver", "upsd")
_FEDORA = _layout("/etc/ups", "/run/nut", "/run/nut", "/usr/sbin", "nut")
_FROM_SOURCE = _layout(
    "/usr/local/ups/etc", "/var/state/ups", "/var/state/ups", "/usr/local/ups/bin", "nobody"
)


def system_layout() -> Layout:
    if os.path.exists("/etc/arch-release"):
        return _ARCH
    for layout in (_DEBIAN, _ARCH, _SUSE, _FEDORA, _FROM_SOURCE):
        if layout.config.is_dir() and layout.drivers.is_dir():
            return layout
    return _DEBIAN


def default_user() -> str:
    try:
        return pwd.getpwnam(system_layout().user).pw_name
    except KeyError:
        return "nobody"


def config_dir() -> Path:
    return Path(os.environ.get("NUT_CONFPATH") or system_layout().config).absolute()


def state_dir(statepath: str | None = None) -> Path:
    return Path(os.environ.get("NUT_STATEPATH") or statepath or system_layout().state).absolute()


def lasting_dir(statepath: str | None = None) -> Path:
    """For what must survive a reboot. A private NUT's state folder serves for both."""
    state = state_dir(statepath)
    return Path("/var/lib/nut") if state.resolve().is_relative_to("/run") else state


def socket_path(name: str, statepath: str | None = None) -> Path:
    path = state_dir(statepath) / f"{DRIVER}-{name}"
    if len(os.fsencode(path)) > MAX_SOCKET_PATH:
        raise ConfigError(
            f"the socket path {path} is over the limit of {MAX_SOCKET_PATH} bytes; "
            "shorten the section's name or NUT_STATEPATH"
        )
    return path


def pid_path(name: str, statepath: str | None = None) -> Path:
    folder = os.environ.get("NUT_ALTPIDPATH") or os.environ.get("NUT_STATEPATH") or statepath
    return Path(folder or system_layout().pids).absolute() / f"{DRIVER}-{name}.pid"
