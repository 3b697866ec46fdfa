"""Tables of fixed-size records that may be far larger than memory.

The risk keeps its waiting events, its examples and its profiles in these. A `Ledger` (`paged.py`)
numbers its records in order of arrival, and holds only some of its pages in memory. A
`KeyedLedger` (`keyed.py`) also finds a record by a key. The other pages lie in the store that has
the evicted entities (`cache.py`), so checkpoints, backups and saved engines carry them too.

Which pages are in memory never changes a result.
"""
