"""An MQTT subscription's messages, acknowledged once they are durable."""

import logging
import threading
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple, cast

from paho.mqtt.subscribeoptions import SubscribeOptions

from streamcat.errors import ServiceError
from streamcat.feeds.address import Address
from streamcat.feeds.inbox import Inbox
from streamcat.feeds.mqtt.client import IN_FLIGHT, MqttClient, new_client_id
from streamcat.feeds.mqtt.receipts import Receipts
from streamcat.feeds.remote import Remote
from streamcat.feeds.settings import Bridging
from streamcat.feeds.source import Lot, Origin, Positions, Source, Verdict
from streamcat.feeds.topics import Subscription

_MARK_BYTES = 8

log = logging.getLogger(__name__)


class _Message(NamedTuple):
    payload: bytes
    topic: str
    number: int  # its packet identifier; 0 at QoS 0
    retained: bool
    again: bool  # it may have been applied
    connection: int

    def mark(self) -> bytes:
        """The same when the broker sends it again. Equal readings differ by their numbers."""
        head = f"{self.number} {self.topic}\0".encode()
        return (
            blake2b(head + self.payload, digest_size=_MARK_BYTES).digest() if self.number else b""
        )


class MqttSource(Source):
    """Its cursor holds the marks of the latest messages: all that the broker may send again.

    If a message is applied only in part, its mark and four bytes that count its events follow.
    """

    def __init__(self, address: Address, settings: Bridging, remote: Remote) -> None:
        self.name, self.subscription = str(address), Subscription(address.path)
        self._address, self._remote, self._given_id = address, remote, settings.client_id
        self.client, self._inbox = MqttClient(address, settings), Inbox[_Message]()
        self.receipts = Receipts(self.wake)
        self._id = self.cursor = ""
        self._position: Any = None  # as it will be once all that was read is applied
        self._subscribed, self._refusal = threading.Event(), ""
        self._had_session = self._new_session = False

    def resume(self, refused: Sequence[Lot]) -> None:
        """The client's id is stored too, so that the next bridge finds the broker's session."""
        first, remote = not self._id, self._remote
        if self._given_id is None:
            default = self._id or new_client_id()
            stored = remote.setdefault(f"mqtt-client/{self._address.digest}", default)
        self._id = self._id or self._given_id or stored
        self.cursor = f"mqtt/{self._address.digest}/{self._id[:256]}"
        self._position = remote.cursors(self.cursor).get(self.cursor)
        unsure = [message for lot in refused for message in cast(_Messages, lot).messages]
        self._inbox.put_back([message._replace(again=True) for message in unsure])
        self.receipts.taken -= len(unsure)
        if first:
            self._had_session = self._position is not None
            self.client.connect(self._id, self._prepare, self._connected)
            self._subscribed.wait(10.0)  # unless a long queue comes before the answer
            self._check()

    def read(self) -> Lot | None:
        """What has arrived."""
        self._check()
        # A full inbox holds up the broker's answers too, so it cannot wait for them.
        room = self.receipts.room or self._inbox.is_full * IN_FLIGHT // 4
        if not (messages := self._inbox.take(room)):
            return None
        self.receipts.taken += len(messages)
        afresh, self._new_session = self._new_session, False
        lot = _Messages(self, messages, self._position, afresh)
        self._position = lot.positions(len(messages), 0)[self.cursor]
        return lot

    def is_connected(self) -> bool:
        """Whether the broker is there."""
        return bool(self.client.raw and self.client.raw.is_connected())

    def lag(self) -> int:
        """The messages in the inbox. A broker does not say how many more it has queued."""
        return len(self._inbox)

    def wake(self) -> None:
        """End the wait in `read`."""
        self._inbox.wake()

    def close(self) -> None:
        """The session stays, and the broker queues for it."""
        self._inbox.close()
        self.client.close()

    def _check(self) -> None:
        if self._refusal:
            raise ServiceError(f"{self.name} refused a subscription at QoS 1: {self._refusal}")

    def _prepare(self, raw: Any) -> None:
        raw.on_message, raw.on_subscribe = self._on_message, self._on_subscribe
        raw.on_unsubscribe = self.receipts.on_answer

    def _connected(self, session_present: bool) -> None:
        if self._had_session and not session_present:
            log.warning("%s has lost this bridge's session, with whatever it had queued", self.name)
            self._new_session = True
        if session_present:  # so it sends these again
            self._inbox.keep(lambda message: not message.number)
        self.receipts.reconnected()
        self._had_session = True
        options = SubscribeOptions(1, retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
        how = {"options": options} if self.client.modern else {"qos": 1}
        self.client.raw.subscribe(self.subscription.filter, **how)

    def _on_subscribe(self, raw: Any, _: Any, number: int, answers: Any, properties: Any) -> None:
        if answers[0].value not in (1, 2):
            self._refusal = str(answers[0])
        self._subscribed.set()

    def _on_message(self, raw: Any, _: Any, given: Any) -> None:
        try:
            topic = given.topic
        except UnicodeDecodeError:
            topic = ""
        number = given.mid if given.qos else 0
        flags = bool(given.retain), bool(given.dup)
        self._inbox.put(_Message(given.payload, topic, number, *flags, self.client.connections))


class _Messages(Lot):
    def __init__(
        self, source: MqttSource, messages: list[_Message], before: bytes | None, afresh: bool
    ) -> None:
        """`afresh`: the broker has begun its numbers again, so earlier marks mean nothing."""
        self.messages, self._source, self._before = messages, source, before
        stored = b"" if afresh else before or b""
        whole = len(stored) - (_MARK_BYTES + 4 if len(stored) % _MARK_BYTES else 0)
        self._earlier, self._begun = stored[:whole], stored[whole:]
        known = {stored[i : i + _MARK_BYTES] for i in range(0, whole, _MARK_BYTES)}
        payloads, self._marks = list[bytes | None](), list[bytes]()
        for message in messages:
            mark = message.mark()
            counts = not (message.retained or (message.again and mark and mark in known))
            # An empty message is how a retained one is cleared.
            payloads.append(message.payload or None if counts else None)
            self._marks.append(mark if counts else b"")
            known.add(mark)
        self.payloads = payloads
        self._named = {t: source.subscription.match(t) for t in {m.topic for m in messages}}
        self.plain = not self._begun and set(self._named.values()) == {(None, None)}

    def origin(self, index: int) -> Origin:
        message = self.messages[index]
        if (named := self._named[message.topic]) is None:
            return Origin(message.topic, fault="its topic is of an earlier subscription")
        begun = message.again and self._begun and self._marks[index] == self._begun[:_MARK_BYTES]
        applied = int.from_bytes(self._begun[_MARK_BYTES:]) if begun else 0
        return Origin(message.topic, *named, applied)

    def positions(self, index: int, events: int) -> Positions:
        fresh = b"".join(self._marks[:index])
        partly = self._marks[index] + events.to_bytes(4) if events and self._marks[index] else b""
        latest = (self._earlier + fresh)[-IN_FLIGHT * _MARK_BYTES :]
        return {self._source.cursor: latest + partly if fresh or partly else self._before}

    def acknowledge(self, verdicts: Mapping[int, Verdict]) -> None:
        client = self._source.client
        for message in self.messages:  # one from an earlier connection comes again
            if message.number and message.connection == client.connections:
                client.raw.ack(message.number, 1)
        self._source.receipts.acknowledged(len(self.messages), client.raw)
