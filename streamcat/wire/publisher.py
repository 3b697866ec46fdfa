"""What subscribers receive. Every message says where it stands, so that a gap shows."""

import time

import msgpack
import zmq

from streamcat.engine.columnar import encode_results
from streamcat.engine.results import Results
from streamcat.store.durable import Durable
from streamcat.wire.protocol import VERSION, Message
from streamcat.wire.service import Observer

_HEARTBEAT_SECONDS = 1.0
_ALERTS_PER_MESSAGE = 1000


class Publisher(Observer):
    """Publishes on an XPUB socket, which tells it what is wanted: the rest is never encoded."""

    def __init__(self, socket: zmq.Socket[bytes], state: Durable) -> None:
        self._socket, self._state = socket, state
        self._prefixes: set[bytes] = set()
        self._last_alert = state.outputs.last_alert
        self._beat_at = 0.0

    def tend(self) -> None:
        """Note who has subscribed, and send a heartbeat when one is due."""
        self._read_subscriptions()
        if time.monotonic() - self._beat_at >= _HEARTBEAT_SECONDS:
            self._beat_at = time.monotonic()
            outputs = self._state.outputs
            reached = {"last_alert": outputs.last_alert, "last_graph": outputs.last_graph}
            self._publish(b"heartbeat", {"position": self._state.engine.position, **reached})

    def scored(self, results: Results, seconds: float) -> None:
        self._read_subscriptions()
        position, outputs = self._state.engine.position, self._state.outputs
        span = {"after": position - len(results), "upto": position}
        if self._wanted(b"results"):
            self._publish(b"results", span | {"results": results.to_dicts()})
        if self._wanted(b"batches"):
            self._publish(b"batches", span | {"batch": encode_results(results)})
        while self._wanted(b"alerts") and (
            alerts := outputs.alerts(self._last_alert, _ALERTS_PER_MESSAGE)
        ):
            span = {"after": self._last_alert, "upto": alerts[-1]["id"]}
            self._publish(b"alerts", span | {"alerts": alerts})
            self._last_alert = span["upto"]
        self._last_alert = outputs.last_alert

    def refitted(self, outcome: Message) -> None:
        version = self._state.outputs.last_graph
        graphs = [outcome["graph"]] if "graph" in outcome else []
        span = {"after": version - len(graphs), "upto": version}
        self._publish(b"graphs", span | {"graphs": graphs, "error": outcome.get("error")})

    def _read_subscriptions(self) -> None:
        while self._socket.poll(0):
            notice = self._socket.recv()
            if notice[:1] == b"\x01" and len(self._prefixes) < 1000:
                self._prefixes.add(notice[1:])
            elif notice[:1] == b"\x00":
                self._prefixes.discard(notice[1:])

    def _wanted(self, topic: bytes) -> bool:
        return any(map(topic.startswith, self._prefixes))

    def _publish(self, topic: bytes, body: Message) -> None:
        self._socket.send_multipart([topic, msgpack.packb({"v": VERSION, **body})], zmq.DONTWAIT)
