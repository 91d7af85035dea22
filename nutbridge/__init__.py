"""A NUT driver for vendor UPS protocols."""

from nutbridge import moved

__version__ = "0.3.0"

moved.install()
