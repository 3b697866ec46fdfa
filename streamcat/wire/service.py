"""The service's operations, apart from any socket."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

from streamcat.results.alerts import usual_severity
from streamcat.results.columnar import encode_results
from streamcat.results.events import Results
from streamcat.store.durable import Durable
from streamcat.store.failures import WriteError
from streamcat.store.listing import page
from streamcat.store.schema import CREDITS
from streamcat.values.batch import Problem
from streamcat.values.rules import Unusable, as_text
from streamcat.version import __version__
from streamcat.wire import protocol
from streamcat.wire.gate import Gate
from streamcat.wire.greeting import shown_settings
from streamcat.wire.intake import Intake
from streamcat.wire.progress import cursors_named, prefix_of
from streamcat.wire.protocol import Message, Recipient
from streamcat.wire.refits import Refits
from streamcat.wire.refusal import Refusal
from streamcat.wire.sizes import EventSize, lengths
from streamcat.wire.ticks import Ticks

_CHECKPOINT_EVENTS = 2_000_000  # bounds the time to restart
_RETRY_SECONDS = 5.0  # after a checkpoint has failed
_ERASE_SECONDS = 0.5  # between tries, while a reader holds an erasure up
_COUNTERS = ("events", "rejected", "refused", "duplicates", "bad_messages")

log = logging.getLogger(__name__)


class Observer:
    """Hears of what the service does, in the service's own thread, and so must be quick."""

    def scored(self, results: Results, seconds: float) -> None:
        """Events were committed, `seconds` after the first of them was read."""

    def forgot(self, entity: str) -> None:
        """An entity was forgotten."""

    def closed(self, entity: str) -> None:
        """An entity's episode was ended."""

    def raised(self) -> None:
        """Alerts were raised without an event."""

    def acknowledged(self, ids: list[int], note: Message | None) -> None:
        """Alerts were acknowledged. Without a `note`, that was taken back."""

    def refitted(self, outcome: Message) -> None:
        """A refit ended, with a `graph` or an `error`."""


class Sender(Protocol):
    """Delivers replies."""

    def __call__(self, address: Any, reply: Message) -> None:
        """`address` is what came with the request."""


