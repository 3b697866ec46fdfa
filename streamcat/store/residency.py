"""How many entities stay in memory, which never changes a result."""

import ctypes
import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from streamcat.engine.core import EngineCore
from streamcat.engine.pool import ThreadPool
from streamcat.store.budget import Budget
from streamcat.store.footprint import LEAST_ENTITIES, grown_bytes
from streamcat.values.batch import Batch, Text

_SLOT_BYTES = 380  # a resident entity's name and its place in the table
_LEAST_SQUEEZE = 1 / 16
_LEAST_PAGE_SQUEEZE = 0.75  # since much of their share is indexes, which cannot yield
_CHECK_SECONDS = 0.25

log = logging.getLogger(__name__)


class Residency:
    """Entities have their share of the budget, and yield some if the process nears its limit."""

    def __init__(self, budget: Budget, max_entities: int) -> None:
        self._budget, self._max_entities = budget, max_entities
        self._squeeze = 1.0  # the part of their share that they may use
        self._check_at, self._grown = 0.0, 0
        self.notice: str | None = None  # why the process is over its limit, while it is

    def make_room(self, engine: EngineCore, batch: Batch | None = None) -> None:
        """Call before stepping a batch, whose new labels may make every entity larger."""
        if time.monotonic() >= self._check_at:
            self._check_at = time.monotonic() + _CHECK_SECONDS
            self._follow_the_process(engine)
        pages = int(self._budget.pages * max(self._squeeze, _LEAST_PAGE_SQUEEZE))
        if pages and engine.pages.limit != pages:
            engine.pages.set_limit(pages)
        if not isinstance(engine.pool, ThreadPool):  # the entities are in other processes
            return
        table = engine.entities
        now = after = table.row_bytes
        if batch is not None and _may_add_labels(engine, batch):
            after = max(engine.queries.entity_bytes(after=batch), now)
        share = int(min(self._budget.entities * self._squeeze, self._room_beside_grown()))
        table.limit = min(max(share // (after + _SLOT_BYTES), LEAST_ENTITIES), self._max_entities)
        # While arrays widen, the old and the new are both there.
        if len(table) > table.limit or (after > now and table.rows * (now + after) > share):
            table.evict_all()

    def before_checkpoint(self) -> None:
        """A checkpoint briefly copies all that has grown, so hand back what is free first."""
        if resident_bytes() + self._grown > 0.85 * self._budget.total:
            _return_free_memory()

    def _room_beside_grown(self) -> float:
        """In steps of a half, since each step down evicts every entity."""
        room = float(self._budget.entities)
        while room > max(
            self._budget.entities * 1.1 - self._grown, _LEAST_SQUEEZE * self._budget.entities
        ):
            room /= 2
        return room

    def _follow_the_process(self, engine: EngineCore) -> None:
        total, used, grown = self._budget.total, resident_bytes(), grown_bytes(engine)
        self._grown = sum(grown.values())
        if used > 0.85 * total:
            _return_free_memory()
            used = resident_bytes()
        if used < 0.75 * total - self._budget.entities * self._squeeze:
            self._squeeze = min(2 * self._squeeze, 1.0)
        elif used > 0.9 * total and self._squeeze > _LEAST_SQUEEZE:
            self._squeeze /= 2
        elif used > total and self.notice is None:
            name, size = max(grown.items(), key=lambda item: item[1])
            cause = f" {size // 10**6:,} MB are for {name}." * (size > total // 20)
            self.notice = (
                f"The process has taken {used // 10**6:,} MB, which is over --memory.{cause}"
            )
            log.warning("%s", self.notice)
        if used < 0.9 * total:
            self.notice = None


def resident_bytes() -> int:
    """This process's memory, or 0 where the system does not tell."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def _return_free_memory() -> None:
    """glibc keeps what was freed, for later."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _may_add_labels(engine: EngineCore, batch: Batch) -> bool:
    listed = engine.queries.listed()
    texts = ((name, column) for name, column in batch.channels.items() if isinstance(column, Text))
    return any(set(column.values).difference(listed.get(name, ())) for name, column in texts)
