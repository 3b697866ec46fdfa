"""Carrying each shard's lessons to the learner, and its bulletins back. See `store/member.py`."""

import time
from dataclasses import dataclass
from functools import partial

from streamcat.gateway.links import LEARNER, Links
from streamcat.wire.protocol import Message

_PAUSE_SECONDS = 0.25
_PAUSE_SHARE = 3.0  # times as long as the learner took, so that it has time for its own entities
_LONGEST_PAUSE_SECONDS = 5.0


@dataclass
class _Turn:
    """Where the exchange with one shard stands."""

    due_at: float | None = 0.0  # None while one is under way
    bulletin: bytes | None = None  # that the shard is to get next
    delivered: bytes | None = None  # the last that it has got


class Exchanging:
    """Each shard has its own round, so one that is away holds up no other."""

    def __init__(self, links: Links) -> None:
        self._links, self._turns = links, [_Turn() for _ in range(links.count)]

    def poll(self) -> None:
        """Begin the rounds that are due."""
        now = time.monotonic()
        for shard, turn in enumerate(self._turns):
            if turn.due_at is not None and now >= turn.due_at and not self._links.is_away(LEARNER):
                body, turn.due_at = {"bulletin": turn.bulletin}, None
                turn.delivered, turn.bulletin = turn.bulletin or turn.delivered, None
                self._links.ask_one(shard, "exchange", body, partial(self._teach, shard), True)

    def _teach(self, shard: int, reply: Message) -> None:
        done = partial(self._keep, self._turns[shard], time.monotonic())
        if "error" in reply:
            done(reply)
        else:
            self._links.ask_one(LEARNER, "learn", reply | {"shard": shard}, done, True)

    def _keep(self, turn: _Turn, began: float, reply: Message) -> None:
        now, bulletin = time.monotonic(), reply.get("bulletin")
        turn.bulletin = None if bulletin == turn.delivered else bulletin
        pause = min(max(_PAUSE_SHARE * (now - began), _PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        turn.due_at = now + pause
