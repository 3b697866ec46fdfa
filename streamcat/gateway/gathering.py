"""Copying the shards' alerts into the gateway's one numbered stream."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from streamcat.gateway.links import LEARNER, Links
from streamcat.store.durable import Durable
from streamcat.store.entries import ShardAlerts
from streamcat.store.failures import WriteError
from streamcat.wire.protocol import Message

_POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 1.0  # of whoever waits for the latest alerts


class Listener(Protocol):
    """The gateway."""

    def own_endpoint(self) -> str:
        """Where the shards reach it."""

    def hear_alerts(self) -> None:
        """New alerts have been copied."""

    def hear_settings(self, settings: Message) -> bool:
        """The learner has these settings. Returns whether the gateway now has them too."""


@dataclass
class _Waiter:
    done: Callable[[], None]
    shards: set[int]  # that have yet to report
    since: float = field(default_factory=time.monotonic)


class Gathering:
    """Asks each shard for its new alerts ten times a second, and copies each exactly once."""

    def __init__(self, state: Durable, links: Links, gateway: Listener) -> None:
        self._state, self._links, self._gateway = state, links, gateway
        self._checksums: dict[int, int] = {}  # of each shard's settings
        self._due_at = [0.0] * links.count
        self._waiters: list[_Waiter] = []
        self._lost = 0
        self._replaced: set[int] = set()
        self._epochs: dict[int, str] = {}  # of the shards, as this process first heard them
        self._failure: str | None = None  # why the latest alerts could not be stored

    def notices(self) -> list[str]:
        """A sentence for each thing that has kept alerts out of the stream."""
        lost = f"{self._lost:,} alerts had been dropped by their shard before they were copied."
        replaced = "The state of shard {} was replaced, so it may lack events that were answered."
        notices = [lost] * bool(self._lost) + list(map(replaced.format, sorted(self._replaced)))
        return notices + ([self._failure] if self._failure else [])

    def when_current(self, done: Callable[[], None]) -> None:
        """Call `done` once the alerts so far are copied, or a shard is slow."""
        shards = set() if self._state.is_standby else set(self._links.present)
        self._waiters.append(_Waiter(done, shards))
        self._due_at = [0.0] * self._links.count
        self.poll()

    def poll(self) -> None:
        """Ask the shards that are due, and call those who have waited long enough."""
        now, links = time.monotonic(), self._links
        gateway = [self._gateway.own_endpoint(), self._state.epoch.id]
        for shard in range(links.count):
            if shard in links.silent_since or now < self._due_at[shard]:
                continue
            links.silent_since[shard], self._due_at[shard] = now, now + _POLL_SECONDS
            if self._state.is_standby:  # it only needs to know which shards are there
                links.ask_one(shard, "hello", {}, partial(self._take, shard, now, None), True)
            else:
                body: Message = {
                    "gateway": gateway,
                    "copied": (copied := self._state.book.copied[shard]),
                }
                body["settings"] = self._checksums.get(shard)
                links.ask_one(shard, "report", body, partial(self._take, shard, now, copied), True)
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if waiter.shards and now - waiter.since < _PATIENCE_SECONDS:
                self._waiters.append(waiter)
            else:
                waiter.done()

    def _take(
        self, shard: int, asked_at: float, copied: list[object] | None, reply: Message
    ) -> None:
        del self._links.silent_since[shard]
        state = self._state
        if state.is_standby or "error" in reply or copied != state.book.copied[shard]:
            return
        if (told := reply.get("settings")) and (
            shard != LEARNER or self._gateway.hear_settings(told[1])
        ):
            self._checksums[shard] = told[0]
        if self._epochs.setdefault(shard, reply["epoch"]) != reply["epoch"]:
            self._replaced.add(shard)
        if copied != [reply["epoch"], reply["upto"]] and not self._copy(shard, reply):
            return
        if reply["has_more"]:
            self._due_at[shard] = 0.0
        else:
            for waiter in self._waiters:
                waiter.shards -= {shard} if waiter.since <= asked_at else set()
        self.poll()

    def _copy(self, shard: int, reply: Message) -> bool:
        try:
            self._state.write(ShardAlerts(shard, reply["epoch"], reply["upto"], reply["alerts"]))
        except WriteError as error:
            self._failure = f"the gateway cannot store alerts, which wait in their shards: {error}"
            return False
        self._failure, self._lost = None, self._lost + reply["lost"]
        self._gateway.hear_alerts()
        return True
