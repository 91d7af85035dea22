"""What a protocol knows of its UPS at one moment, in its own names."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

Value = float | str | None  # None: the UPS does not give it


class Reading(NamedTuple):
    values: dict[str, Value]
    flags: frozenset[str]


class Facts(NamedTuple):
    """What decides whether the flags' status words hold. They travel among a reading's flags."""

    mains_failed: bool = False
    input_healthy: bool = False  # by measurement, whatever the mains bit says
    manual_bypass: bool = False
    static_bypass: bool = False
    bypass_healthy: bool = False
    isolated: bool = False  # one module of several, switched out of its system
    testing: bool = False
    helping: bool = False  # the battery shares the load with the rectifier
    low_unknown: bool = False  # the frame that carries "low" is missing
    no_battery: bool = False
    test_ruled_out: bool = False  # not even the last moments of one
    cut_ordered: bool = False  # the UPS has taken our order, whether or not it shows it
    cut_withdrawn: bool = False  # we have cancelled the cut that the UPS announces, or may yet
    cut_spares_load: bool = False  # the cut that it announces leaves the load another way to power

    def flags(self) -> frozenset[str]:
        return raised(**self._asdict())

    @classmethod
    def among(cls, flags: frozenset[str]) -> "Facts":
        return cls._make(name in flags for name in cls._fields)


def raised(**conditions: object) -> frozenset[str]:
    """The names of the conditions that hold."""
    return frozenset(name for name, holds in conditions.items() if holds)


def total(phases: Iterable[Value]) -> float | None:
    """The sum over all phases, or nothing if one is missing."""
    values = list(phases)
    numbers = [value for value in values if isinstance(value, int | float)]
    if not numbers or len(numbers) < len(values):
        return None
    return sum(numbers)


def mean(phases: Sequence[Value]) -> float | None:
    summed = total(phases)
    return None if summed is None else summed / len(phases)
