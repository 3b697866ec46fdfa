"""Results and alerts as MQTT messages at QoS 1."""

import math
import threading
import time
from collections.abc import Sequence
from typing import Any

from streamcat.feeds.address import Address
from streamcat.feeds.mqtt.client import MqttClient, new_client_id
from streamcat.feeds.rejects import RejectsFile
from streamcat.feeds.settings import Bridging
from streamcat.feeds.sink import STUCK_SECONDS, Item, Sink
from streamcat.feeds.topics import Destination

_AT_ONCE = 1000  # well within the 65,535 packet identifiers
_PAHO_IN_FLIGHT = 20  # that paho lets go unacknowledged, whatever the broker allows
_TOO_LARGE = "Packet too large"
_NEVER_TAKEN = ("Topic name invalid", "Payload format invalid", _TOO_LARGE)
_MOST_HANG_UPS = 3
_SURELY_SMALL_BYTES = 512


class MqttSink(Sink):
    """Keeps to the broker's Receive Maximum and its largest packet.

    Some brokers state no limit, and hang up on a message that is too large. So after a connection
    breaks, what it left unanswered goes one at a time. A message is set aside if it breaks three
    connections in a row and is larger than any that the broker has taken.
    """

    def __init__(self, address: Address, settings: Bridging, rejects: RejectsFile) -> None:
        super().__init__(address, rejects)
        self._destination, self._client = Destination(address.path), MqttClient(address, settings)
        self._id, self._connected = new_client_id(), False
        self._answers: dict[int, Any] = {}  # by packet identifier
        self._awaited, self._all_answered = 0, threading.Event()
        self._suspects = 0  # the next messages, which go one at a time
        self._hang_ups, self._largest_taken = 0, _SURELY_SMALL_BYTES

    def probe(self) -> None:
        """Try once to connect."""
        self._connected = self._client.connect(self._id, self._prepare, patient=False)

    def close(self) -> None:
        """Disconnect."""
        self._client.close()

    def _attempt(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        self._connected = self._connected or self._client.connect(self._id, self._prepare)
        failed, start = list[tuple[Item, str]](), 0
        while start < len(items) and self._connected:
            allowed = self._client.receive_maximum
            count = 1 if self._suspects else allowed if allowed < _PAHO_IN_FLIGHT else _AT_ONCE
            failed += self._publish(items[start : start + count])
            start += count
        return failed + [(item, "the connection broke") for item in items[start:]]

    def _publish(self, items: Sequence[Item]) -> list[tuple[Item, str]]:
        """Returns those that are to be tried again, each with the reason."""
        items = [item for item in items if self._fits(item)]
        failed, unanswered = [], []
        for item, answer in zip(items, self._answers_to(items), strict=True):
            if answer is None:
                unanswered.append(item)
            elif not answer.is_failure:
                self._largest_taken = max(self._largest_taken, len(item[1]))
            elif str(answer) in _NEVER_TAKEN:
                self._give_up(item, str(answer))
            else:
                failed.append((item, str(answer)))
        if not unanswered:
            self._suspects, self._hang_ups = max(self._suspects - 1, 0), 0
            return failed
        self._client.close()  # or paho would send the same again, for ever
        self._connected, self._suspects = False, max(self._suspects, len(unanswered))
        self._hang_ups += len(items) == 1
        if len(items) == 1 and self._is_too_large(items[0]):
            self._give_up(items[0], f"the broker hangs up on its {len(items[0][1]):,} bytes")
            self._hang_ups = 0
            return []
        return failed + [(item, "the connection broke") for item in unanswered]

    def _is_too_large(self, item: Item) -> bool:
        """Whether the size of a message is why the broker has hung up on it."""
        seems_so = self._hang_ups >= _MOST_HANG_UPS and len(item[1]) > self._largest_taken
        return seems_so or self._client.last_reason == _TOO_LARGE

    def _fits(self, item: Item) -> bool:
        """Set a message aside if its packet is over the limit that the broker has stated."""
        most = self._client.most_packet_bytes
        # The topic's length, the packet's identifier and no properties take five bytes.
        rest = len(self._destination.topic(item[0]).encode()) + len(item[1]) + 5
        if (size := 1 + math.ceil(rest.bit_length() / 7) + rest) > most:
            self._give_up(item, f"it has {size:,} bytes, and the broker takes {most:,}")
        return size <= most

    def _answers_to(self, items: Sequence[Item]) -> list[Any]:
        """Publish them. An answer is None if the connection broke before it came."""
        self._answers, self._awaited = {}, len(items)
        self._all_answered.clear()
        publish, topic = self._client.raw.publish, self._destination.topic
        connection, started = self._client.connections, time.monotonic()
        numbers = [publish(topic(entity), body, 1).mid for entity, body in items]
        while items and not self._all_answered.wait(0.1) and connection == self._client.connections:
            if time.monotonic() - started > STUCK_SECONDS:
                self._warn("waiting", f"waiting for {self.address} to take messages")
        return list(map(self._answers.get, numbers))

    def _prepare(self, raw: Any) -> None:
        raw.on_publish = self._on_publish

    def _on_publish(self, raw: Any, _: Any, number: int, answer: Any, properties: Any) -> None:
        self._answers[number] = answer
        if len(self._answers) == self._awaited:
            self._all_answered.set()
