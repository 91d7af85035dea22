"""Numbers from NUT's variables, which are text."""

import math
from collections.abc import Mapping


def number(variables: Mapping[str, str], name: str) -> float | None:
    try:
        value = float(variables[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) else None
