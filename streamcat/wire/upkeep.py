"""What a service does between requests: ticks, checkpoints, erasures, expiry and the archive."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from streamcat.store.archive import Archive
from streamcat.store.durable import Durable
from streamcat.store.expiry import Expiry
from streamcat.store.failures import WriteError
from streamcat.wire.ticks import Ticks

_CHECKPOINT_EVENTS = 2_000_000  # bounds the time to restart
_RETRY_SECONDS = 5.0  # after a checkpoint has failed
_ERASE_SECONDS = 0.5  # between tries, while a reader holds an erasure up
_MARK_SECONDS = 1.0  # between syncs of the journal's length

log = logging.getLogger(__name__)


class Upkeep:
    """Each call to `poll` takes one short step of whatever is due."""

    def __init__(self, state: Durable, checkpoint_seconds: float, tell: Callable[..., Any]) -> None:
        """`tell` calls a method of every `Observer`."""
        self._state, self._checkpoint_seconds, self._tell = state, checkpoint_seconds, tell
        self._checkpointed_at = self._hold_until = time.monotonic()
        self._checkpointed_position = state.engine.position
        self._erase_at = self._mark_at = 0.0
        self._warned: set[tuple[str, str]] = set()
        self.ticks = Ticks(state)
        self.archive: Archive | None = None
        self.expiry: Expiry | None = None

    @property
    def is_pressed(self) -> bool:
        """Whether `poll` has more to do at once."""
        return self._state.copying and time.monotonic() >= self._hold_until

    def poll(self, confirmed: float) -> None:
        """`confirmed` is the last entry that may be archived."""
        state, now = self._state, time.monotonic()
        if not state.is_standby:
            self._pass_time()
        try:
            if now >= self._hold_until:
                self._move_checkpoint(now)
        except WriteError as error:
            log.error("a checkpoint failed, so the journal keeps growing: %s", error)
            self._hold_until = now + _RETRY_SECONDS
        if self.archive:
            self.archive.poll(confirmed)
        if state.erasing and now >= self._erase_at:
            self._erase_at = now + _ERASE_SECONDS
            with suppress(WriteError):  # whoever asked for it has been told
                state.erase()
        state.watch_memory()
        if now >= self._mark_at:
            self._mark_at = now + _MARK_SECONDS
            state.journal.sync_mark()
            self._log_risk_warnings()

    def _log_risk_warnings(self) -> None:
        """Each is logged when it begins, and not again while it lasts."""
        found = self._state.engine.queries.risk_warnings()
        messages = {(warning["risk"], warning["kind"]): warning["message"] for warning in found}
        for key in messages.keys() - self._warned:
            log.warning("%s", messages[key], extra={"fields": {"risk": key[0], "kind": key[1]}})
        self._warned = set(messages)

    def _pass_time(self) -> None:
        if self.ticks.poll():
            self._tell("raised")
        with suppress(WriteError):  # the next sweep finds the same entities
            for entity in self.expiry.poll() if self.expiry else ():
                self._tell("closed", entity)

    def _move_checkpoint(self, now: float) -> None:
        state = self._state
        if state.busy:
            state.advance()
        elif state.unsaved_entries and self._checkpoint_due(now):
            self._checkpointed_at, self._checkpointed_position = now, state.engine.position
            state.begin_checkpoint()

    def _checkpoint_due(self, now: float) -> bool:
        events = self._state.engine.position - self._checkpointed_position
        overdue = now - self._checkpointed_at >= self._checkpoint_seconds
        pressing = self._state.crowded or bool(self._state.outputs.forgotten)
        return overdue or events >= _CHECKPOINT_EVENTS or pressing
