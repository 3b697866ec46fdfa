"""Results and alerts as Kafka records, keyed by their entity."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from streamcat.feeds.address import Address
from streamcat.feeds.kafka.client import KafkaClient
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from streamcat.feeds.sink import Item, Sink

_DEFAULTS = {
    "enable.idempotence": True,  # which keeps their order through retries
    "message.timeout.ms": 0,
    "partitioner": "murmur2_random",  # as Java's clients do
}
_NEVER_TAKEN = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.INVALID_RECORD)


class KafkaSink(Sink):
    """A delivery ends when the broker has acknowledged every record.

    A broker refuses a whole batch for its size, or for one record in it. So what it refuses is sent
    again in halves, and only a record that is refused alone is set aside.
    """

    def __init__(self, address: Address, settings: Bridging, rejects: RejectsFile) -> None:
        super().__init__(address, rejects)
        fixed = {"delivery.report.only.error": True, "on_delivery": self._report}
        self._client = KafkaClient(Producer, address, settings, _DEFAULTS, fixed)
        self._failed: list[tuple[Item, KafkaError]] = []
        self._most_bytes = math.inf  # that are sent at once, after a batch was too large

    def probe(self) -> None:
        """Ask for the topic."""
        self._client.layout()
        self._client.raw.poll(0)
        self._client.check()

    def close(self) -> None:
        """Nothing is left unsent after `deliver`."""

    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        again, start = [], 0
        while start < len(items):
            stop = start + self._fitting(items[start:])
            again += self._send(items[start:stop])
            start = stop
        return again

    def _fitting(self, items: Sequence[Item]) -> int:
        """How many of the first items to send at once."""
        if self._most_bytes == math.inf:
            return len(items)
        sizes = enumerate(accumulate(len(body) for _, body in items))
        return next((max(i, 1) for i, size in sizes if size > self._most_bytes), len(items))

    def _send(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        """Returns those that are to be tried again after a pause."""
        failed = self._produce(items)
        refused = [(item, error) for item, error in failed if error.code() in _NEVER_TAKEN]
        again = [(item, error.str()) for item, error in failed if error.code() not in _NEVER_TAKEN]
        if len(items) == 1 and refused:
            self._give_up(items[0], refused[0][1].str())
        elif refused:
            rest, half = [item for item, _ in refused], len(refused) // 2
            if half and refused[0][1].code() == KafkaError.MSG_SIZE_TOO_LARGE:
                self._most_bytes = min(self._most_bytes, sum(len(body) for _, body in rest) / 2)
            again += self._attempt(rest[:half]) + self._attempt(rest[half:])
        return again

    def _produce(self, items: Sequence[Item]) -> list[tuple[Item, KafkaError]]:
        produce, topic, self._failed = self._client.raw.produce, self.address.path, []
        for item in items:
            try:
                produce(topic, item[1], item[0])
            except BufferError:
                self._flush()
                produce(topic, item[1], item[0])
            except KafkaException as error:
                self._failed.append((item, error.args[0]))
        self._flush()
        return self._failed

    def _flush(self) -> None:
        while self._client.raw.flush(2.0):
            self._client.check()
            self._client.layout()  # which says what it is waiting for
        self._client.check()

    def _report(self, error: KafkaError | None, record: Any) -> None:
        if error:
            self._failed.append(((record.key() and record.key().decode(), record.value()), error))
