"""Emerson/Vertiv Hipulse U, over YD/T 1363."""

import re

from nutbridge.link.options import Sharing
from nutbridge.options import decimal, flag, value
from nutbridge.protocols.options import ADDRESSING, ESTIMATING, DeviceOptions


def _version(text: str) -> int:
    if not (match := re.fullmatch(r"(?:0x)?([0-9a-f]{2})h?", text, re.IGNORECASE)):
        raise ValueError("give the VER byte as two hex digits, such as 21")
    return int(match[1], 16)


class Options(DeviceOptions, Sharing):
    also_takes = (*ADDRESSING, *ESTIMATING)

    version: int | None = value(
        _version, None, "The protocol's version in hex, if the unit does not report it"
    )
    gap: float = value(decimal(0, 2), 0.1, "Seconds between requests")
    parallel: bool = flag("The unit is part of a parallel system, if it does not say so")
