"""Numbers and status words from NUT's variables, which are text."""

import math
from collections.abc import Mapping

Variables = dict[str, str]


def number(variables: Mapping[str, str], name: str) -> float | None:
    try:
        value = float(variables[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) else None


def status_words(variables: Mapping[str, str]) -> list[str]:
    return variables.get("ups.status", "").split()