class Service:
    """Feed it with `receive`, then `flush`, and call `poll` often."""

    def __init__(self, state: Durable, send: Sender, checkpoint_seconds: float) -> None:
        self.state = state
        self.observers: list[Any] = []  # each with `scored`, and any other method of `Observer`
        self.endpoints: dict[str, str] = {}
        self.gate = Gate(lambda: state.journal.last)
        self.counters = Counter(dict.fromkeys(_COUNTERS, 0))
        self._send, self._checkpoint_seconds = send, checkpoint_seconds
        self._intake = Intake(state, self._respond, self.observers, self.counters)
        self._refits = Refits(state, lambda outcome: self._tell("refitted", outcome))
        self._started = self._checkpointed_at = self._hold_until = time.monotonic()
        self._checkpointed_position = state.engine.position
        self._erase_at = 0.0
        self._ticks = Ticks(state)

    @property
    def waiting_events(self) -> int:
        """Received, and not yet flushed."""
        return self._intake.events

    @property
    def patience_seconds(self) -> float:
        """How long `poll` can wait."""
        if self.state.copying and time.monotonic() >= self._hold_until:
            return 0.0
        return 0.01 if self.state.busy or self._refits.busy else 0.1

    def receive(self, address: Any, payload: bytes) -> None:
        """Take a request. Its reply goes to `address`, unless that is None."""
        try:
            message = protocol.decode(payload)
            recipient = Recipient(address, protocol.request_id(message))
        except Refusal as refusal:
            self._respond(Recipient(address, protocol.salvage_id(payload)), refusal.to_dict())
            return
        try:
            operation = protocol.check_envelope(message)
            if operation == "score":
                self._intake.add(message, recipient)
                return
            if address is None:
                raise Refusal("bad_message", "the PUSH input takes only events")
            self.flush()  # so that it sees every event sent before it
            body = getattr(self, f"_{operation}")(message, recipient)
        except Refusal as refusal:
            body = refusal.to_dict()
        except WriteError as error:
            body = Refusal("unavailable", str(error)).to_dict()
        if body is not None:
            self._respond(recipient, body)

    def flush(self) -> None:
        """Commit and answer the events received so far."""
        self._intake.flush()

    def flush_ahead(self) -> None:
        """Begin `flush`, and return during the scoring. Only `receive` may come between."""
        self._intake.flush_ahead()

    def poll(self) -> None:
        """Move checkpoints and refits along."""
        state, now = self.state, time.monotonic()
        if self._ticks.poll():
            self._tell("raised")
        try:
            if now >= self._hold_until:
                self._move_checkpoint(now)
        except WriteError as error:
            log.error("a checkpoint failed, so the journal keeps growing: %s", error)
            self._hold_until = now + _RETRY_SECONDS
        if state.erasing and now >= self._erase_at:
            self._erase_at = now + _ERASE_SECONDS
            with suppress(WriteError):  # whoever asked for it has been told
                state.erase()
        state.watch_memory()
        self._refits.poll()

    def limit_replies(self, tightly: bool) -> None:
        """While unread replies fill their share of the memory, take only small requests."""
        self._intake.most_bytes = self.state.budget.commit // (16 if tightly else 1)

    def _move_checkpoint(self, now: float) -> None:
        state = self.state
        if state.busy:
            state.advance()
        elif state.unsaved_entries and self._checkpoint_due(now):
            self._checkpointed_at, self._checkpointed_position = now, state.engine.position
            state.begin_checkpoint()

    def _checkpoint_due(self, now: float) -> bool:
        events = self.state.engine.position - self._checkpointed_position
        overdue = now - self._checkpointed_at >= self._checkpoint_seconds
        pressing = self.state.crowded or bool(self.state.outputs.forgotten)
        return overdue or events >= _CHECKPOINT_EVENTS or pressing

    def _respond(self, recipient: Recipient, body: Message) -> None:
        code = body["error"]["code"] if "error" in body else None
        if code in ("bad_message", "bad_version", "too_large"):
            self.counters["bad_messages"] += 1
            # Ever more rarely, and without the reason, which may quote the sender's data.
            if (count := self.counters["bad_messages"]).bit_count() == 1:
                log.warning("refused a message as %s (%d so far)", code, count)
        if recipient.address is not None:
            self._send(recipient.address, recipient.answer(body, self.state.epoch.id))

    def _tell(self, what: str, *arguments: Any) -> None:
        for observer in self.observers:
            if hear := getattr(observer, what, None):
                hear(*arguments)

    def _hello(self, message: Message, recipient: Recipient) -> Message:
        producer = protocol.producer_of(message) or ""
        self.state.producers.release(producer, protocol.whole(message, "ack", 0, 0))
        return {
            "version": __version__,
            "settings": shown_settings(self.state.settings),
            "endpoints": self.endpoints,
            "credits": CREDITS,
            "max_events": protocol.MAX_EVENTS,
            "max_bytes": protocol.MAX_MESSAGE_BYTES,
            "seq": self.state.producers.last(producer),
            **self.state.epoch.to_dict(),
        }

    def _cursors(self, message: Message, recipient: Recipient) -> Message:
        return cursors_named(self.state, message)

    def _kept(self, message: Message, recipient: Recipient) -> Message:
        if not (oldest := self.state.producers.oldest(prefix_of(message))):
            return {"kept": None}
        producer, seq, reply = oldest
        batch = reply.results and encode_results(reply.results)
        return {"kept": {"producer": producer, "seq": seq, "batch": batch}}

    def _peek(self, message: Message, recipient: Recipient) -> Message:
        return self._intake.peek(message)

    def _forecast(self, message: Message, recipient: Recipient) -> Message:
        entity, items = _entity(message), protocol.whole(message, "items", 10, 1, 1000)
        given, problems = message.get("channels") or {}, list[Problem]()
        if not isinstance(given, dict):
            raise Refusal("bad_message", "channels must be a map from names to values")
        seconds, values = self.state.engine.reader.read(message.get("time"), given, problems)
        forecast = self.state.ask(lambda engine: engine.forecast(entity, seconds, values, items))
        problems += self.state.engine.queries.unused_offers(values)
        return {"forecast": forecast, "problems": protocol.listed(protocol.sendable(problems))}

    def _state(self, message: Message, recipient: Recipient) -> Message:
        entity = _entity(message)
        return {"state": self.state.ask(lambda engine: engine.queries.describe(entity))}

    def _entities(self, message: Message, recipient: Recipient) -> Message:
        listed = map(lengths, self.state.engine.queries.listed().values())
        size = EventSize.listing(listed, self.state.settings.risk)
        fitting = self._intake.most_bytes // size.memory(as_columns=False)
        limit = min(protocol.whole(message, "limit", 200, 1, 1000), max(fitting, 1))
        rows, after = page(self.state, protocol.after_of(message), limit)
        return {"entities": rows, "after": after}

    def _close(self, message: Message, recipient: Recipient) -> Message:
        entity = _entity(message)
        reply = self._intake.close(entity, message)
        if (
            self.state.ask(lambda engine: engine.queries.describe(entity)) is None
        ):  # unless sent again late
            self._tell("closed", entity)
        return reply

    def _forget(self, message: Message, recipient: Recipient) -> Message:
        entity = _entity(message)
        self._tell("forgot", entity)
        return {"known": self.state.forget(entity)}

    def _stats(self, message: Message, recipient: Recipient) -> Message:
        state = self.state
        stats: Message = {
            **self.counters,
            "position": state.engine.position,
            "entities": state.engine.entities.total,
            "resident_entities": len(state.engine.entities),
            "producers": len(state.producers),
            "last_alert": state.outputs.last_alert,
            "last_graph": state.outputs.last_graph,
            "journal_entries": state.unsaved_entries,
            "workers": state.engine.pool.size,
            "failovers": state.failovers,
            "uptime_seconds": time.monotonic() - self._started,
            "store_error": self._intake.failure,
            "refit_error": self._refits.failure,
            "notices": state.engine.guards.notices(state.engine.queries.listed()),
            "erasing": state.erasing,
            **state.epoch.to_dict(),
        }
        if message.get("scores"):
            stats["channels"] = state.ask(lambda engine: engine.queries.scores())
            if risk := state.ask(lambda engine: engine.queries.risk_summary()):
                stats["risk"] = risk
        return {"stats": stats}

    def _alerts(self, message: Message, recipient: Recipient) -> Message:
        after, limit = (
            protocol.whole(message, "after", 0, 0),
            protocol.whole(message, "limit", 1000, 1, 10_000),
        )
        outputs = self.state.outputs
        alerts = [  # format 1 stored no severity
            alert if "severity" in alert else alert | {"severity": usual_severity(alert["kind"])}
            for alert in outputs.alerts(after, limit)
        ]
        return {"alerts": alerts, "last_alert": outputs.last_alert}

    def _acknowledge(self, message: Message, recipient: Recipient) -> Message:
        ids, by = protocol.acknowledgement_of(message)
        note = {"time": time.time(), "by": by}
        done = self.state.acknowledge(ids, note)
        self._tell("acknowledged", done, note)
        return {"acknowledged": done}

    def _unacknowledge(self, message: Message, recipient: Recipient) -> Message:
        ids, _ = protocol.acknowledgement_of(message)
        done = self.state.acknowledge(ids, None)
        self._tell("acknowledged", done, None)
        return {"unacknowledged": done}

    def _graph(self, message: Message, recipient: Recipient) -> Message | None:
        if "entity" in message:
            self._refits.request(_entity(message), self._later(recipient))
            return None
        graph = self.state.outputs.graph(protocol.whole(message, "version", None, 1))
        return {"graph": graph, "refit_error": self._refits.failure}

    def _refit(self, message: Message, recipient: Recipient) -> None:
        self._refits.request(None, self._later(recipient))

    def _later(self, recipient: Recipient) -> Callable[[Message], None]:
        return lambda body: self._respond(recipient, body)


def _entity(message: Message) -> str:
    try:
        entity = as_text(message.get("entity"))
    except Unusable as error:
        raise Refusal("bad_message", f"entity: {error}") from None
    if entity is None:
        raise Refusal("bad_message", "the request needs an entity")
    return entity
