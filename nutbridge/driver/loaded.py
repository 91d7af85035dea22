"""The settings in force, in a form that lets doctor compare a running driver with its file."""

import os
import re
import zlib
from contextlib import suppress

from nutbridge.config.settings import OPTIONS
from nutbridge.config.source import Config
from nutbridge.errors import NutbridgeError
from nutbridge.nut import paths
from nutbridge.nut.instance import Instance
from nutbridge.options import is_given
from nutbridge.protocols.device import Device

OF_THE_LINE = ("port", "protocol", "baud", "address")
_OF_THE_PROCESS = ("debug_min", "trace", "tracesize", "redundant")
_MAX_VALUE_LENGTH = 200


def in_force(config: Config, device: Device | None) -> dict[str, str]:
    settings = device.settings if device else config.settings
    values = {key: getattr(settings, key) for key in OPTIONS if key not in _OF_THE_PROCESS}
    values |= {f"default.{name}": text for name, text in settings.defaults.items()}
    values |= {f"override.{name}": text for name, text in settings.overrides.items()}
    values["user"] = config.settings.user or paths.default_user()
    if values["port"].startswith("/"):
        values["port"] = os.path.realpath(values["port"])
    if values["mapping"]:
        values["mapping"] += f" (checksum {zlib.crc32(repr(config.mapping).encode()):08x})"
    if device:
        values |= {"baud": device.baud, "address": device.address if device.addresses else None}
        configured = device.configured_delays(settings)
        values |= {key: each for key, each in device.wanted.items() if each != configured[key]}
    return {key: _as_text(value) for key, value in values.items() if is_given(value)}


def _as_text(value: object) -> str:
    return re.sub(r"[^ -~]", "?", str(value))[:_MAX_VALUE_LENGTH]


def running_settings(config: Config) -> dict[str, str] | None:
    """None if no driver runs, or one too old to say."""
    with suppress(NutbridgeError), Instance(config.socket_path) as driver:
        settings = {}
        for row in driver.query("settings"):
            key, _, text = row.partition("=")
            settings[key] = text
        return settings
    return None
