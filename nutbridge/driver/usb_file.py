"""Which USB device the driver has, kept in NUT's state folder for -k and for the next driver."""

from contextlib import suppress

from nutbridge.config.source import Config
from nutbridge.driver.record_file import boot_id
from nutbridge.errors import ConfigError
from nutbridge.files import create_toml, parse_toml, read_state_file
from nutbridge.link.options import PATTERNS
from nutbridge.link.usb.ours import Ours
from nutbridge.logs import log
from nutbridge.nut import paths

FORMAT = 1
_MAX_BYTES = 16384


class UsbFile:
    def __init__(self, config: Config) -> None:
        settings = config.settings
        self.path = paths.state_dir(settings.statepath) / f"{paths.DRIVER}-{config.name}.usb"
        # It holds for this boot, and until the owner points the section elsewhere.
        given = {key: getattr(settings, key) for key in PATTERNS}
        patterns = " ".join(f"{key}={text}" for key, text in given.items() if text is not None)
        self._heading = {"format": FORMAT, "boot": boot_id(), "patterns": patterns}

    def keep(self, ours: Ours) -> None:
        values = self._heading | ours._asdict()
        try:
            self.path.unlink(missing_ok=True)
            create_toml(self.path, values)
        except OSError as error:
            log.warning("-k will not know which device is ours: %s: %s", self.path, error.strerror)

    def read(self) -> Ours | None:
        """None if it is missing or of no use, which leaves the choice to the section's patterns."""
        with suppress(ConfigError, KeyError, ValueError):
            stored = parse_toml(read_state_file(self.path, _MAX_BYTES).decode())
            if all(stored[key] == value for key, value in self._heading.items()):
                return Ours(
                    ids=str(stored["ids"]),
                    vendor=str(stored["vendor"]),
                    product=str(stored["product"]),
                    serial=str(stored["serial"]),
                    path=str(stored["path"]),
                    has_twin=bool(stored["has_twin"]),
                )
        return None
