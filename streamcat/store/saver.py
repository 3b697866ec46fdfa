"""Writing checkpoints beside the stream, and erasing what they leave behind."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from streamcat.store.checkpoints import Blobs, Checkpoint, Checkpoints
from streamcat.store.journal import Journal
from streamcat.store.outputs import Outputs
from streamcat.store.spool import Overlay

_ALERT_BYTES = 1000  # of memory, for a usual one


class Saver:
    """Holds the changes that the checkpoint file lacks, and writes them to it.

    A checkpoint has three steps: `begin` fixes what it holds, `write` stores that in another
    thread, and `finish` lets go of what has been stored.
    """

    # All of these come from `reset`.
    outputs: Outputs
    covered: int  # the journal entry up to which the last checkpoint reaches
    _producers: Blobs

    def __init__(self, files: Checkpoints, journal: Journal, memory_bytes: int) -> None:
        self._files, self._journal = files, journal
        self._thread = ThreadPoolExecutor(1, "streamcat-checkpoint")
        self.entities = Overlay(files.entities, files.folder, memory_bytes // 2)
        self.replies = Overlay(files.replies, files.folder, memory_bytes // 4)
        self._most_alerts = memory_bytes // 4 // _ALERT_BYTES + 1
        self.checkpoint: Checkpoint | None = None  # under way
        self.written: Future[None] | None = None
        self._erasure: list[Callable[[], None]] = []  # the steps that remain

    def reset(self, meta: dict[str, Any]) -> None:
        """Drop all that is not in the last checkpoint, whose `meta` this is."""
        self.entities.close()
        self.replies.close()
        self.outputs, self.covered = Outputs(self._files, meta), meta["journal"]
        self.checkpoint, self._producers = None, {}
        if meta.get("erasing"):
            self._plan_erasure()

    @property
    def fullness(self) -> float:
        """How much of their memory the changes take, where 1 means that a checkpoint is due."""
        alerts = len(self.outputs.unsaved_alerts) / self._most_alerts
        return max(self.entities.waiting.fullness, self.replies.waiting.fullness, alerts)

    @property
    def is_settled(self) -> bool:
        """Whether `settle` has nothing to do."""
        spools = (self.entities.waiting, self.replies.waiting, self.entities.sealed)
        return all(spool.is_settled for spool in spools)

    def settle(self) -> None:
        """Raise `WriteError` if the disk does not take what the memory should not hold."""
        self.entities.waiting.settle()
        self.replies.waiting.settle()
        if self.written is None:
            self.entities.sealed.settle()

    def stage(self) -> None:
        """Relieve the memory into a transaction that only the next checkpoint commits."""
        self._files.stage(self.entities.seal(), self.outputs.unsaved_alerts)
        self.entities.sealed.clear()
        self.outputs.unsaved_alerts = []

    def begin(self, meta: dict[str, Any], producers: Blobs) -> Checkpoint:
        """Fix what the checkpoint will hold, but for entities that are yet to be copied to it."""
        outputs = self.outputs
        self._producers |= producers
        reached = {
            "journal": self._journal.last,
            "time": time.time(),
            **outputs.snapshot(),
            "erasing": self.erasing,
        }
        self.checkpoint = Checkpoint(
            meta=meta | reached,
            entities=self.entities.seal(),
            replies=self.replies.seal(),
            producers=self._producers,
            alerts=outputs.unsaved_alerts[:],
            graphs=outputs.unsaved_graphs[:],
            forgotten=outputs.forgotten[:],
        )
        return self.checkpoint

    def write(self) -> None:
        """Write the checkpoint in the background."""
        assert self.checkpoint is not None
        self.written = self._thread.submit(self._files.write, self.checkpoint)

    def finish(self) -> None:
        """Wait until the checkpoint is written. After a `WriteError` the next has its changes."""
        checkpoint, written = self.checkpoint, self.written
        assert checkpoint is not None
        assert written is not None
        written.exception()
        self.checkpoint = self.written = None
        written.result()
        self.entities.sealed.clear()
        self.replies.sealed.clear()
        meta = checkpoint.meta
        self.covered, self._producers = meta["journal"], {}
        self.outputs.saved(meta["last_alert"], meta["last_graph"], len(checkpoint.forgotten))
        if checkpoint.forgotten:
            self._plan_erasure()

    def trim(self) -> None:
        """Drop the journal's entries that a checkpoint covers."""
        self._journal.trim(self.covered)

    @property
    def erasing(self) -> bool:
        """Whether a forgotten entity may still be found in the files' bytes."""
        return bool(self.outputs.forgotten or self._erasure)

    def erase(self) -> None:
        """Clear the files of what checkpoints have deleted. After a `WriteError`, call again."""
        while self._erasure and self.written is None:
            self._erasure[0]()
            del self._erasure[0]

    def close(self) -> None:
        """Wait for any write, and drop the rest."""
        self._thread.shutdown()
        self.entities.close()
        self.replies.close()

    def _plan_erasure(self) -> None:
        self._erasure = [
            lambda: self._journal.trim(self.covered, scrub=True),
            self._journal.empty_log,
            self._files.empty_log,
        ]
