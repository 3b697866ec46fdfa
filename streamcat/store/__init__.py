"""Durable state: a journal of everything that was accepted, and checkpoints of the engine.

Start with `entries.py`, which lists what can change a state, and `state.py`, which applies it.
`durable.py` writes each entry to the journal (`journal.py`) before it is applied, takes
checkpoints (`saver.py`, `checkpoints.py`), and recovers from both after a crash. `opening.py` is
the way in: it claims and checks a directory (`directory.py`), and returns a `Durable`.

The journal has two more readers: a standby (`seed.py`, and `wire/pair/`) and the archive
(`archive.py`), from which `restore.py` rebuilds a state.
"""
