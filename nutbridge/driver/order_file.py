"""An open power cut, kept in NUT's state folder so that it outlives a restart of the driver."""

import os
from contextlib import suppress
from typing import Any

from nutbridge.config.source import Config
from nutbridge.driver.record_file import boot_id
from nutbridge.errors import ConfigError
from nutbridge.files import create_toml, parse_toml, read_state_file
from nutbridge.logs import log
from nutbridge.nut import paths
from nutbridge.protocols.order import Handover, Stage

FORMAT = 1
_MAX_BYTES = 4096
_STORED_STAGES = (Stage.CONFIRMED, Stage.TO_COMPLETE, Stage.TO_CANCEL)


class OrderFile:
    def __init__(self, config: Config) -> None:
        settings = config.settings
        self.path = paths.state_dir(settings.statepath) / f"{paths.DRIVER}-{config.name}.cut"
        # Its times count from the boot, and it must never reach another UPS.
        self._heading = {
            "format": FORMAT,
            "boot": boot_id(),
            "port": settings.port,
            "address": settings.address or 0,
        }

    def keep(self, order: Handover | None) -> None:
        """With None, the file goes."""
        with suppress(OSError):  # as at the end of a halt, when the disks are read-only
            self.path.unlink(missing_ok=True)
        if order is None:
            return
        values = self._heading | order._asdict() | {"stage": order.stage.value}
        try:
            create_toml(self.path, values)
        except OSError as error:
            log.warning("a restart would forget the power cut: %s: %s", self.path, error.strerror)

    def read(self) -> Handover | None:
        if not self.path.exists():
            return None
        try:
            stored = parse_toml(read_state_file(self.path, _MAX_BYTES).decode())
            if not self._is_ours(stored):
                return None
            order = Handover(
                str(stored["action"]),
                int(stored["delay"]),
                float(stored["due"]),
                Stage(stored["stage"]),
                bool(stored["ups_showed_it"]),
            )
        except (ConfigError, ArithmeticError, KeyError, TypeError, ValueError) as error:
            log.warning("ignoring %s, which should tell of a power cut: %r", self.path, error)
            return None
        return order if order.stage in _STORED_STAGES else None

    def _is_ours(self, stored: dict[str, Any]) -> bool:
        ours = self._heading
        if stored["format"] != FORMAT or not ours["boot"] or stored["boot"] != ours["boot"]:
            return False
        is_same_port = os.path.realpath(stored["port"]) == os.path.realpath(str(ours["port"]))
        if is_same_port and stored["address"] == ours["address"]:
            return True
        log.warning(
            "a power cut was left open on %s, and may still be counting down; if this is the "
            "same UPS, cancel it with shutdown.stop",
            stored["port"],
        )
        self.keep(None)
        return False
