"""Results and alerts as MQTT messages at QoS 1."""

import threading
from collections.abc import Sequence
from typing import Any

from streamcat.feeds.address import Address
from streamcat.feeds.mqtt.client import MqttClient, new_client_id
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from streamcat.feeds.sink import Item, Sink
from streamcat.feeds.topics import Destination

_AT_ONCE = 1000  # well within the 65,535 packet identifiers
_NEVER_TAKEN = ("Topic name invalid", "Payload format invalid")


class MqttSink(Sink):
    """paho sends again what a broken connection left unacknowledged."""

    def __init__(self, address: Address, settings: Bridging, rejects: RejectsFile) -> None:
        super().__init__(address, rejects)
        self._destination, self._client = Destination(address.path), MqttClient(address, settings)
        self._id, self._connected = new_client_id(), False
        self._answers: dict[int, Any] = {}
        self._awaited, self._all_answered = 0, threading.Event()

    def probe(self) -> None:
        """Try once to connect."""
        self._connected = self._client.connect(self._id, self._prepare, patient=False)

    def close(self) -> None:
        """Disconnect."""
        self._client.close()

    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        self._connected = self._connected or self._client.connect(self._id, self._prepare)
        failed = []
        for start in range(0, len(items), _AT_ONCE):
            for item, answer in self._publish(items[start : start + _AT_ONCE]):
                if answer.is_failure and str(answer) in _NEVER_TAKEN:
                    self._give_up(item, str(answer))
                elif answer.is_failure:
                    failed.append((item, str(answer)))
        return failed

    def _publish(self, items: Sequence[Item]) -> list[tuple[Item, Any]]:
        self._answers, self._awaited = {}, len(items)
        self._all_answered.clear()
        publish, topic = self._client.raw.publish, self._destination.topic
        numbers = [publish(topic(entity), body, 1).mid for entity, body in items]
        while not self._all_answered.wait(10.0):
            self._warn("waiting", f"waiting for {self.address} to take messages")
        return [(item, self._answers[number]) for item, number in zip(items, numbers, strict=True)]

    def _prepare(self, raw: Any) -> None:
        raw.on_publish = self._on_publish

    def _on_publish(self, raw: Any, _: Any, number: int, answer: Any, properties: Any) -> None:
        self._answers[number] = answer
        if len(self._answers) == self._awaited:
            self._all_answered.set()
