"""Regimes of a count series."""
