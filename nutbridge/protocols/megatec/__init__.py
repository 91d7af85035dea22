"""Megatec Q1 and Voltronic QS: two dialects of one line-based protocol."""

from nutbridge.options import flag
from nutbridge.protocols.options import ESTIMATING, DeviceOptions


class Options(DeviceOptions):
    also_takes = (*ESTIMATING, "battery_voltage_reports_one_pack")

    norating: bool = flag("Do not send the rating query F")
    novendor: bool = flag("Do not send the identity query I or M")
