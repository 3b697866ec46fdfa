"""The engine: it steps columnar batches, and has no sockets, files or clock.

Start with `core.py`. docs/contributing.md follows one event through it.
"""
