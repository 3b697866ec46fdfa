"""What the shards of one state learn together. Nothing here knows how it travels between them.

Each shard lets its own events wait, and judges them. What it would learn from goes into a *lesson*
instead (`lessons.py`). The first shard is the *learner*: it takes every shard's lessons, and the
others adopt the model that comes of it (`risk.py`). The verdicts at a party, such as a terminal,
reach every shard (`parties.py`).
"""
