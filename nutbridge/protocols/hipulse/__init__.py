"""Emerson/Vertiv Hipulse U, over YD/T 1363."""
