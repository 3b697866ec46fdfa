"""A replay over several whole engines, each with its own entities and state. See docs/cluster.md.

- `rounds.py` cuts the log into rounds, and each round into the shards' shares.
- `shard.py` is one shard, which `hosts.py` runs in a process or as a Ray actor.
- `sharing.py` has the first shard learn every risk from all the shards' examples.
- `run.py` drives them, and `joining.py` puts their results and their scores together.
- `layout.py` keeps the number of shards in the state's directory.
"""
