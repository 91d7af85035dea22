"""Having a halted host boot again when its UPS cannot switch it off and on."""

import math
from collections.abc import Iterator

from nutbridge.admin import installation
from nutbridge.admin.doctor import late_halt
from nutbridge.admin.setup.changes import Change, FileEdit, Removal
from nutbridge.admin.setup.files import NutFiles
from nutbridge.files import shipped

_KEY = "POWEROFF_WAIT"
_LEAST_MINUTES = 30
_UNLOADED_FACTOR = 2  # once the hosts have halted, the battery may last so many times as long


def arrange(files: NutFiles, full_runtime: float | None) -> None:
    """The wait must outlast the battery, or the host would boot into the same outage."""
    if files.shell_value(_KEY):
        return
    minutes = max(_LEAST_MINUTES, math.ceil(_UNLOADED_FACTOR * (full_runtime or 0) / 60))
    files.set_shell_value(_KEY, f"{minutes}m")
    files.notes.append(
        "This UPS will not switch its output off and on. So after a halt in an outage, this host "
        f"will wait {minutes} minutes, and reboot if it still has power. If the battery lasts "
        "longer than that with the hosts halted, give --poweroff-wait."
    )


def set_to(files: NutFiles, seconds: int | None) -> None:
    if seconds:
        files.set_shell_value(_KEY, str(seconds))


def hook(files: NutFiles) -> Iterator[Change]:
    """Adds the hook for a long wait, unless the package has brought it."""
    if files.nut.is_private or not late_halt.WAIT_HOOK.parent.parent.is_dir():
        return
    if files.shell_value(_KEY) and not late_halt.WAIT_HOOK.exists():
        edit = FileEdit(late_halt.WAIT_HOOK, 0o755, 0)
        edit.text = shipped("packaging/systemd/nutbridge-wait").read_text()
        yield edit


def remove(files: NutFiles) -> Iterator[Change]:
    """With MODE=none, Debian's upsmon tells NUT's hook that every halt is one for an outage."""
    files.set_shell_value(_KEY, None)
    is_packaged = installation.PACKAGED_GENERATOR.exists()
    if late_halt.WAIT_HOOK.exists() and not (files.nut.is_private or is_packaged):
        yield Removal(late_halt.WAIT_HOOK)
