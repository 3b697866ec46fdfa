"""Sending replies through the gate, and refusing what a node of a pair cannot do now."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import msgpack

from streamcat.store.durable import Durable
from streamcat.store.entries import Padding
from streamcat.store.failures import WriteError
from streamcat.wire import protocol
from streamcat.wire.gate import Gate
from streamcat.wire.protocol import Message, Recipient
from streamcat.wire.refusal import Refusal
from streamcat.wire.rights import WRITES

log = logging.getLogger(__name__)


class Sender(Protocol):
    """Delivers replies."""

    def __call__(self, address: Any, reply: Any) -> None:
        """`address` is what came with the request. A reply that had to wait is already packed."""


class Responder:
    """Every reply of a service leaves through here."""

    def __init__(self, state: Durable, gate: Gate, send: Sender, counters: Counter[str]) -> None:
        self._state, self._gate, self._send, self._counters = state, gate, send, counters
        place = state.place  # every reply of a gateway says so, and a client then begins to route
        self._extra = {"shards": place.shards} if place and place.shard is None else {}

    def admit(self, operation: str, message: Message, recipient: Recipient) -> Recipient:
        """Refuse a change that this node of a pair cannot make now."""
        if operation in WRITES and self._state.is_standby:
            self._counters["refused"] += recipient.address is None  # nobody else hears of it
            raise Refusal("unavailable", "nothing was applied: this node is the standby")
        is_crowded = self._gate.waiting_bytes > self._state.budget.replies
        if is_crowded and operation not in ("hello", "stats", "promote"):
            self._counters["refused"] += recipient.address is None
            raise Refusal("unavailable", "nothing was applied: replies wait for the standby")
        if operation in protocol.STAMPED and message.get("seq") is None:
            return recipient._replace(may_repeat=False)
        return recipient

    def vouched(self, refusal: Refusal, flush: Callable[[], None]) -> Refusal:
        """A deposed primary that does not know it yet must not tell a sender of a loss.

        So such a refusal waits, behind an empty entry, for the standby to vouch for this node.
        """
        if refusal.code in ("replaced", "moved") and self._gate.confirmed < math.inf:
            flush()
            try:
                self._state.write(Padding(0))
            except WriteError as error:
                return Refusal("unavailable", f"nothing was applied: {error}")
        return refusal

    def send(self, recipient: Recipient, body: Message) -> None:
        """Send a reply, once the standby has every entry that was written before it."""
        code = body["error"]["code"] if "error" in body else None
        if code in ("bad_message", "bad_version", "too_large", "forbidden"):
            self._counters["bad_messages"] += 1
            # Ever more rarely, and without the reason, which may quote the sender's data.
            if (count := self._counters["bad_messages"]).bit_count() == 1:
                log.warning("refused a message as %s (%d so far)", code, count)
        if code == "unavailable" or self._gate.is_open:
            self.send_now(recipient, body)
        elif recipient.address is not None:
            reply = msgpack.packb(recipient.answer(body, self._state.epoch.id) | self._extra)
            send = partial(self._send, recipient.address, reply)
            self._gate.pass_on(send, len(reply), partial(self.abandon, recipient))

    def send_now(self, recipient: Recipient, body: Message) -> None:
        """Pass the gate by, with a reply that promises nothing about the journal."""
        if recipient.address is not None:
            reply = recipient.answer(body, self._state.epoch.id)
            reply.update(self._extra)
            if self._state.is_standby and (self._gate.is_standby or "error" in body):
                reply["role"] = "standby"
            self._send(recipient.address, reply)

    def send_packed(self, address: Any, reply: bytes) -> None:
        """Pass on a reply that another service has made."""
        self._send(address, reply)

    def abandon(self, recipient: Recipient) -> None:
        """Answer a request that this node took while it was the primary."""
        why = "this node is no longer the primary, and the other may or may not have the request"
        code = "unavailable" if recipient.may_repeat else "in_doubt"
        self.send_now(recipient, Refusal(code, why).to_dict())
