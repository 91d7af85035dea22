"""Bytes: ports, their locks, exchanges and traces."""

from nutbridge import moved

__getattr__ = moved.forwarder(__name__)
