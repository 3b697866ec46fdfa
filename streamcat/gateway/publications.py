"""Passing on the results and graphs that the shards publish, under one count of events."""

from functools import partial
from typing import Any

import msgpack
import zmq

from streamcat.gateway.links import LEARNER
from streamcat.wire.protocol import Message
from streamcat.wire.publisher import Publisher
from streamcat.wire.security import ClientKeys
from streamcat.wire.server import Server

_OF_EVENTS = (b"results", b"batches")
_OF_THE_SHARD = ("v", "epoch", "epoch_after_alert", "term")
_MESSAGES_A_TURN = 64


class Publications:
    """Subscribes to a shard's results only while somebody wants them, since they are costly.

    The gateway's position is the sum of the shards', so whatever is missed shows as a gap.
    """

    def __init__(self, server: Server, publisher: Publisher, shards: int, keys: ClientKeys) -> None:
        self._publisher, self._keys, publisher.reached = publisher, keys, self._reached
        self._sockets = [server.connect(zmq.SUB, partial(self._read, k)) for k in range(shards)]
        self._connected: list[set[str]] = [set() for _ in range(shards)]
        self._positions, self._last_graph, self._topics = [0] * shards, 0, set[bytes]()
        for shard, socket in enumerate(self._sockets):
            for topic in (b"heartbeat", b"graphs") if shard == LEARNER else (b"heartbeat",):
                socket.subscribe(topic)

    def start_at(self, shard: int, position: int) -> None:
        """Note a shard's events before it has published anything."""
        self._positions[shard] = self._positions[shard] or position

    def move(self, shard: int, endpoints: set[str]) -> None:
        """Note where a shard publishes, and its standby if it has one."""
        for endpoint in self._connected[shard] - endpoints:
            self._sockets[shard].disconnect(endpoint)
        for endpoint in endpoints - self._connected[shard]:
            self._keys.connect(self._sockets[shard], endpoint)
        self._connected[shard] = endpoints

    def poll(self) -> None:
        """Follow what the gateway's own subscribers want."""
        wanted = set(filter(self._publisher.is_wanted, _OF_EVENTS))
        for socket in self._sockets:
            for topic in wanted ^ self._topics:
                (socket.subscribe if topic in wanted else socket.unsubscribe)(topic)
        self._topics = wanted

    def _reached(self) -> Message:
        return {"position": sum(self._positions), "last_graph": self._last_graph}

    def _read(self, shard: int) -> None:
        socket = self._sockets[shard]
        for _ in range(_MESSAGES_A_TURN):
            if not socket.get(zmq.EVENTS) & zmq.POLLIN:
                return
            topic, payload = socket.recv_multipart()
            self._take(shard, topic, msgpack.unpackb(payload))

    def _take(self, shard: int, topic: bytes, message: dict[str, Any]) -> None:
        body = {name: value for name, value in message.items() if name not in _OF_THE_SHARD}
        if topic == b"heartbeat":
            self._positions[shard] = body["position"]
            self._last_graph = body["last_graph"] if shard == LEARNER else self._last_graph
        elif topic == b"graphs":
            self._last_graph = body["upto"]
            self._publisher.publish(topic, body)
        else:
            others = sum(self._positions) - self._positions[shard]
            self._positions[shard] = body["upto"]
            span = {"after": others + body["after"], "upto": others + body["upto"]}
            self._publisher.publish(topic, body | span)
