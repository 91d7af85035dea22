"""From ups.conf and flags to checked settings."""

from nutbridge import moved

__getattr__ = moved.forwarder(__name__)
