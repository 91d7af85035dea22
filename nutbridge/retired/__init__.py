"""Released names that the driver no longer uses. moved.py leads their old paths here.

All but discharge.py, which is the model of release 0.2.0, pass their work on to nutbridge.battery.
"""
