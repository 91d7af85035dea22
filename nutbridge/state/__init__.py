"""Meaning: the mapping, the battery, and every rule that can halt a host."""
