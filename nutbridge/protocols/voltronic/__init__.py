"""Voltronic's QGS protocol, which on-line units speak beside Q1."""

from nutbridge.protocols.megatec import Options

__all__ = ["Options"]
