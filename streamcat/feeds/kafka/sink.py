"""Results and alerts as Kafka records, keyed by their entity."""

from collections.abc import Sequence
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
    """A delivery ends when the broker has acknowledged every record."""

    def __init__(self, address: Address, settings: Bridging, rejects: RejectsFile) -> None:
        super().__init__(address, rejects)
        fixed = {"delivery.report.only.error": True, "on_delivery": self._report}
        self._client = KafkaClient(Producer, address, settings, _DEFAULTS, fixed)
        self._failed: list[tuple[Item, str]] = []

    def probe(self) -> None:
        """Ask for the topic."""
        self._client.layout()
        self._client.raw.poll(0)
        self._client.check()

    def close(self) -> None:
        """Nothing is left unsent after `deliver`."""

    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        produce, topic, self._failed = self._client.raw.produce, self.address.path, []
        for item in items:
            try:
                produce(topic, item[1], item[0])
            except BufferError:
                self._flush()
                produce(topic, item[1], item[0])
            except KafkaException as error:
                self._fail(item, error.args[0])
        self._flush()
        return self._failed

    def _flush(self) -> None:
        while self._client.raw.flush(2.0):
            self._client.check()
            self._client.layout()  # which says what it is waiting for
        self._client.check()

    def _report(self, error: KafkaError | None, record: Any) -> None:
        if error:
            self._fail((record.key() and record.key().decode(), record.value()), error)

    def _fail(self, item: Item, error: KafkaError) -> None:
        if error.code() in _NEVER_TAKEN:
            self._give_up(item, error.str())
        else:
            self._failed.append((item, error.str()))
