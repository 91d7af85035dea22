"""Megatec Q1 and Voltronic QS: one line-based protocol, and its dialects.

A unit is one object, whose class is built up in layers, one to a file:

    Insisting      insisting.py   repeats a command until the status shows its effect
    Cutting        cutting.py     orders and cancels timed power cuts
    CuttingAtOnce  at_once.py     the cut with no delay
    Commanded      commands.py    the other commands
    QFamily        device.py      polls, and keeps in `_status` what all the layers read
"""

from nutbridge.options import flag
from nutbridge.protocols.options import ESTIMATING, DeviceOptions


class Options(DeviceOptions):
    also_takes = (*ESTIMATING, "battery_voltage_reports_one_pack")

    norating: bool = flag("Do not ask for the ratings")
    novendor: bool = flag("Do not ask for the identity, nor for Q6 unless protocol = q6")
    instant_load_off: bool = flag("Make load.off send S00R0000, as it does on an armac bridge")
