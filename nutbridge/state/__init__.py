"""Meaning: the mapping, and every rule that can halt a host."""
