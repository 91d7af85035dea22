"""Megatec Q1 and Voltronic QS: two dialects of one line-based protocol."""
