"""Who has sent what: the sequence numbers and kept replies behind exactly-once delivery."""

import dataclasses
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamcat.engine.codec import pack, unpack
from streamcat.results.columnar import decode_results, encode_results
from streamcat.results.events import Results
from streamcat.store.checkpoints import Blobs
from streamcat.store.cursors import Progress
from streamcat.store.schema import CREDITS, reply_key
from streamcat.store.spool import Overlay
from streamcat.values.batch import Batch, Problem, from_plain, to_plain
from streamcat.values.events import Reader

MAX_PRODUCERS = 10_000
_MAX_KEPT_BYTES = 256 * 2**20
# An idempotency key is a producer of one request. Keys have limits of their own, since they come
# fast and must not push the other producers out.
KEY_PREFIX = "idempotency-key/"
MAX_KEYS = 10_000
_MAX_KEY_BYTES = 64 * 2**20
_MAX_UNPACKED = 256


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
    progress: Progress | None = None

    def to_plain(self) -> list[Any]:
        """The submission as the journal stores it."""
        columns = [self.batch.entity, self.batch.time, *self.batch.channels.values()]
        marks = [self.batch.marks] if self.batch.marks else []
        return [list(map(to_plain, columns)), *self[1:], *marks]

    @classmethod
    def from_plain(cls, plain: list[Any], channels: list[str]) -> "Submission":
        """The inverse of `to_plain`. The `channels` are the names of the inputs, in order."""
        columns, problems, dropped, stamp, *later_fields = plain  # earlier formats have fewer
        progress, marks = [*later_fields, None, None][:2]
        entity, time, *values = map(from_plain, columns)
        return cls(
            Batch(entity, time, dict(zip(channels, values, strict=True)), marks or {}),
            [Problem(*problem) for problem in problems],
            dropped,
            stamp and Stamp(*stamp),
            progress and Progress(*progress),
        )


class Event(NamedTuple):
    """A submission of one usable event, as plain data, which is far quicker than columns."""

    entity: str
    time: float
    values: list[Any]  # one for each input
    problems: list[Problem]
    stamp: Stamp | None

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Event":
        """The event as the journal gives it back."""
        entity, time, values, problems, stamp = plain
        return cls(entity, time, values, [Problem(*p) for p in problems], stamp and Stamp(*stamp))


def submission_from(events: Sequence[Event], reader: Reader) -> Submission:
    """Single events as one submission. An event with a stamp must be the only one."""
    entities, times, rows, problems, stamps = map(list, zip(*events, strict=True))
    placed = [problem._replace(row=row) for row, found in enumerate(problems) for problem in found]
    return Submission(reader.batch(entities, times, rows), placed, [], stamps[0])


def events_of(submissions: Sequence[Submission]) -> Batch | None:
    """The events of all these submissions in one batch, or None if there are none."""
    batches = [submission.batch for submission in submissions if len(submission.batch)]
    return Batch.concat(batches) if batches else None


class Reply(NamedTuple):
    """The answer to a submission. It has no results if none of its events could be used."""

    results: Results | None
    problems: list[Problem]
    dropped: list[int]
    known: bool | None = None  # all of the answer to a `close`

    def to_bytes(self) -> bytes:
        """The reply as it is kept, in case its request comes again."""
        return pack([self.results and encode_results(self.results), *self[1:]])

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Reply":
        """The inverse of `to_bytes`."""
        results, problems, *rest = unpack(packed)
        return cls(results and decode_results(results), [Problem(*p) for p in problems], *rest)

    def without(self, entity: str) -> "Reply":
        """The reply as if a forgotten entity's events had been dropped."""
        if self.results is None:
            return self
        alerts = [alert for alert in self.results.alerts if alert.entity != entity]  # of silence
        results = dataclasses.replace(self.results, alerts=alerts)
        if entity not in results.entity.values:
            return self._replace(results=results)
        gone = results.entity.codes == results.entity.values.index(entity)
        rows = np.delete(np.arange(len(gone) + len(self.dropped)), self.dropped)[gone].tolist()
        forgotten = set(rows)
        problems = [problem for problem in self.problems if problem.row not in forgotten]
        problems += [Problem(row, "entity", "it has since been forgotten") for row in rows]
        kept = None if gone.all() else results.where(~gone)
        return Reply(kept, sorted(problems), sorted(self.dropped + rows))


@dataclass
class _Producer:
    last: int = 0
    active_at: int = 0
    replies: dict[int, tuple[int | None, int]] = field(default_factory=dict)  # seq: digest, bytes


