"""What a battery's voltage and history say of its charge, its runtime and its health.

face.py is the way in: a Sample goes in, and an Estimate comes out. Behind it, in that order:

    meter.py, cells.py   believable volts per cell and load, from what the unit reports
    charge.py            the charge from one reading to the next, on mains and on battery
    remaining.py         what is left in a discharge: the first guess against the calibration
    history.py           writes each discharge into the record (record.py, curve.py)
    learning.py          what the record teaches, and when the battery is worn

The rest is pure: model.py, first_guess.py, calibration.py and verdicts.py.
docs/battery.md explains the model.
"""

from nutbridge import moved

__getattr__ = moved.forwarder(__name__)
