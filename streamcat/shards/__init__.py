"""Several whole engines or services, each with its own entities and state. See docs/cluster.md.

- `layout.py` knows the state's directories, and `totals.py` adds their scores.
- A replay: `rounds.py` cuts the log into rounds and shares, and `run.py` drives them. `shard.py` is
  one shard, which `hosts.py` runs in a process, or `on_ray.py` as an actor.
- A service: `service.py` is one shard, in a process of `child.py`. `supervisor.py` keeps those
  running, and `placement.py` puts them on Ray. The package `gateway` stands in front of them.
"""
