"""What a secondary can learn of the host with the cable, whatever driver that runs."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

from nutbridge.admin import addresses, upsd
from nutbridge.admin.upsd import Target, Unanswered
from nutbridge.errors import NutbridgeError
from nutbridge.nut.variables import status_words

SECONDARY_USER = "nutbridge-secondary"
_LOOKUP_SECONDS = 5
_COMMANDS_THAT_RETURN = ("shutdown.return", "shutdown.reboot", "load.on.delay")


class PowerCut(Enum):
    """What the UPS's output does after its primary has halted."""

    RETURNS = "returns"
    STAYS_OFF = "stays off"  # as its owner has chosen
    NONE = "none"


class ServedUps(NamedTuple):
    """What another host's upsd shows of its UPS."""

    variables: dict[str, str]
    commands: list[str]

    @property
    def words(self) -> set[str]:
        return set(status_words(self.variables))

    @property
    def power_cut(self) -> PowerCut:
        """As far as its commands and its driver's options tell."""
        chosen = self.variables.get("driver.parameter.sdcommands", "").split(",")[0].strip()
        stays_off = chosen in ("shutdown.stayoff", "load.off")
        if stays_off or ("driver.flag.stayoff" in self.variables and self.commands):
            return PowerCut.STAYS_OFF
        if "driver.flag.redundant" in self.variables:
            return PowerCut.NONE  # its primary goes on without it, and so orders none
        if any(each in self.commands for each in _COMMANDS_THAT_RETURN):
            return PowerCut.RETURNS
        return PowerCut.NONE


def look_at(target: Target) -> ServedUps:
    """Proves the host, the UPS's name and fresh data, or raises NutbridgeError with the cause."""
    if not addresses.look_up([target.host], _LOOKUP_SECONDS)[target.host]:
        raise NutbridgeError(
            f"there is no such host as {target.host}, or no name server answers; check the "
            "spelling, or give its IP address"
        )
    with _explained(target):
        served = ServedUps(upsd.variables(target), upsd.commands(target))
    if not served.words & {"OL", "OB", "OFF", "BYPASS"}:
        raise NutbridgeError(f"{target} has no status yet; run doctor on {target.host}")
    return served


def log_in(target: Target, user: str, password: str) -> int:
    """Proves the password. Returns how many others are logged in from this host's address."""
    with _explained(target):
        return upsd.try_login(target, user, password)


@contextmanager
def _explained(target: Target) -> Iterator[None]:
    try:
        yield
    except Unanswered as error:
        raise NutbridgeError(_why_unanswered(target, error)) from None


def _why_unanswered(target: Target, error: Unanswered) -> str:
    place, cause = f"{target.host} port {target.port}", error.cause
    if error.was_connected:
        return f"something has {place} open, but does not answer as upsd; check the port"
    if isinstance(cause, ConnectionRefusedError):
        return (
            f"{place} refused the connection, so its upsd is down or has no LISTEN line for the "
            "network; on that host, run 'sudo nutbridge setup --serve --start'"
        )
    if isinstance(cause, TimeoutError):
        return (
            f"{place} is silent, as behind a firewall, or when the host is off; allow that TCP "
            "port there"
        )
    if isinstance(cause, OSError) and cause.errno in (errno.EHOSTUNREACH, errno.ENETUNREACH):
        return f"there is no route to {place}; check the address, the network and any firewall"
    return f"cannot connect to {place}: {cause}; check the address and the network"
