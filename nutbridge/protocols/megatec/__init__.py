"""Megatec Q1 and Voltronic QS: one line-based protocol, and its dialects."""

from nutbridge.options import flag
from nutbridge.protocols.options import ESTIMATING, DeviceOptions


class Options(DeviceOptions):
    also_takes = (*ESTIMATING, "battery_voltage_reports_one_pack")

    norating: bool = flag("Do not send the rating query F")
    novendor: bool = flag("Do not send the identity queries, such as I")
    instant_load_off: bool = flag("Make load.off send S00R0000, as it does on an armac bridge")
