"""A Kafka topic's records, from the offsets that the service has stored."""

import logging
import re
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from streamcat.channels.layout import Array
from streamcat.errors import ServiceError
from streamcat.feeds.address import Address
from streamcat.feeds.kafka.client import KafkaClient
from streamcat.feeds.kafka.payloads import Gate, unframed
from streamcat.feeds.remote import Remote
from streamcat.feeds.settings import Bridging
from streamcat.feeds.source import Lot, Marked, Origin, Positions, Rebalanced, Source, Verdict
from streamcat.store.cursors import Position
from streamcat.values.checks import check_choice

_LOT_RECORDS = 4096  # larger lots cost the bridge more a record, and smaller ones the service
_WAIT_SECONDS = 0.02
_LAG_SECONDS = 2.0
_LAYOUT_SECONDS = 30.0  # between looks for new partitions
_TRUNCATION = re.compile(r"truncation detected.*end offset is (\d+)")  # as librdkafka words it
_JUMPS = "/jumps"  # after a cursor's name: how often it was set to another offset
_RESET = "auto.offset.reset"
_DEFAULTS = {
    "session.timeout.ms": 10_000,
    "queued.max.messages.kbytes": 16_384,
    "fetch.queue.backoff.ms": 10,  # the usual second would starve the service
}
_FIXED = {
    "enable.auto.commit": False,
    _RESET: "error",  # so that the cursor is moved too
    "enable.partition.eof": False,
    "partition.assignment.strategy": "range",
}

log = logging.getLogger(__name__)


