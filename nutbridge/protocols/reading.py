"""What a protocol knows of its UPS at one moment, in its own names."""

from collections.abc import Iterable
from typing import NamedTuple

Value = float | str | None  # None: the UPS does not give it


class Reading(NamedTuple):
    values: dict[str, Value]
    flags: frozenset[str]


def raised(**conditions: object) -> frozenset[str]:
    return frozenset(name for name, holds in conditions.items() if holds)


def total(phases: Iterable[Value]) -> float | None:
    """The sum over all phases, or nothing if one is missing."""
    values = list(phases)
    numbers = [value for value in values if isinstance(value, int | float)]
    return sum(numbers) if numbers and len(numbers) == len(values) else None


def mean(phases: list[Value]) -> float | None:
    summed = total(phases)
    return None if summed is None else summed / len(phases)
