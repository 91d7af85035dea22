"""The end of the halt: upsmon's flag, the hook that runs -k, and the wait that may follow."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from nutbridge.admin.doctor.finding import Findings, failure, fine, warning
from nutbridge.admin.doctor.shutdown_command import is_read_only, sleep_seconds
from nutbridge.admin.installation import Installation
from nutbridge.errors import NutbridgeError
from nutbridge.files import read_user_file

WAIT_HOOK = Path("/lib/systemd/system-shutdown/nutbridge")
_LONGEST_HOOK_SECONDS = 80  # systemd powers the host off after 90 s, some of which -k takes
_USUAL_SECONDS_OF_POWER = 90  # about what a UPS gives after its own warning
_LEAST_ADVISED_SECONDS = 1800
_ADVISED_FACTOR = 4  # times as long as the host may have power
_MAX_FLAG_BYTES = 1024


def has_wait_hook() -> bool:
    return os.access(WAIT_HOOK, os.X_OK)


def is_mounted_to_the_end(path: Path) -> bool:
    lasting = (
        os.stat(each).st_dev for each in ("/", "/usr", "/run", "/etc") if os.path.exists(each)
    )
    return path.stat().st_dev in lasting


def _names_a_file_in_a_folder(path: str) -> bool:
    is_a_folder = os.path.isdir(path) or path.endswith(("/", "/."))
    return os.path.isabs(path) and Path(path).parent.is_dir() and not is_a_folder


def _is_upsmons_flag(path: str) -> bool:
    with suppress(NutbridgeError):
        return read_user_file(Path(path), _MAX_FLAG_BYTES).startswith(b"upsmon-shutdown-file")
    return False


def powerdown_flag(nut: Installation) -> Findings:
    flag = nut.value("upsmon.conf", "POWERDOWNFLAG")
    example = "put POWERDOWNFLAG /run/killpower in upsmon.conf"
    if not flag:
        yield failure("not set, so the power is never cut and the host never restarts", example)
    elif not _names_a_file_in_a_folder(flag):
        yield failure(f"upsmon cannot create {flag}", example)
    elif is_read_only(Path(flag).parent):
        yield failure(f"upsmon cannot create {flag}, since its file system is read-only", example)
    elif _is_upsmons_flag(flag):
        yield warning(f"{flag} exists, so the next reboot would cut the power", "delete it")
    elif os.path.exists(flag):
        yield warning(f"{flag} is some other file, so upsmon will not cut the power", example)
    elif not nut.is_private and not is_mounted_to_the_end(Path(flag).parent):
        yield failure(f"{flag} is on a file system that is unmounted before the power cut", example)
    else:
        yield fine(flag)


def find_hook(candidates: list[Path]) -> Path | None:
    usable = (hook for hook in candidates if os.access(hook, os.X_OK))
    return next((hook for hook in usable if b"upsdrvctl" in hook.read_bytes()), None)


def poweroff_wait(nut: Installation, hook: Path | None) -> list[str]:
    """The words that the hook gives to sleep. Debian 12's cuts them out of the file's text."""
    if hook and re.search(rb"sed .*POWEROFF_WAIT", hook.read_bytes()):
        found = re.findall(r"(?m)^ *POWEROFF_WAIT= *(.*)$", nut.nut_conf_bytes().decode("latin-1"))
        return re.findall(r"[^ \t]+", " ".join(found))
    return re.findall(r"[^ \t]+", nut.value("nut.conf", "POWEROFF_WAIT") or "")


def waiting(nut: Installation, hook: Path | None, offdelay: float) -> Findings:
    words = poweroff_wait(nut, hook)
    example = "write POWEROFF_WAIT=30m in nut.conf, with no quotes, 'export' or comment"
    if not words:
        if nut.value("nut.conf", "POWEROFF_WAIT"):
            yield warning("the hook does not see POWEROFF_WAIT as it is written", example)
    elif (seconds := sleep_seconds(words)) is None:
        yield failure(
            f"sleep refuses POWEROFF_WAIT={' '.join(words)}, so the halted host reboots at once",
            example,
        )
    elif seconds <= offdelay:
        yield failure("POWEROFF_WAIT reboots the host before the UPS cuts its power", example)
    elif seconds > _LONGEST_HOOK_SECONDS and not (nut.is_private or _may_wait_long()):
        yield warning(
            "systemd powers the host off 90 s into POWEROFF_WAIT, so it never reboots",
            f"run setup again, which adds {WAIT_HOOK}",
        )


def outlasts(nut: Installation, hook: Path | None, seconds_of_power: float | None) -> Findings:
    """`seconds_of_power` is how long the host may have power after its halt, in the same outage."""
    wait = sleep_seconds(poweroff_wait(nut, hook))
    least = seconds_of_power or _USUAL_SECONDS_OF_POWER
    if wait and wait < least:
        advised = max(_ADVISED_FACTOR * round(least), _LEAST_ADVISED_SECONDS)
        yield warning(
            f"POWEROFF_WAIT reboots the host after {wait:.0f} s, and its power may fail "
            f"{least:.0f} s after the halt",
            f"run setup with --poweroff-wait {advised}",
        )


def _may_wait_long() -> bool:
    return has_wait_hook() or not shutil.which("systemctl")