class KafkaSource(Source):
    """A partition's cursor is its next offset, or `OFFSET+N` with N events of that record applied.

    Without a group it reads every partition. A group's own offsets are written, and never read.
    """

    def __init__(self, address: Address, settings: Bridging, remote: Remote) -> None:
        self.name, self.topic = str(address), address.path
        self._remote, self._grouped = remote, settings.group is not None
        fixed = _FIXED | {"group.id": settings.group or "streamcat"}
        given = dict(settings.kafka)
        self._reset = given.pop(_RESET, "error")
        check_choice(f"bridge.kafka.{_RESET}", self._reset, ("error", "earliest", "latest"))
        self._client = KafkaClient(
            Consumer, address, replace(settings, kafka=given), _DEFAULTS, fixed
        )
        self.prefix = ""  # of the cursors' names
        self._partitions: list[int] = []
        self._positions: Positions = {}  # as they will be once all that was read is applied
        self._durable: dict[int, int] = {}  # each partition's next offset, as the service has it
        self._all_partitions: list[int] = []
        # The partitions whose offset the broker has refused, and where its log parts from ours.
        self._out_of_range: dict[int, int | None] = {}
        self._gate = None if settings.skip_unreadable else Gate(self.name)
        self._closing, self._is_closed = threading.Lock(), False
        self._rebalanced, self._looked_at, self._had_cursors = False, 0.0, False

    def resume(self, refused: Sequence[Lot]) -> None:
        """Seek each partition to its cursor."""
        consumer = self._client.raw
        if not self.prefix:
            while not self._look():
                consumer.poll(0.5)  # which hears of errors
                self._client.check()
            if self._grouped:
                consumer.subscribe([self.topic], on_assign=self._assign, on_revoke=self._revoke)
        self._positions, self._rebalanced = self._remote.cursors(self.prefix), False
        self._had_cursors = bool(self._positions)
        if not self._positions and self._reset == "latest":
            self._begin_at_the_end()
        starts = [TopicPartition(self.topic, own, self._start(own)) for own in self._partitions]
        self._durable = {start.partition: start.offset for start in starts}
        try:
            if starts:
                consumer.assign(starts)
        except KafkaException as error:  # the group has moved on meanwhile
            self._client.hear(error.args[0])
            self._rebalanced = True

    def read(self) -> Lot | None:
        """Whatever came beside a rebalance is dropped, and is read again after `resume`."""
        if time.monotonic() - self._looked_at >= (1.0 if self._client.is_away else _LAYOUT_SECONDS):
            self._look()
        consumer = self._client.raw
        records = consumer.consume(_LOT_RECORDS, _WAIT_SECONDS)
        self._client.check()
        if any(map(Message.error, records)):
            records = [record for record in records if not self._failed(record)]
        if self._rebalanced:
            raise Rebalanced
        if not records:
            return None
        lot = _Records(self, records, self._positions)
        self._positions = self._positions | lot.positions(len(records), 0)
        return lot

    def review(self, lot: Lot, verdicts: Mapping[int, Verdict]) -> None:
        """Stop before the cursors move if the topic is in a form that cannot be read."""
        if self._gate:
            self._gate.review(lot.payloads, verdicts, is_new=not self._had_cursors)

    def is_connected(self) -> bool:
        """Whether a broker answers, and has the topic."""
        return not self._client.is_away

    def lag(self) -> int | None:
        """The offsets between the service's cursors and the ends of this bridge's partitions."""
        durable = dict(self._durable)
        with self._closing, suppress(KafkaException):
            ends = self._offsets_at(OFFSET_END, list(durable))
            firsts = self._offsets_at(OFFSET_BEGINNING, [p for p in durable if durable[p] < 0])
            if len(ends) == len(durable):
                return sum(max(ends[p] - firsts.get(p, max(at, 0)), 0) for p, at in durable.items())
        return None

    def commit(self, offsets: Mapping[int, int]) -> None:
        """Note the service's progress, and show it to whatever watches the group's lag."""
        self._durable = self._durable | dict(offsets)
        own = [
            TopicPartition(self.topic, p, at) for p, at in offsets.items() if p in self._partitions
        ]
        if self._grouped and own:
            with suppress(KafkaException):
                self._client.raw.commit(offsets=own)

    def wake(self) -> None:
        """Its wait is short enough."""

    def close(self) -> None:
        """Leave the group."""
        with self._closing:
            self._is_closed = True
            self._client.raw.close()

    def _offsets_at(self, end: int, partitions: list[int]) -> dict[int, int]:
        """The partitions' offsets at `OFFSET_BEGINNING` or `OFFSET_END`, in one request."""
        if self._is_closed or not partitions:
            return {}
        asked = [TopicPartition(self.topic, partition, end) for partition in partitions]
        found = self._client.raw.offsets_for_times(asked, _LAG_SECONDS)
        return {own.partition: own.offset for own in found if not own.error and own.offset >= 0}

    def _begin_at_the_end(self) -> None:
        """Give every partition a cursor, so that one without is known to have been added later."""
        ends = {f"{self.prefix}{p}": self._client.ends(p)[1] for p in self._all_partitions}
        self._remote.move_all({name: [None, end] for name, end in ends.items()})
        self._positions = self._remote.cursors(self.prefix)

    def _start(self, partition: int) -> int:
        """The offset to read from. A cursor that lies outside the partition is brought into it."""
        name = f"{self.prefix}{partition}"
        at = self._positions.get(name)
        if at is None or partition not in self._out_of_range:
            return OFFSET_BEGINNING if at is None else _offset_of(at)[0]
        parted_at = self._out_of_range.pop(partition)
        (low, high), place = self._client.ends(partition), f"partition {partition} of {self.name}"
        start = _offset_of(at)[0]
        if parted_at is not None and parted_at < start:
            log.warning(
                "%s was truncated at offset %d, and is read again from there. The %d records that"
                " the broker has lost stay counted",
                *(place, parted_at, start - parted_at),
            )
            start = max(parted_at, low)
        elif start < low:
            log.warning("%s dropped %d offsets before they were read", place, low - start)
            start = low
        elif start > high:
            fault = f"{place} ends at offset {high:,}, and the service has read up to {start:,}"
            if self._reset == "error":
                raise ServiceError(
                    f'{fault}. Under [bridge.kafka], set "{_RESET}" = "earliest" if the topic was'
                    ' made anew, or "latest" if it was cut back'
                )
            log.warning("%s, so it is read from the %s record", fault, self._reset)
            start = low if self._reset == "earliest" else high
        else:
            log.warning(
                "%s lacked offset %d and has it again, so it may have been truncated. Any records"
                " that took the place of earlier ones are not read",
                *(place, start),
            )
            return start
        moves: dict[str, list[Position]] = {name: [at, start]}
        if self._remote.is_sharded:  # the shards' marks no longer hold, so they get a new name
            jumps = self._positions.get(name + _JUMPS)
            moves[name + _JUMPS] = [jumps, int(jumps or 0) + 1]
        self._rebalanced |= not self._remote.move_all(moves)
        self._positions |= {own: stop for own, (_, stop) in moves.items()}
        return start

    def _look(self) -> bool:
        """Learn the cluster and the partitions. Returns whether that worked."""
        self._looked_at = time.monotonic()
        if layout := self._client.layout():
            prefix = f"kafka/{layout[0]}/{self.topic}/"
            partitions = self._partitions if self._grouped else layout[1]
            self._rebalanced |= (prefix, partitions) != (self.prefix, self._partitions)
            self.prefix, self._partitions, self._all_partitions = prefix, partitions, layout[1]
            self.mark_prefix = prefix
        return layout is not None

    def _assign(self, consumer: Any, assigned: list[TopicPartition]) -> None:
        consumer.assign([])  # until `resume` knows where to start
        self._partitions, self._rebalanced = sorted(own.partition for own in assigned), True
        log.info("assigned", extra={"fields": {"partitions": self._partitions}})

    def _revoke(self, consumer: Any, revoked: list[TopicPartition]) -> None:
        self._partitions, self._rebalanced = [], True

    def _failed(self, record: Any) -> bool:
        if (error := record.error()) is None:
            return False
        if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION):
            truncation = _TRUNCATION.search(error.str())
            self._out_of_range[record.partition()] = int(truncation[1]) if truncation else None
            self._rebalanced = True
        else:
            self._client.hear(error)
        return True


