"""Durable state: a journal of everything that was accepted, and checkpoints of the engine.

Start with `entries.py`, which lists what can change a state, and `state.py`, which applies it.
`durable.py` writes each entry to the journal (`journal.py`) before it is applied, takes
checkpoints (`saver.py`, `checkpoints.py`), and recovers from both after a crash.
"""
