"""The options that every protocol reads. Each package adds its own, as a class Options."""

from typing import ClassVar

from nutbridge.options import OwnValues, decimal, value, whole

DEFAULT_SHUTDOWN = "shutdown.default"
DELAY_VARIABLES = {"ups.delay.shutdown": "offdelay", "ups.delay.start": "ondelay"}
# General options that suit only the protocols that name them in `also_takes`.
ADDRESSING = ("address", "shared")
ESTIMATING = ("runtimecal", "chargetime", "idleload")


class DeviceOptions(OwnValues):
    also_takes: ClassVar[tuple[str, ...]] = ()

    baud: int | None = value(
        whole(300, 115200), None, "Line speed, if not the protocol's usual one", needs_restart=True
    )
    address: int | None = value(
        whole(0, 254),
        None,
        "Sentry IDENT, 0-7 (usually 0), or Hipulse address, 1-254 (usually 1)",
        needs_restart=True,
    )
    pollinterval: float = value(
        decimal(0.05, 3600), 0.5, "Seconds between status polls. If it is not set, 0.2 on battery."
    )
    staleafter: float = value(decimal(1, 3600), 10, "Seconds without a status until data is stale")
    offdelay: int | None = value(
        whole(0, 999_999), None, "Seconds from a shutdown command to the power cut (30 if unset)"
    )
    ondelay: int | None = value(
        whole(0, 999_999), None, "Seconds from the power cut to the restart (180 if unset)"
    )
