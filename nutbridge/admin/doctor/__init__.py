"""Judging whether this host will shut down, and come back."""
