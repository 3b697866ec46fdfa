"""The verdicts at parties, such as terminals, whose events are spread over all the shards.

A party is known by the hash of its name, which is the same everywhere. Every yes is told to the
other shards. A no says little unless a yes came before it, so noes are told only for the parties
that are *watched*: those that have had a yes lately. The rest of a party's profile, such as its
pace and its amounts, comes from each shard's own events.
"""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.ledger.keyed import NO_KEY
from streamcat.risk.waiting.cases import TOLD, YES
from streamcat.risk.waiting.events import EventWaiting
from streamcat.risk.waiting.judged import joined

MOST_TOLD = 32_768  # verdicts that wait to be told, beyond which the oldest are left out
PARTIES_NOTICE = (
    "each shard sees only its own entities' events at a party, so a burst there may go unnoticed;"
    " compare the risk with one from a replay without --shards"
)

_WATCH_SECONDS = 30 * 86_400.0
_MOST_WATCHED = 2**17


class SharedParties:
    """One shard's side of the parties of one risk."""

    def __init__(self, waiting: EventWaiting, stored: list[Any] | None) -> None:
        self._waiting, waiting.on_verdicts = waiting, self._note
        nothing = np.zeros(0, TOLD)
        untold, watched, self.left_out = stored or list[Any]([nothing, nothing, 0])
        self._untold: Array = untold.view(TOLD)
        self._watched: Array = watched.view(TOLD)  # each party's latest yes, in the order of keys

    @property
    def has_news(self) -> bool:
        """Whether `take` might give anything."""
        return bool(len(self._untold)) or self._waiting.has_fresh_yeses

    def take(self) -> Array:
        """The verdicts since the last call, as records of `TOLD`."""
        self._waiting.report_yeses()
        untold, self._untold = self._untold, np.zeros(0, TOLD)
        return untold

    def hear(self, told: Array) -> None:
        """Count what `take` gave in other shards."""
        if len(told):
            self._waiting.hear(told[np.argsort(told["known_at"], kind="stable")])
            self._watch(told[told["is_yes"] > 0])

    def snapshot(self) -> list[Any]:
        """What the constructor needs. It is part of the stored format."""
        return [self._untold, self._watched, self.left_out]

    def _note(self, cases: Array) -> None:
        """Take this shard's cases that have become yes or no."""
        rows, columns = np.nonzero(cases["keys"][:, 1:] != NO_KEY)
        told = np.zeros(len(rows), TOLD)
        told["party"], told["is_yes"] = (
            cases["keys"][rows, 1 + columns],
            cases["state"][rows] == YES,
        )
        told["time"], told["known_at"] = cases["time"][rows], cases["verdict_time"][rows]
        self._watch(told[told["is_yes"] > 0])
        if len(watched := self._watched["party"]):
            is_watched = (
                watched[np.searchsorted(watched, told["party"]) % len(watched)] == told["party"]
            )
            untold = joined([self._untold, told[is_watched]])
            self.left_out += max(len(untold) - MOST_TOLD, 0)
            self._untold = untold[-MOST_TOLD:]

    def _watch(self, yeses: Array) -> None:
        if not len(yeses):
            return
        latest = joined([self._watched, yeses])
        latest = latest[np.argsort(-latest["known_at"], kind="stable")[:_MOST_WATCHED]]
        latest = latest[latest["known_at"] > np.median(yeses["known_at"]) - _WATCH_SECONDS]
        self._watched = latest[np.unique(latest["party"], return_index=True)[1]]
