"""Riello/Aros Sentry RPS and HPS."""

from nutbridge.options import AUTO, flag, one_of, value
from nutbridge.protocols.options import ADDRESSING, DeviceOptions


class Options(DeviceOptions):
    also_takes = ADDRESSING

    shutdown_method: str = value(
        one_of(AUTO, "keystrokes"),
        AUTO,
        "auto or keystrokes; the latter orders a shutdown by the panel's keys alone",
    )
    delay_in_code6: bool = flag("Put the shutdown delay in code 6")
