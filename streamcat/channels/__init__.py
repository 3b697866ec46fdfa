"""The kinds of channel: `kind.py` is their interface, and each has a folder."""
