"""The service's operations, apart from any socket."""

import logging
import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

from streamcat.errors import SettingsError, StreamcatError
from streamcat.results.alerts import usual_severity
from streamcat.results.columnar import encode_results
from streamcat.store.archive_scrub import name_digest
from streamcat.store.audit import audit
from streamcat.store.durable import Durable
from streamcat.store.entries import (
    Entry,
    Events,
)
from streamcat.store.failures import WriteError
from streamcat.store.listing import page
from streamcat.store.producers import Event
from streamcat.store.schema import CREDITS
from streamcat.values.batch import Problem
from streamcat.values.roles import SEND, Caller
from streamcat.version import __version__
from streamcat.wire import protocol
from streamcat.wire.forgetting import Forgetting
from streamcat.wire.gate import Gate
from streamcat.wire.greeting import shown_settings
from streamcat.wire.intake import Intake
from streamcat.wire.models import ModelRequests
from streamcat.wire.observers import Observers
from streamcat.wire.progress import cursors_named, prefix_of
from streamcat.wire.protocol import Message, Recipient
from streamcat.wire.refits import Refits
from streamcat.wire.refusal import Refusal
from streamcat.wire.responder import Responder, Sender
from streamcat.wire.rights import ANYONE, OWN_PAGE, WRITES, check_right
from streamcat.wire.security import OWN_PART
from streamcat.wire.sizes import EventSize, lengths
from streamcat.wire.ticks import Ticks
from streamcat.wire.upkeep import Upkeep

_COUNTERS = ("events", "rejected", "refused", "duplicates", "bad_messages")
_EXPORT_SECONDS = 60.0  # within which a caller's further pages belong to the same export
_AUDIT_DIGEST_CHARACTERS = 16
_UNCONFIRMED_ENTRIES = 16  # that the standby may lack before the PUSH input is made to wait

log = logging.getLogger(__name__)


class Pair(Protocol):
    """What the service needs of `pair.node.Node`."""

    @property
    def confirmed(self) -> float: ...

    def promote(self, force: bool, done: Callable[[Message], None]) -> None: ...

    def has_erased(self, entry: int) -> bool | None: ...

    def stats(self) -> Message: ...

    def notices(self) -> list[str]: ...


