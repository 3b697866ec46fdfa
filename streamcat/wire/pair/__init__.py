"""Two services as a pair: a primary that takes events, and a standby that applies its journal.

Start with `node.py`, which decides a node's role. As the primary it runs a `Leader`, which ships
the journal (`shipper.py`) and holds replies back until the standby has their entries. As the
standby it runs a `Follower`. The nodes talk in `messages.py` over `link.py`. With `--etcd`, every
change of who may take over is a compare-and-swap on one key (`etcd.py`).

No clock decides what is safe. Timeouts only decide when a node tries something.
"""
