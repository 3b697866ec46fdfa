"""A served shard: an ordinary service, which also answers its gateway.

A request says that it is meant for this shard with the field `_shard`. One without it comes from a
program that knows nothing of shards, so it is handed to the gateway as it is.
"""

import logging
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import zmq

from streamcat.engine.codec import pack
from streamcat.errors import ServiceError
from streamcat.shards.totals import Totals, summary_of, totals_of
from streamcat.store.checkpoints import MAX_ALERTS
from streamcat.store.entries import Exchange, Learn
from streamcat.values.roles import ADMIN, SEND, Caller
from streamcat.wire import protocol
from streamcat.wire.protocol import CALLER, RELAYED, SHARD, Message, Recipient
from streamcat.wire.refusal import Refusal
from streamcat.wire.requests import pack as pack_request
from streamcat.wire.rights import ANYONE
from streamcat.wire.router import shard_of_any
from streamcat.wire.security import ClientKeys
from streamcat.wire.server import Server
from streamcat.wire.service import Service

_ALERTS_AT_ONCE = 2000
_FOR_THE_GATEWAY = ("forget", "alerts", "acknowledge", "unacknowledge", "use_model")  # always

log = logging.getLogger(__name__)


class ShardService(Service):
    """Call `attach` before it serves."""

    operations = (*protocol.OPERATIONS, "report", "exchange", "learn", "totals", "summary", "page")

    def attach(self, server: Server, keys: ClientKeys, page: Callable[..., bytes] | None) -> None:
        """`page` makes the documents of the live page, and may block."""
        place = self.state.place
        assert place
        assert place.shard is not None
        self._shard, self._shards = place.shard, place.shards
        self._server, self._keys, self._make_page = server, keys, page
        self._relay = server.connect(zmq.DEALER, self._hand_back)
        self._gateway: tuple[str, str] | None = None  # its endpoint and its epoch
        self._settings: tuple[object, int] = None, 0  # with their checksum
        self._page_threads = ThreadPoolExecutor(4, "streamcat-page")

    def _passes_on(
        self, operation: str, message: Message, payload: bytes, recipient: Recipient, caller: Caller
    ) -> bool:
        if isinstance(recipient.address, Future):  # from this shard's own part of the page
            return False
        shard, is_gateways = message.get(SHARD), message.get(RELAYED)
        if is_gateways and not caller.may(ADMIN):
            raise Refusal("forbidden", f"only the gateway may set {RELAYED}")
        if shard is None or (operation in _FOR_THE_GATEWAY and not is_gateways):
            if caller is not ANYONE and operation not in (*protocol.STAMPED, "peek"):
                unsent = {} if caller.may(SEND) else {"ack": None}
                payload = pack_request(message | {CALLER: caller.name, **unsent})
            self._hand_over(recipient.address, payload)
            return True
        if shard != self._shard:
            raise Refusal("bad_message", f"this is shard {self._shard}, and {SHARD} names another")
        if not is_gateways and operation in protocol.STAMPED:
            self._check_owner(message)
        return False

    def _check_owner(self, message: Message) -> None:
        """An entity in two shards would be two entities, with nothing to show for it."""
        names: Any = [message.get("entity")]
        if isinstance(batch := message.get("batch"), dict):
            column = batch.get("entity")
            names = column.get("values") if isinstance(column, dict) else column
        elif isinstance(events := message.get("events"), list):
            names = [event.get("entity") for event in events if isinstance(event, dict)]
        for name in names if isinstance(names, list) else ():
            if shard_of_any(name, self._shards, self._shard) != self._shard:
                why = f"an entity belongs to another shard than {self._shard}; leave out {SHARD}"
                raise Refusal("bad_message", why)

    def _hand_over(self, address: tuple[bytes, ...], payload: bytes) -> None:
        with suppress(zmq.Again):
            if self._gateway:
                self._relay.send_multipart([*address, payload], zmq.DONTWAIT)
                return
        raise Refusal("unavailable", "nothing was applied: this shard does not reach its gateway")

    def _hand_back(self) -> None:
        while self._relay.get(zmq.EVENTS) & zmq.POLLIN:
            *address, reply = self._relay.recv_multipart()
            self._responder.send_packed(tuple(address), reply)

    def _greeting(self) -> Message:
        gateway_epoch = self._gateway and self._gateway[1]
        return super()._greeting() | {"shard": self._shard, "of": gateway_epoch}

    def _notices(self) -> list[str]:
        return super()._notices() + self.state.member.notices()

    def _report(self, message: Message, recipient: Recipient) -> Message:
        """The alerts that the gateway has yet to copy. It also says where the gateway is.

        The reply has the settings too, unless the request has their checksum.
        """
        endpoint, _ = gateway = tuple(message["gateway"])
        if not self._gateway or endpoint != self._gateway[0]:
            if self._gateway:
                self._relay.disconnect(self._gateway[0])
            self._keys.connect(self._relay, endpoint)
        self._gateway = gateway
        state, (epoch, after) = self.state, message["copied"]
        if epoch != state.epoch.id:
            after = min(after, state.epoch.after_alert)
        alerts, last = state.outputs.alerts(after, _ALERTS_AT_ONCE), state.outputs.last_alert
        upto = alerts[-1]["id"] if len(alerts) == _ALERTS_AT_ONCE else last
        dropped_upto = min(upto, last - MAX_ALERTS)
        lost = dropped_upto - after - sum(alert["id"] <= dropped_upto for alert in alerts)
        report = {"alerts": alerts, "upto": upto, "has_more": upto < last, "lost": max(lost, 0)}
        if state.settings is not self._settings[0]:
            self._settings = state.settings, zlib.crc32(pack(state.settings.to_dict()))
        if message["settings"] != (digest := self._settings[1]):
            report["settings"] = [digest, state.settings.to_dict()]
        return report

    def _exchange(self, message: Message, recipient: Recipient) -> Message:
        """Adopt any `bulletin`. The reply is the body of the request `learn`."""
        member, packed = self.state.member, message.get("bulletin")
        if packed or member.has_news:
            self.state.write(Exchange(packed and zlib.decompress(packed)))
        sealed = member.sealed
        return {
            "lesson": sealed and pack(sealed),
            "number": sealed.number if sealed else 0,
            "heard": member.heard,
            "model_ids": member.model_ids,
        }

    def _learn(self, message: Message, recipient: Recipient) -> Message:
        """As the learner, take any `lesson` of a shard, and give that shard its bulletin."""
        member, shard, number = self.state.member, message["shard"], message["number"]
        if message["lesson"] and not member.has_taken(shard, message["epoch"], number):
            self.state.write(Learn(shard, message["epoch"], message["lesson"]))
        bulletin = member.bulletin(shard, number, message["heard"], message["model_ids"])
        return {"bulletin": zlib.compress(pack(bulletin), 1)}

    def _totals(self, message: Message, recipient: Recipient) -> Message:
        return {"totals": totals_of(self.state.engine, self._shard).packed()}

    def _summary(self, message: Message, recipient: Recipient) -> Message:
        totals = Totals.unpacked(message["totals"])
        return {"summary": summary_of(self.state.engine, totals)}

    def _page(self, message: Message, recipient: Recipient) -> None:
        if (make_page := self._make_page) is None:
            raise Refusal("unfit", "this shard was started without --http")

        def make() -> None:
            body: dict[str, Any]
            try:
                body = {"page": make_page(message["document"], message.get("argument"))}
            except Exception as error:  # only its type, since its message may name an entity
                if not isinstance(error, ServiceError):
                    log.error("a document of the page failed with %s", type(error).__name__)
                body = Refusal("failed", type(error).__name__).to_dict()
            self._server.defer(lambda: self._responder.send_now(recipient, body))

        self._page_threads.submit(make)
