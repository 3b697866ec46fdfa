"""What subscribers receive. Every message says where it stands, so that a gap shows."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import msgpack
import zmq

from streamcat.errors import SettingsError
from streamcat.results.columnar import encode_results
from streamcat.results.events import Results
from streamcat.store.durable import Durable
from streamcat.wire import security
from streamcat.wire.gate import Gate
from streamcat.wire.observers import Observer
from streamcat.wire.protocol import VERSION, Message
from streamcat.wire.sizes import EventSize
from streamcat.wire.unsent import Unsent

QUEUE_MESSAGES = 256  # that ZeroMQ holds for each subscriber

_HEARTBEAT_SECONDS = 1.0
_ALERTS_PER_MESSAGE = 200
_MAX_FULL_SECONDS = 2.0

log = logging.getLogger(__name__)


class Publisher(Observer):
    """Publishes on an XPUB socket, which tells it what is wanted: the rest is never encoded.

    Messages are cut so small that a subscriber's full queue takes half of `most_bytes`.
    """

    def __init__(self, socket: zmq.Socket[bytes], state: Durable, most_bytes: int) -> None:
        self._socket, self._state, self._most_bytes = socket, state, most_bytes
        self._endpoint, self._bound = socket.getsockopt_string(zmq.LAST_ENDPOINT), True
        self._unsent = Unsent(socket)
        self.gate = Gate(lambda: 0)  # the service puts its own here
        # For a heartbeat. A gateway puts its own here, since its shards have the events.
        self.reached: Callable[[], Message] = lambda: {
            "position": state.engine.position,
            "last_graph": state.outputs.last_graph,
        }
        self._prefixes: set[bytes] = set()
        self._last_alert = state.outputs.last_alert
        self._beat_at = self._had_room_at = 0.0
        self._head = {"v": VERSION, **state.epoch.to_dict()}

    def poll(self) -> None:
        """Note who has subscribed, and send a heartbeat when one is due."""
        if not self._bound:
            with suppress(SettingsError):  # until ZeroMQ has closed the old listener
                self._bound = bool(security.bind(self._socket, self._endpoint))
        self._read_subscriptions()
        if time.monotonic() - self._beat_at >= _HEARTBEAT_SECONDS:
            self._beat_at = time.monotonic()
            last_alert = self._state.outputs.last_alert
            self.publish(b"heartbeat", {"last_alert": last_alert, **self.reached()})

    def hang_up(self) -> None:
        """Disconnect every subscriber. Those that may still connect come back by themselves."""
        if self._bound:
            self._socket.unbind(self._endpoint)
            self._bound, self._had_room_at = False, time.monotonic()

    def scored(self, results: Results, seconds: float) -> None:
        self._read_subscriptions()
        if self.is_wanted(b"results"):
            for span, part in self._parts(results, EventSize.of(results).plain):
                self.publish(b"results", span | {"results": part.to_dicts()})
        if self.is_wanted(b"batches"):
            for span, part in self._parts(results, EventSize.of(results).columns):
                self.publish(b"batches", span | {"batch": encode_results(part)})
        self.raised()

    def raised(self) -> None:
        """Publish the alerts that are new."""
        outputs = self._state.outputs
        while self.is_wanted(b"alerts") and (
            alerts := outputs.alerts(self._last_alert, _ALERTS_PER_MESSAGE)
        ):
            span = {"after": self._last_alert, "upto": alerts[-1]["id"]}
            self.publish(b"alerts", span | {"alerts": alerts})
            self._last_alert = span["upto"]
        self._last_alert = outputs.last_alert

    def refitted(self, outcome: Message) -> None:
        version = self._state.outputs.last_graph
        graphs = [outcome["graph"]] if "graph" in outcome else []
        span = {"after": version - len(graphs), "upto": version}
        self.publish(b"graphs", span | {"graphs": graphs, "error": outcome.get("error")})

    def _parts(self, results: Results, event_bytes: int) -> Iterator[tuple[Message, Results]]:
        after = self._state.position - len(results)
        size = max(self._most_bytes // (2 * QUEUE_MESSAGES * event_bytes), 1)
        for start in range(0, len(results), size):
            part = results.part(start, start + size)
            yield {"after": after + start, "upto": after + start + len(part)}, part

    def _read_subscriptions(self) -> None:
        while self._socket.get(zmq.EVENTS) & 1:  # type: ignore[operator]
            notice = self._socket.recv()
            if notice[:1] == b"\x01" and len(self._prefixes) < 1000:
                self._prefixes.add(notice[1:])
            elif notice[:1] == b"\x00":
                self._prefixes.discard(notice[1:])

    def is_wanted(self, topic: bytes) -> bool:
        """Whether anybody has subscribed to a topic."""
        return not self.gate.is_standby and any(map(topic.startswith, self._prefixes))

    def publish(self, topic: bytes, body: Message) -> None:
        """Send a message, once the gate lets it pass."""
        if self.gate.is_standby:
            return
        if self._unsent.size() <= self._most_bytes:
            term = {"term": self.gate.term} if self.gate.term else {}
            payload = msgpack.packb(self._head | term | body)
            self.gate.pass_on(partial(self._unsent.send, (topic,), payload), len(payload))
            self._had_room_at = time.monotonic()
        elif self._bound and time.monotonic() - self._had_room_at > _MAX_FULL_SECONDS:
            # ZeroMQ can neither say who is behind nor drop just them. The others come back.
            log.warning("subscribers that do not read hold too much memory; hanging up on all")
            self.hang_up()
