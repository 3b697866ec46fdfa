"""`serve --expire`: closing the episodes of entities that have had no event for a long time.

Each checkpoint stamps the entities that it writes with the time on the wall clock. The primary goes
through those stamps a page at a time, and journals which entities it closes. So a recovery, a
standby and a replay of the archive close the same ones at the same place.
"""

import time

from streamcat.store.checkpoints import is_entity
from streamcat.store.durable import Durable
from streamcat.store.entries import Expire

_SWEEPS_PER_LIMIT = 20
_MAX_REST_SECONDS = 3600.0


class Expiry:
    """Sweeps the stored entities, in calls to `poll`."""

    def __init__(self, state: Durable, idle_seconds: float) -> None:
        self._state, self._idle_seconds = state, idle_seconds
        self._after, self._sweep_at = "", 0.0
        state.files.keep_activity()

    def poll(self) -> list[str]:
        """Close the idle entities among the next few, and return them. May raise `WriteError`."""
        state, now = self._state, time.time()
        if now < self._sweep_at or state.busy:
            return []
        page = state.files.activity(self._after)
        idle = [
            name
            for name, active_at in page
            if now - active_at > self._idle_seconds
            and is_entity(name)
            and not state.is_unsaved(name)
        ]
        if idle:
            state.write(Expire(idle))
        self._after = page[-1][0] if page else ""
        if not page:
            self._sweep_at = now + min(self._idle_seconds / _SWEEPS_PER_LIMIT, _MAX_REST_SECONDS)
        return idle
