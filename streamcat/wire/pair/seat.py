"""What a node keeps through its changes of role, and shares with its `Leader` and `Follower`."""

import math
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamcat.wire.pair.etcd import Arbiter, Record, View
from streamcat.wire.pair.identity import Identity
from streamcat.wire.pair.link import Transport
from streamcat.wire.pair.messages import Status, this_build

BEAT_SECONDS = 0.2  # between two statuses of an idle node


@dataclass
class Seat:
    """A node's identity, its ways to the other node and to etcd, and what it last heard of both."""

    folder: Path
    identity: Identity
    link: Transport
    etcd: Arbiter | None
    patience: float  # the seconds of silence after which the other node is taken to be gone
    build: str = field(default_factory=this_build)
    now: float = 0.0  # a clock that leaves out the time for which this process stood still
    peer: Status | None = None
    heard_at: float = -math.inf
    view: View = field(default_factory=View)  # etcd's, fixed for one round of decisions
    proposed: Record | None = None  # the latest value that this node has tried to give the key

    @property
    def live_peer(self) -> Status | None:
        """The other node's latest status, unless it has fallen silent."""
        return self.peer if self.now - self.heard_at < self.patience else None

    def store(self, **changes: Any) -> None:
        """Change the identity, on the disk first. Raises `WriteError`."""
        if (changed := self.identity._replace(**changes)) != self.identity:
            changed.save(self.folder)
            self.identity = changed

    def agree(self, term: int, in_sync: str | None) -> bool:
        """Whether etcd names this node as the primary, with this standby. If not, try to swap.

        Only this node's latest proposal counts. Once that is in the key, none of its earlier ones
        can still succeed, so the key stays as it is unless `in_sync` takes over.
        """
        if self.etcd is None:
            return True
        record, me = self.view.record, self.identity
        if record and record == self.proposed and (record.term, record.in_sync) == (term, in_sync):
            return True
        if self.view.may_swap:
            self.proposed = Record(me.epoch, term, me.node, in_sync, secrets.token_hex(8))
            self.view = self.view._replace(is_swapping=True)
            self.etcd.swap(record, self.proposed)
        return False