class Producers:
    """Each producer's last applied request, and the replies that it may still ask for again.

    A producer is a sender that numbers its requests. When there are too many replies, those of the
    producers that have been idle longest are dropped. When there are too many producers, the one
    that has been idle longest is forgotten.
    """

    def __init__(self, stored: dict[str, bytes], replies: Overlay) -> None:
        loaded = []
        for name, blob in stored.items():
            last, active_at, kept = unpack(blob)
            loaded.append((name, _Producer(last, active_at, {s: (d, n) for s, d, n in kept})))
        self._producers = dict(sorted(loaded, key=lambda item: item[1].active_at))
        self._replies = replies
        self._clock = max((producer.active_at for _, producer in loaded), default=0)
        self._bytes = sum(size for _, p in loaded for _, size in p.replies.values())
        self._changed: set[str] = set()
        # The reply to a single event is packed only when that is needed, since its producer's next
        # request usually releases it first. Until then it counts as no bytes.
        self._unpacked: dict[tuple[str, int], Reply] = {}
        self._keys = deque(name for name in self._producers if name.startswith(KEY_PREFIX))
        self._key_replies = deque((name, self._size(name)) for name in self._keys)
        self._key_bytes = sum(size for _, size in self._key_replies)

    def __len__(self) -> int:
        return len(self._producers) - len(self._keys)

    def last(self, name: str) -> int:
        """The producer's latest applied batch; 0 if it is unknown."""
        return self._producers[name].last if name in self._producers else 0

    def kept(self, stamp: Stamp) -> tuple[int | None, Reply] | None:
        """The digest and the reply of an applied batch, if they are still kept."""
        entry = self._producers.get(stamp.producer, _Producer()).replies.get(stamp.seq)
        return entry and (entry[0], Reply.from_bytes(self._reply(stamp.producer, stamp.seq)))

    def oldest(self, prefix: str) -> tuple[str, int, Reply] | None:
        """The first kept reply of the producers whose names begin so, with its name and seq."""
        for name, producer in self._producers.items():
            if producer.replies and name.startswith(prefix):
                seq = min(producer.replies)
                return name, seq, Reply.from_bytes(self._reply(name, seq))
        return None

    def record(self, stamp: Stamp, reply: Reply, is_single: bool = False) -> None:
        """Note an applied batch. The reply to one that `is_single` must own its arrays."""
        is_new = stamp.producer not in self._producers
        producer = self._producers.pop(stamp.producer, None) or _Producer()
        self._producers[stamp.producer] = producer
        self._clock += 1
        producer.last, producer.active_at = stamp.seq, self._clock
        surplus = list(producer.replies)[: 1 - CREDITS]  # a shard sees only some of the numbers
        self.release(stamp.producer, max([stamp.ack, *surplus]))
        if is_single and not is_new and len(self._unpacked) < _MAX_UNPACKED:
            producer.replies[stamp.seq] = (stamp.digest, 0)
            self._unpacked[stamp.producer, stamp.seq] = reply
            self._changed.add(stamp.producer)
            return
        self._keep(stamp.producer, stamp.seq, stamp.digest, reply.to_bytes())
        if is_new and stamp.producer.startswith(KEY_PREFIX):
            self._add_key(stamp.producer)
            return
        for name, idlest in self._producers.items():
            if self._bytes - self._key_bytes <= _MAX_KEPT_BYTES or idlest is producer:
                break
            if not name.startswith(KEY_PREFIX):
                self.release(name, idlest.last)
        if len(self) > MAX_PRODUCERS:
            self._drop(next(name for name in self._producers if not name.startswith(KEY_PREFIX)))

    def release(self, name: str, ack: int) -> None:
        """Drop the replies that a producer says it has."""
        replies = self._producers[name].replies if name in self._producers else {}
        for seq in [seq for seq in replies if seq <= ack]:
            self._bytes -= replies.pop(seq)[1]
            if self._unpacked.pop((name, seq), None) is None:
                self._replies.delete(reply_key(name, seq))
            self._changed.add(name)

    def forget(self, entity: str) -> None:
        """Take an entity out of every kept reply."""
        self._pack_all()
        needle = entity.encode()
        for name, producer in self._producers.items():
            for seq, (digest, size) in producer.replies.items():
                if needle in (packed := self._reply(name, seq)):
                    self._bytes -= size
                    self._keep(
                        name, seq, digest, Reply.from_bytes(packed).without(entity).to_bytes()
                    )

    def drop_digests(self) -> None:
        """Stop comparing resent batches with their originals, as other channels read them anew."""
        for producer in self._producers.values():
            producer.replies = {seq: (None, size) for seq, (_, size) in producer.replies.items()}
        self._changed |= self._producers.keys()

    def take_changes(self) -> Blobs:
        """The producers that have changed since the last call, for a checkpoint to store."""
        self._pack_all()
        changes: Blobs = dict.fromkeys(self._changed)
        for name in self._changed & self._producers.keys():
            producer = self._producers[name]
            replies = [(seq, *entry) for seq, entry in producer.replies.items()]
            changes[name] = pack([producer.last, producer.active_at, replies])
        self._changed = set()
        return changes

    def _add_key(self, name: str) -> None:
        self._keys.append(name)
        self._key_replies.append((name, self._size(name)))
        self._key_bytes += self._key_replies[-1][1]
        while len(self._key_replies) > (1 if self._key_bytes > _MAX_KEY_BYTES else MAX_KEYS):
            oldest, size = self._key_replies.popleft()
            self.release(oldest, self.last(oldest))
            self._key_bytes -= size
        if len(self._keys) > MAX_KEYS:
            self._drop(self._keys.popleft())

    def _size(self, name: str) -> int:
        return sum(size for _, size in self._producers[name].replies.values())

    def _drop(self, name: str) -> None:
        self.release(name, self._producers[name].last)
        self._changed.add(name)
        del self._producers[name]

    def _keep(self, name: str, seq: int, digest: int | None, packed: bytes) -> None:
        self._producers[name].replies[seq] = (digest, len(packed))
        self._replies.put({reply_key(name, seq): packed})
        self._bytes += len(packed)
        self._changed.add(name)

    def _pack_all(self) -> None:
        unpacked, self._unpacked = self._unpacked, {}
        for (name, seq), reply in unpacked.items():
            self._keep(name, seq, self._producers[name].replies[seq][0], reply.to_bytes())

    def _reply(self, name: str, seq: int) -> bytes:
        self._pack_all()
        (packed,) = self._replies.get([reply_key(name, seq)]).values()
        return packed
