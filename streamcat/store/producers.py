"""Who has sent what: the sequence numbers and kept replies behind exactly-once delivery."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamcat.engine.codec import pack, unpack
from streamcat.engine.columnar import decode_results, encode_results
from streamcat.engine.results import Results
from streamcat.store.checkpoints import Blobs
from streamcat.values.batch import Batch, Problem, Text

CREDITS = 16  # the batches that a producer may have unanswered, and so the replies kept for it
MAX_PRODUCERS = 10_000
_MAX_KEPT_BYTES = 256 * 2**20


class Stamp(NamedTuple):
    """What makes a batch recognisable when it is sent again."""

    producer: str
    seq: int  # 1, 2, 3, ...
    ack: int  # the producer has the replies up to this one
    digest: int


class Submission(NamedTuple):
    """Checked events, with what their sender must be told about the rest."""

    batch: Batch
    problems: list[Problem]
    dropped: list[int]  # positions in the request of events that are not in the batch
    stamp: Stamp | None = None

    def to_plain(self) -> list[Any]:
        """For the journal."""
        columns = [self.batch.entity, self.batch.time, *self.batch.channels.values()]
        plain = [[list(c.values), c.codes] if isinstance(c, Text) else c for c in columns]
        return [plain, self.problems, self.dropped, self.stamp]

    @classmethod
    def from_plain(cls, plain: list[Any], channels: list[str]) -> "Submission":
        """The inverse of `to_plain`."""
        columns, problems, dropped, stamp = plain
        decoded: list[Any] = [Text(*c) if isinstance(c, list) else c for c in columns]
        entity, time, *values = decoded
        batch = Batch(entity, time, dict(zip(channels, values, strict=True)))
        return cls(batch, [Problem(*p) for p in problems], dropped, stamp and Stamp(*stamp))


class Reply(NamedTuple):
    """The answer to a submission. It has no results if none of its events could be used."""

    results: Results | None
    problems: list[Problem]
    dropped: list[int]

    def to_bytes(self) -> bytes:
        """For keeping."""
        return pack([self.results and encode_results(self.results), self.problems, self.dropped])

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Reply":
        """The inverse of `to_bytes`."""
        results, problems, dropped = unpack(packed)
        return cls(results and decode_results(results), [Problem(*p) for p in problems], dropped)

    def without(self, entity: str) -> "Reply":
        """The reply as if a forgotten entity's events had been dropped."""
        if self.results is None or entity not in self.results.entity.values:
            return self
        gone = self.results.entity.codes == self.results.entity.values.index(entity)
        rows = np.delete(np.arange(len(gone) + len(self.dropped)), self.dropped)[gone].tolist()
        forgotten = set(rows)
        problems = [problem for problem in self.problems if problem.row not in forgotten]
        problems += [Problem(row, "entity", "it has since been forgotten") for row in rows]
        results = None if gone.all() else self.results.where(~gone)
        return Reply(results, sorted(problems), sorted(self.dropped + rows))


@dataclass
class _Producer:
    last: int = 0
    active_at: int = 0
    replies: dict[int, tuple[int, bytes]] = field(default_factory=dict)  # seq: digest, reply


class Producers:
    """The least recently active producers lose first their replies, then their place."""

    def __init__(self, stored: dict[str, bytes]) -> None:
        loaded = []
        for name, blob in stored.items():
            last, active_at, replies = unpack(blob)
            loaded.append((name, _Producer(last, active_at, {s: (d, r) for s, d, r in replies})))
        self._producers = dict(sorted(loaded, key=lambda item: item[1].active_at))
        self._clock = max((producer.active_at for _, producer in loaded), default=0)
        self._bytes = sum(len(r) for _, p in loaded for _, r in p.replies.values())
        self._changed: set[str] = set()

    def __len__(self) -> int:
        return len(self._producers)

    def last(self, name: str) -> int:
        """The producer's latest applied batch; 0 if it is unknown."""
        return self._producers[name].last if name in self._producers else 0

    def kept(self, stamp: Stamp) -> tuple[int, Reply] | None:
        """The digest and the reply of an applied batch, if they are still kept."""
        entry = self._producers.get(stamp.producer, _Producer()).replies.get(stamp.seq)
        return entry and (entry[0], Reply.from_bytes(entry[1]))

    def record(self, stamp: Stamp, reply: Reply) -> None:
        """Note an applied batch."""
        producer = self._producers.pop(stamp.producer, None) or _Producer()
        self._producers[stamp.producer] = producer
        self._clock += 1
        producer.last, producer.active_at = stamp.seq, self._clock
        producer.replies[stamp.seq] = (stamp.digest, reply.to_bytes())
        self._bytes += len(producer.replies[stamp.seq][1])
        self.release(stamp.producer, max(stamp.ack, stamp.seq - CREDITS))
        self._changed.add(stamp.producer)
        for name, idlest in self._producers.items():
            if self._bytes <= _MAX_KEPT_BYTES or idlest is producer:
                break
            self.release(name, idlest.last)
        if len(self._producers) > MAX_PRODUCERS:
            name = next(iter(self._producers))
            self.release(name, self._producers[name].last)
            self._changed.add(name)
            del self._producers[name]

    def release(self, name: str, ack: int) -> None:
        """Drop the replies that a producer says it has."""
        replies = self._producers.get(name, _Producer()).replies
        for seq in [seq for seq in replies if seq <= ack]:
            self._bytes -= len(replies.pop(seq)[1])
            self._changed.add(name)

    def forget(self, entity: str) -> None:
        """Take an entity out of every kept reply."""
        needle = entity.encode()
        for name, producer in self._producers.items():
            for seq, (digest, packed) in producer.replies.items():
                if needle in packed:
                    scrubbed = Reply.from_bytes(packed).without(entity).to_bytes()
                    producer.replies[seq] = (digest, scrubbed)
                    self._bytes += len(scrubbed) - len(packed)
                    self._changed.add(name)

    def take_changes(self) -> Blobs:
        """For a checkpoint."""
        changes: Blobs = dict.fromkeys(self._changed)
        for name in self._changed & self._producers.keys():
            producer = self._producers[name]
            replies = [(seq, *entry) for seq, entry in producer.replies.items()]
            changes[name] = pack([producer.last, producer.active_at, replies])
        self._changed = set()
        return changes
