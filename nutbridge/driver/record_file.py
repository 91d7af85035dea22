"""The battery's record on disk. Whatever goes wrong here costs only what was learned."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from nutbridge.battery import record
from nutbridge.battery.record import Record
from nutbridge.config.source import Config
from nutbridge.errors import ConfigError
from nutbridge.extras import Extra
from nutbridge.files import read_state_file, refuse_planted_links
from nutbridge.logs import LastingFault, log
from nutbridge.nut import paths, process


def boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


class RecordFile:
    def __init__(self, config: Config) -> None:
        settings, name = config.settings, f"{paths.DRIVER}-{config.name}.battery"
        self.path = paths.lasting_dir(settings.statepath) / (settings.battery_record or name)
        # On a read-only disk, this at least outlasts a restart of the driver.
        self._spare = paths.state_dir(settings.statepath) / name
        self._user = settings.user
        self._stored: Record | None = None
        self._unwritten: list[Record] = []  # holds the latest record at most
        self._lock = threading.Lock()
        self._fault = LastingFault()
        self._writing = Extra("saving the battery's record")

    def make_folder(self) -> None:
        """Call this before root is dropped."""
        with suppress(OSError):
            refuse_planted_links(self.path)
            self.path.parent.mkdir(0o770)
            owner = process.account(self._user)
            os.chown(self.path.parent, owner.pw_uid, owner.pw_gid, follow_symlinks=False)

    def read(self) -> Record | None:
        """None if there is no record yet."""
        path = self._spare if os.path.lexists(self._spare) else self.path
        if not os.path.lexists(path):
            return None
        try:
            self._stored = record.parse(read_state_file(path, record.MAX_BYTES))
        except ValueError as error:
            raise ConfigError(
                f"{path} is not a usable battery record ({error}); restore it, or leave it "
                "and the driver begins a new one at the next outage"
            ) from None
        return self._stored

    def read_or_warn(self) -> Record | None:
        try:
            return self.read()
        except ConfigError as error:
            log.warning("%s", error)
            return None

    def write(self, new: Record) -> None:
        """Raises OSError. What could not be read, or was another UPS's, is kept as .old."""
        refuse_planted_links(self.path)
        if not _continues(self._stored, new) and self.path.is_file():
            self.path.replace(f"{self.path}.old")
        _replace(self.path, record.dump(new))
        self._stored = new
        if self._spare != self.path:
            self._spare.unlink(missing_ok=True)

    def write_soon(self, new: Record) -> None:
        """In a thread of its own, since a failing disk can block for minutes."""
        waiting, self._unwritten = self._unwritten, [new]
        if not waiting:
            with suppress(RuntimeError):
                threading.Thread(target=self._write_latest, daemon=True).start()

    def finish(self, seconds: float) -> None:
        writer = threading.Thread(target=self._write_latest, daemon=True)
        writer.start()
        writer.join(seconds)

    def _write_latest(self) -> None:
        self._writing.run(self._write_unwritten)

    def _write_unwritten(self) -> None:
        with self._lock:
            while self._unwritten:
                new = self._unwritten.pop()
                try:
                    self.write(new)
                    self._fault.clear("the battery's record is saved again")
                except OSError as error:
                    self._fault.report(
                        f"cannot write {self.path}: {error.strerror}; what is learned of the "
                        "battery will be lost. Point battery_record at a writable file"
                    )
                    with suppress(OSError):
                        _replace(self._spare, record.dump(new))


def _continues(old: Record | None, new: Record) -> bool:
    """Whether `new` is of the same UPS as `old`, or at least holds all of its discharges."""
    if old is None:
        return False
    starts = {each.start for each in new.discharges}
    return old.ups == new.ups or all(each.start in starts for each in old.discharges)


def _replace(path: Path, text: str) -> None:
    """The power may go at any moment, so the old file stays until the new one is on the disk."""
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not a regular file")
    fresh = Path(f"{path}.new")
    fresh.unlink(missing_ok=True)
    with fresh.open("x") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    fresh.replace(path)