def _offset_of(position: Position) -> tuple[int, int]:
    """The offset, and how many of that record's events are applied."""
    offset, _, events = str(position).partition("+")
    return int(offset), int(events or 0)


class _Records(Marked):
    def __init__(self, source: KafkaSource, records: list[Any], before: Positions) -> None:
        self._source, self._prefix = source, source.prefix
        self.payloads = unframed(list(map(Message.value, records)))
        self._partitions = np.fromiter(map(Message.partition, records), np.int32, len(records))
        self._offsets = np.fromiter(map(Message.offset, records), np.int64, len(records))
        self._before = {
            p: before.get(f"{self._prefix}{p}") for p in np.unique(self._partitions).tolist()
        }
        self.plain = not any(isinstance(at, str) for at in self._before.values())
        self._mark_names = {
            p: f"{self._prefix}{p}/{before.get(f'{self._prefix}{p}{_JUMPS}') or 0!s}"
            for p in self._before
        }
        self._reached_last: tuple[int, dict[int, int]] = (0, {})  # every shard asks for the same

    def origin(self, index: int) -> Origin:
        partition, offset = int(self._partitions[index]), int(self._offsets[index])
        begun, applied = _offset_of(self._before[partition] or 0)
        place = f"{self._source.name}, partition {partition}, offset {offset}"
        return Origin(place, applied=applied if begun == offset else 0)

    def positions(self, index: int, events: int) -> Positions:
        reached = self._before | self._reached(index)
        if events:
            reached[int(self._partitions[index])] = f"{self._offsets[index]}+{events}"
        return {f"{self._prefix}{partition}": at for partition, at in reached.items()}

    def marks(self, stored: Positions, index: int, events: int) -> Positions:
        reached = self.positions(index, events)
        named = {name: reached[f"{self._prefix}{p}"] for p, name in self._mark_names.items()}
        return {
            n: at for n, at in named.items() if _offset_of(at or 0) > _offset_of(stored.get(n) or 0)
        }

    def are_marked(self, marks: Positions, messages: Array, places: Array) -> Array:
        partitions, offsets = self._partitions[messages], self._offsets[messages]
        found = np.zeros(len(messages), bool)
        for partition, name in self._mark_names.items():
            offset, events = _offset_of(marks.get(name) or 0)
            is_before = (offsets < offset) | ((offsets == offset) & (places < events))
            found |= is_before & (partitions == partition)
        return found

    def acknowledge(self, verdicts: Mapping[int, Verdict]) -> None:
        self._source.commit(self._reached(len(self.payloads)))

    def _reached(self, index: int) -> dict[int, int]:
        """Each partition's next offset after the records before this one."""
        if index != (last := self._reached_last)[0]:
            partitions, latest = np.unique(self._partitions[:index][::-1], return_index=True)
            offsets = (self._offsets[index - 1 - latest] + 1).tolist()
            self._reached_last = last = index, dict(zip(partitions.tolist(), offsets, strict=True))
        return last[1]
