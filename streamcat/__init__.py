"""Streaming inference for categorical and count events."""

__version__ = "0.1.0"
