"""What a battery's voltage and history say of its charge, its runtime and its health.

face.py is the way in: a Sample goes in, and an Estimate comes out. It joins two parts. The history
gets each reading's charge from the estimator, and gives it only a Knowledge (knowledge.py).

    estimator.py            from one reading to the next
        meter.py, cells.py      believable volts per cell and load, from what the unit reports
        charge.py               the charge on mains, and the discharge under way
        remaining.py            what is left of that: the first guess against the calibration
    history.py              writes each discharge into the record (record.py, curve.py)
        recording.py            one discharge, from its readings
        identity.py             whether the record is of the UPS that answers
        saving.py, pruning.py   when the record is saved, and what it drops
        recall.py               what it says of the present, for a driver that has just started
        evidence.py             what one recorded discharge shows
        learning.py             what they all teach, and when the battery is worn
        verdicts.py             the result of a test

Both rest on model.py, first_guess.py and calibration.py, which are pure.
docs/battery.md explains the model.
"""

from nutbridge import moved

__getattr__ = moved.forwarder(__name__)
