"""A NUT driver for four serial UPS protocols."""

__version__ = "0.1.0"
