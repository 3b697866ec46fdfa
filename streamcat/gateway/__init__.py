"""The one address of a service that has shards. See docs/cluster.md.

The gateway is itself a service, with a small state and no entities. It keeps what belongs to no
one shard: the cursors of feeds, and one numbered stream of alerts with their acknowledgements.

- `service.py` answers each operation, and `links.py` holds its connections to the shards.
- `forwarding.py` delivers the events of senders that do not route. `splitting.py` cuts their
  requests, and `sequences.py` checks their numbers.
- `gathering.py` copies the shards' alerts, and `publications.py` passes on what they publish.
- `exchange.py` carries lessons to the learner, and its models back.
- `questions.py` puts the shards' answers together, and `changes.py` has them all make a change.
"""
