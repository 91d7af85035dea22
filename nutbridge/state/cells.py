"""How many cells a UPS's battery voltage spans, which few units say outright."""

from typing import NamedTuple

from nutbridge.state.options import StateOptions
from nutbridge.state.variables import number

FLOAT_VOLTS_PER_CELL = 2.25
MOST_PER_CELL, LEAST_PER_CELL = 3.0, 1.2
_FLOAT_VOLTS_PER_BLOCK = 13.6


class Layout(NamedTuple):
    cells: float | None  # that the reported voltage spans
    packs: float | None  # of that many cells


def _nominal(variables: dict[str, str], settings: StateOptions) -> float | None:
    """Some units give their float voltage as the nominal one."""
    nominal = number(variables, "battery.voltage.nominal")
    if not nominal or settings.given("battery.voltage.nominal"):
        return nominal
    if abs(nominal / 12 - round(nominal / 12)) < 0.05:
        return nominal
    blocks = round(nominal / _FLOAT_VOLTS_PER_BLOCK)
    fits = blocks and abs(nominal / blocks / _FLOAT_VOLTS_PER_BLOCK - 1) < 0.03
    return 12 * blocks if fits else nominal


def layout(
    volts: float, variables: dict[str, str], settings: StateOptions, inferred: int | None
) -> Layout:
    nominal, packs = _nominal(variables, settings), number(variables, "battery.packs")
    one_pack = settings.battery_voltage_reports_one_pack
    if volts < MOST_PER_CELL:
        return Layout(1, packs or (nominal / 2 if nominal else None))
    if not nominal:
        return Layout(inferred, (packs or 1) if one_pack else 1)
    if volts > nominal * 0.6 or not (packs or one_pack):
        return Layout(nominal / 2, 1)
    packs = packs or max(1, round(nominal / (12 if volts > 8 else 6)))
    return Layout(nominal / 2 / packs, packs)


def cells_at_float(volts: float, variables: dict[str, str]) -> int | None:
    charger = variables.get("battery.charger.status")
    if charger == "floating":
        return round(volts / FLOAT_VOLTS_PER_CELL)
    if charger is None and volts < 120:  # small units are built of 12 V blocks
        return 6 * round(volts / FLOAT_VOLTS_PER_CELL / 6)
    return None
