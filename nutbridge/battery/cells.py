"""How many cells a UPS's battery voltage spans, which few units say outright."""

from typing import NamedTuple

from nutbridge.battery.options import BatteryOptions
from nutbridge.nut.variables import number

FLOAT_VOLTS_PER_CELL = 2.25  # what data sheets ask a charger to hold
MOST_PER_CELL, LEAST_PER_CELL = 3.0, 1.2  # volts; beyond these, the cells were miscounted
_CELLS_PER_BLOCK = 6
_VOLTS_PER_BLOCK = 12
_FLOAT_VOLTS_PER_BLOCK = 13.6
_NOMINAL_VOLTS_PER_CELL = 2
_MOST_VOLTS_IN_BLOCKS = 120  # above, a float voltage fits more than one count of blocks
_WHOLE_BLOCKS_TOLERANCE = 0.05  # of a block
_FLOAT_TOLERANCE = 0.03  # a share of the float voltage
_LEAST_SHARE_OF_NOMINAL = 0.6  # a lower reading is of one pack
_MOST_VOLTS_OF_HALF_BLOCK = 8


class Layout(NamedTuple):
    """How the battery is built. None stands for what cannot be known."""

    cells: float | None  # that the reported voltage spans
    packs: float | None  # of that many cells


def _nominal(variables: dict[str, str], settings: BatteryOptions) -> float | None:
    """Some units give their float voltage as the nominal one."""
    nominal = number(variables, "battery.voltage.nominal")
    if not nominal or settings.given("battery.voltage.nominal"):
        return nominal
    in_blocks = nominal / _VOLTS_PER_BLOCK
    if abs(in_blocks - round(in_blocks)) < _WHOLE_BLOCKS_TOLERANCE:
        return nominal
    blocks = round(nominal / _FLOAT_VOLTS_PER_BLOCK)
    fits = blocks and abs(nominal / blocks / _FLOAT_VOLTS_PER_BLOCK - 1) < _FLOAT_TOLERANCE
    return _VOLTS_PER_BLOCK * blocks if fits else nominal


def layout(
    volts: float, variables: dict[str, str], settings: BatteryOptions, inferred: int | None
) -> Layout:
    nominal = _nominal(variables, settings)
    packs = number(variables, "battery.packs")
    one_pack = settings.battery_voltage_reports_one_pack
    if volts < MOST_PER_CELL:  # the unit reports one cell, so each cell is a pack
        cells_by_nominal = nominal / _NOMINAL_VOLTS_PER_CELL if nominal else None
        return Layout(cells=1, packs=packs or cells_by_nominal)
    if not nominal:
        return Layout(inferred, packs if packs and one_pack else 1)
    cells = nominal / _NOMINAL_VOLTS_PER_CELL
    if volts > nominal * _LEAST_SHARE_OF_NOMINAL or not (packs or one_pack):
        return Layout(cells, 1)
    pack_volts = _VOLTS_PER_BLOCK if volts > _MOST_VOLTS_OF_HALF_BLOCK else _VOLTS_PER_BLOCK / 2
    packs = packs or max(1, round(nominal / pack_volts))
    return Layout(cells / packs, packs)


def cells_at_float(volts: float, variables: dict[str, str]) -> int | None:
    charger = variables.get("battery.charger.status")
    if charger == "floating":
        return round(volts / FLOAT_VOLTS_PER_CELL)
    if charger is None and volts < _MOST_VOLTS_IN_BLOCKS:  # small units are built of 12 V blocks
        return _CELLS_PER_BLOCK * round(volts / FLOAT_VOLTS_PER_CELL / _CELLS_PER_BLOCK)
    return None
