"""Errors with a message for the user: the cause, and the fix where there is one."""

from collections.abc import Iterable

NO_POWER_CUT = "-k cuts no power"  # the start of the message that says why
_MAX_TYPO_LENGTH = 80  # comparing longer words would be slow


class NutbridgeError(Exception):
    """Shown without a traceback."""


class ConfigError(NutbridgeError):
    """A file or option that the user must correct."""


class OptionError(ConfigError):
    """One option is wrong; whoever read it adds the file and line."""

    def __init__(self, option: str, problem: str) -> None:
        super().__init__(f"{option}: {problem}")
        self.option = option


class LinkError(NutbridgeError):
    """The port is gone or cannot be opened."""


class OtherDevice(LinkError):
    """Our USB device is gone, and one that must not be taken for it is there."""


class PortDenied(LinkError):
    """The port is there, and waiting will not make it usable."""


class PortBusy(PortDenied):
    """Another process holds the port."""


class NoReply(NutbridgeError):
    """Nothing usable came back. `received` is what did."""

    def __init__(self, message: str, received: bytes = b"") -> None:
        super().__init__(message)
        self.received = received


class Refused(NutbridgeError):
    """The UPS said no."""


class UnsupportedDialect(Refused):
    """The UPS was recognised as one that this driver cannot read."""


class Unconfirmed(NutbridgeError):
    """A command went out, and the UPS did not answer afterwards."""


class InvalidRequest(NutbridgeError):
    """Nothing was sent: the unit does not offer this, or the argument is wrong."""


class UnitUnknown(InvalidRequest):
    """Nothing was sent, since what is safe depends on a model that has not answered."""


class UnknownRequest(InvalidRequest):
    """No such command or variable."""


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    try:
        from difflib import get_close_matches  # a driver with no typo need not carry it
    except ImportError:  # out of reach once root is dropped
        return None
    typo = word.lower()[:_MAX_TYPO_LENGTH]
    matches = get_close_matches(typo, list(known), n=1, cutoff=cutoff)
    return matches[0] if matches else None


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """The nearest known word as a question; failing that `otherwise`, or the whole list."""
    choices = {choice.lower(): choice for choice in known}
    if match := nearest(word, choices):
        return f"did you mean '{choices[match]}'?"
    return otherwise or f"choose from: {', '.join(choices.values()) or '(none)'}"