class Service:
    """Feed it with `receive`, then `flush`, and call `poll` often."""

    operations: Sequence[str] = protocol.OPERATIONS  # each has a method `_NAME`

    def __init__(self, state: Durable, send: Sender, checkpoint_seconds: float) -> None:
        self.state = state
        self.observers = Observers()
        self.endpoints: dict[str, str] = {}
        self.gate = Gate(lambda: state.journal.last)
        self.pair: Pair | None = None
        self.counters = Counter(dict.fromkeys(_COUNTERS, 0))
        self._responder = Responder(state, self.gate, send, self.counters)
        self.upkeep = Upkeep(state, checkpoint_seconds, self.observers.tell)
        self._intake = Intake(state, self._responder.send, self.observers, self.counters)
        self._refits = Refits(state, lambda outcome: self.observers.tell("refitted", outcome))
        self._forgetting = Forgetting(state)
        self._model_requests = ModelRequests(state, self._audit)
        self.reload_failures: list[str] = []  # of the latest reload, as sentences
        self._started = time.monotonic()
        self._caller = ANYONE  # of the request that is being answered
        self._exported_at: dict[str, float] = {}  # by caller

    @property
    def waiting_events(self) -> int:
        """Received, and not yet flushed."""
        return self._intake.events

    @property
    def has_replies_due(self) -> bool:
        """Whether a request that was taken has yet to be answered, so that a stop should wait."""
        return bool(len(self.gate))

    @property
    def is_backed_up(self) -> bool:
        """Whether senders that wait for no reply must be held back, by not reading."""
        return self.state.journal.last - self.gate.confirmed > _UNCONFIRMED_ENTRIES

    @property
    def store_error(self) -> str | None:
        """Why events are being refused, if the disk does not take them."""
        return self._intake.failure

    @property
    def confirmed(self) -> float:
        """The last entry that no takeover can undo."""
        return self.pair.confirmed if self.pair else self.gate.confirmed

    @property
    def patience_seconds(self) -> float:
        """How long `poll` can wait."""
        if self.upkeep.is_pressed:
            return 0.0
        return 0.01 if self.state.busy or self._refits.busy or self._forgetting else 0.1

    def receive(self, address: Any, payload: bytes, caller: Caller = ANYONE) -> None:
        """Take a request. Its reply goes to `address`, unless that is None."""
        try:
            message = protocol.decode(payload)
            recipient = Recipient(address, protocol.request_id(message))
        except Refusal as refusal:
            self._responder.send(
                Recipient(address, protocol.salvage_id(payload)), refusal.to_dict()
            )
            return
        try:
            operation = protocol.check_envelope(message, self.operations)
            if caller is not ANYONE:
                check_right(caller, operation)
                if caller is OWN_PART:
                    caller = Caller(message.get(protocol.CALLER, caller.name))
            if self._passes_on(operation, message, payload, recipient, caller):
                return
            if self.pair:
                recipient = self._responder.admit(operation, message, recipient)
            if operation == "score":
                self._score(message, recipient)
                return
            if address is None:
                raise Refusal("bad_message", "the PUSH input takes only events")
            self.flush()  # so that it sees every event sent before it
            self._caller = caller
            body = self._answer(operation, message, recipient)
        except Refusal as refusal:
            body = self._responder.vouched(refusal, self.flush).to_dict()
        except WriteError as error:
            body = Refusal("unavailable", str(error)).to_dict()
        if body is not None:
            self._responder.send(recipient, body)

    def flush(self) -> None:
        """Commit and answer the events received so far."""
        self._intake.flush()

    def flush_ahead(self) -> None:
        """Begin `flush`, and return during the scoring. Only `receive` may come between."""
        self._intake.flush_ahead()

    def poll(self) -> None:
        """Move along all that happens between requests."""
        self.upkeep.poll(self.confirmed)
        self._intake.probe()
        self._forgetting.poll()
        self._model_requests.poll()
        self._refits.poll()

    def limit_replies(self, tightly: bool) -> None:
        """While unread replies fill their share of the memory, take only small requests."""
        self._intake.most_bytes = self.state.budget.commit // (16 if tightly else 1)

    def lead(self, term: int, is_takeover: bool) -> None:
        """Begin to take events as the primary of a pair. A takeover leaves silences running."""
        self.state.is_standby = self.gate.is_standby = False
        self.gate.term = term
        self.state.begin_run(term)
        self.upkeep.ticks = Ticks(self.state, resume=not is_takeover)

    def stand_by(self) -> None:
        """Stop taking events. Whoever still waits for a reply is told to ask the other node."""
        self.flush()
        self.state.is_standby = self.gate.is_standby = True
        self._intake.failure = None
        self.gate.abandon_all()

    def followed(self, entry: Entry) -> None:
        """Tell the observers of an entry that this standby has applied."""
        if isinstance(entry, Event | Events) and self.state.latest:
            self.counters["events"] += len(self.state.latest)
        self.observers.tell_of(entry, self.state.latest)

    def _passes_on(
        self, operation: str, message: Message, payload: bytes, recipient: Recipient, caller: Caller
    ) -> bool:
        """Whether another service is to answer this request, as a shard's gateway may."""
        return False

    def _score(self, message: Message, recipient: Recipient) -> None:
        self._intake.add(message, recipient)

    def _answer(self, operation: str, message: Message, recipient: Recipient) -> Message | None:
        """A bug in a question costs only its answer. One in a change stops the service, since the
        state may be half changed, and a restart rebuilds it."""
        try:
            body: Message | None = getattr(self, f"_{operation}")(message, recipient)
        except Exception as error:
            if operation in WRITES or isinstance(error, StreamcatError):
                raise
            place = traceback.extract_tb(error.__traceback__)[-1]  # its message may name an entity
            what = f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}"
            log.error("the operation %s failed with %s", operation, what)
            raise Refusal("failed", f"streamcat has a bug: {operation} met {what}") from None
        return body

    def _audit(self, action: str, **details: Any) -> None:
        audit(self.state.files.folder, self._caller.name, action, **details)

    def _audit_export(self, is_first_page: bool) -> None:
        now, who = time.monotonic(), self._caller.name
        if is_first_page or now - self._exported_at.get(who, -math.inf) > _EXPORT_SECONDS:
            self._audit("export")
        self._exported_at[who] = now

    def _hello(self, message: Message, recipient: Recipient) -> Message | None:
        producer = protocol.producer_of(message) or ""
        acknowledged = protocol.whole(message, "ack", 0, 0)
        if self._caller.may(SEND):
            self.state.producers.release(producer, acknowledged)
        greeting = self._greeting() | {"seq": self.state.producers.last(producer)}
        if producer:
            return greeting
        self._responder.send_now(recipient, greeting)
        return None

    def _greeting(self) -> Message:
        return {
            "version": __version__,
            "settings": shown_settings(self.state.settings),
            "endpoints": self.endpoints,
            "credits": CREDITS,
            "max_events": protocol.MAX_EVENTS,
            "max_bytes": protocol.MAX_MESSAGE_BYTES,
            "role": "standby" if self.gate.is_standby else "primary",
            "term": self.gate.term,
            **self.state.epoch.to_dict(),
        }

    def _promote(self, message: Message, recipient: Recipient) -> None:
        if self.pair is None:
            raise Refusal("unsafe", "this service is no standby: it has no --follow or --replicate")
        who, force = self._caller.name, message.get("force") is True

        def done(body: Message) -> None:
            if body.get("promoted"):
                audit(self.state.files.folder, who, "promote", term=body["term"], force=force)
            self._responder.send_now(recipient, body)

        self.pair.promote(force, done)

    def _cursors(self, message: Message, recipient: Recipient) -> Message:
        return cursors_named(self.state, message)

    def _kept(self, message: Message, recipient: Recipient) -> Message | None:
        if not (oldest := self.state.producers.oldest(prefix_of(message))):
            return {"kept": None}
        producer, seq, reply = oldest
        batch = reply.results and encode_results(reply.results)
        return {"kept": {"producer": producer, "seq": seq, "batch": batch}}

    def _peek(self, message: Message, recipient: Recipient) -> Message | None:
        return self._intake.peek(message)

    def _forecast(self, message: Message, recipient: Recipient) -> Message | None:
        entity, items = protocol.name_in(message), protocol.whole(message, "items", 10, 1, 1000)
        given, problems = message.get("channels") or {}, list[Problem]()
        if not isinstance(given, dict):
            raise Refusal("bad_message", "channels must be a map from names to values")
        seconds, values = self.state.engine.reader.read(message.get("time"), given, problems)
        forecast = self.state.ask(lambda engine: engine.forecast(entity, seconds, values, items))
        problems += self.state.engine.queries.unused_offers(values)
        return {"forecast": forecast, "problems": protocol.listed(protocol.sendable(problems))}

    def _state(self, message: Message, recipient: Recipient) -> Message | None:
        entity = protocol.name_in(message)
        return {"state": self.state.ask(lambda engine: engine.queries.describe(entity))}

    def _decision(self, message: Message, recipient: Recipient) -> Message | None:
        event_id = protocol.name_in(message, "event_id")
        try:
            return {"decision": self.state.ask(lambda engine: engine.queries.decision(event_id))}
        except SettingsError as error:
            raise Refusal("unfit", str(error)) from None

    def _model(self, message: Message, recipient: Recipient) -> Message | None:
        return self._model_requests.fetch(message)

    def _models(self, message: Message, recipient: Recipient) -> Message | None:
        return self._model_requests.listing()

    def _use_model(self, message: Message, recipient: Recipient) -> Message | None:
        return self._model_requests.use(message, self._caller.name)

    def _entities(self, message: Message, recipient: Recipient) -> Message | None:
        listed = map(lengths, self.state.engine.queries.listed().values())
        size = EventSize.listing(listed, len(self.state.settings.risks))
        fitting = self._intake.most_bytes // size.memory(as_columns=False)
        limit = min(protocol.whole(message, "limit", 200, 1, 1000), max(fitting, 1))
        start = protocol.after_of(message)
        if self._caller is not OWN_PAGE:  # which lists entities only to rank them
            self._audit_export(is_first_page=not start)
        rows, after = page(self.state, start, limit)
        return {"entities": rows, "after": after}

    def _close(self, message: Message, recipient: Recipient) -> Message | None:
        entity = protocol.name_in(message)
        reply = self._intake.close(entity, message)
        if (
            self.state.ask(lambda engine: engine.queries.describe(entity)) is None
        ):  # unless sent again late
            self.observers.tell("closed", entity)
        return reply

    def _forget(self, message: Message, recipient: Recipient) -> None:
        self._erase(protocol.name_in(message), self._later(recipient))

    def _erase(self, entity: str, done: Callable[[Message], None]) -> None:
        forgetting = self._forgetting
        if not self.state.is_being_forgotten(entity):
            self._audit("forget", entity_sha256=name_digest(entity)[:_AUDIT_DIGEST_CHARACTERS])
        self.observers.tell("forgot", entity)
        forgetting.standby_has_erased = self.pair.has_erased if self.pair else None
        forgetting.has_archive = self.upkeep.archive is not None
        forgetting.request(entity, done)

    def _stats(self, message: Message, recipient: Recipient) -> None:
        stats = self._counts()
        if message.get("scores"):
            stats["channels"] = self.state.ask(lambda engine: engine.queries.scores())
            stats |= self.state.ask(lambda engine: engine.queries.risk_summaries())
        self._responder.send_now(recipient, {"stats": stats})

    def _counts(self) -> Message:
        state = self.state
        return {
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
            "notices": self._notices(),
            "risk_warnings": len(state.engine.queries.risk_warnings()),
            "role": "standby" if self.gate.is_standby else "primary",
            "standby": None,
            **(self.pair.stats() if self.pair else {}),
            "erasing": state.erasing,
            **state.epoch.to_dict(),
        }

    def _notices(self) -> list[str]:
        engine = self.state.engine
        notices = engine.guards.notices(engine.queries.listed())
        notices += [warning["message"] for warning in engine.queries.risk_warnings()]
        return notices + self._upkeep_notices()

    def _upkeep_notices(self) -> list[str]:
        archive = self.upkeep.archive
        notices = [self.state.memory_notice] if self.state.memory_notice else []
        notices += self.pair.notices() if self.pair else []
        return notices + self.reload_failures + (archive.notices() if archive else [])

    def _alerts(self, message: Message, recipient: Recipient) -> Message | None:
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
        self.observers.tell("acknowledged", done, note)
        return {"acknowledged": done}

    def _unacknowledge(self, message: Message, recipient: Recipient) -> Message:
        ids, _ = protocol.acknowledgement_of(message)
        done = self.state.acknowledge(ids, None)
        self.observers.tell("acknowledged", done, None)
        return {"unacknowledged": done}

    def _graph(self, message: Message, recipient: Recipient) -> Message | None:
        if "entity" in message:
            self._refits.request(protocol.name_in(message), self._later(recipient))
            return None
        graph = self.state.outputs.graph(protocol.whole(message, "version", None, 1))
        return {"graph": graph, "refit_error": self._refits.failure}

    def _refit(self, message: Message, recipient: Recipient) -> None:
        self._refits.request(None, self._later(recipient))

    def _later(self, recipient: Recipient) -> Callable[[Message], None]:
        return lambda body: self._responder.send(recipient, body)
