"""The gateway's operations. Those that are not here, it answers from its own state."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from streamcat.engine.settings import Settings
from streamcat.gateway import changes, questions
from streamcat.gateway.exchange import Exchanging
from streamcat.gateway.forwarding import Forwarding
from streamcat.gateway.gathering import Gathering
from streamcat.gateway.links import LEARNER, Links, Replies, as_gateways, first_error
from streamcat.gateway.publications import Publications
from streamcat.shards.supervisor import Supervisor
from streamcat.store.failures import WriteError
from streamcat.store.stored_settings import what_differs
from streamcat.values.roles import SEND, Caller
from streamcat.wire import protocol
from streamcat.wire.progress import prefix_of
from streamcat.wire.protocol import RELAYED, SHARD, Message, Recipient
from streamcat.wire.refusal import Refusal
from streamcat.wire.requests import Job
from streamcat.wire.rights import OWN_PAGE
from streamcat.wire.routes import reachable, shard_of
from streamcat.wire.security import ClientKeys
from streamcat.wire.server import Server
from streamcat.wire.service import Service
from streamcat.wire.ticks import Ticks

_MAX_EPOCH_CHARACTERS = 64
_PAGE_SECONDS = 4.0  # after which a slow shard is left out of a document
_MAY_PASS = ("score", "close", "cursors", "hello")  # for the others, the gateway finds the shard

T = TypeVar("T")


class Gateway(Service):
    """Call `attach` before it serves, and `close` after."""

    operations = (*protocol.OPERATIONS, "page")

    def attach(self, server: Server, supervisor: Supervisor, keys: ClientKeys) -> None:
        """Connect to the shards that the `supervisor` runs, and to any standbys of theirs."""
        state, self._server, self._supervisor = self.state, server, supervisor
        self.links = links = Links(len(supervisor.reports), keys, server.defer)
        self._forwarding = Forwarding(state, links, self.gate, self._responder, self.counters)
        self._gathering = Gathering(state, links, self)
        self._exchanging = Exchanging(links)
        self._publications = None
        if server.publisher:
            self._publications = Publications(server, server.publisher, links.count, keys)
        self._follow_shards()
        if not state.is_standby:
            self._forwarding.resume()

    def close(self) -> None:
        """Disconnect from the shards."""
        self.links.close()

    @property
    def has_replies_due(self) -> bool:
        """See `Service`."""
        return super().has_replies_due or self._forwarding.has_replies_due

    @property
    def is_backed_up(self) -> bool:
        """See `Service`."""
        return super().is_backed_up or self._forwarding.is_backed_up

    def poll(self) -> None:
        """See `Service`."""
        super().poll()
        self._follow_shards()
        for part in (self.links, self._forwarding, self._gathering, self._publications):
            if part:
                part.poll()
        if self.state.settings.risks and not self.state.is_standby:
            self._exchanging.poll()

    def lead(self, term: int, is_takeover: bool) -> None:
        """See `Service`."""
        super().lead(term, is_takeover)
        self._forwarding.resume()

    def own_endpoint(self) -> str:
        """See `gathering.Listener`."""
        return reachable(self.endpoints["bind"], self._supervisor.host)

    def hear_alerts(self) -> None:
        """See `gathering.Listener`."""
        self.observers.tell("raised")

    def hear_settings(self, settings: Message) -> bool:
        """See `gathering.Listener`. With other channels, the gateway is built anew."""
        if what_differs(self.state.settings, wanted := Settings.from_dict(settings)):
            try:
                self.state.change(wanted, lambda note: None, tentative=False)
            except WriteError:
                return False
            self.upkeep.ticks = Ticks(self.state, resume=False)
            self._server.reopen_if_changed()
        return True

    def _nodes(self) -> list[list[dict[str, str]]]:
        """For each shard, the endpoints of its node on this machine, and of any on the other."""
        others = self._server.node.other_shards if self._server.node else ()
        return [
            list(filter(None, [report.endpoints if report else None, *others[shard : shard + 1]]))
            for shard, report in enumerate(self._supervisor.reports)
        ]

    def _follow_shards(self) -> None:
        if node := self._server.node:
            node.own_shards = self._supervisor.endpoints_for_others()
        for shard, nodes in enumerate(self._nodes()):
            self.links.move(shard, [reachable(one["bind"]) for one in nodes])
            if self._publications:
                report = self._supervisor.reports[shard]
                self._publications.start_at(shard, report.position if report else 0)
                published = {reachable(one["publish"]) for one in nodes if "publish" in one}
                self._publications.move(shard, published)

    def _greeting(self) -> Message:
        listed = [[one["bind"] for one in nodes] for nodes in self._nodes()]
        return super()._greeting() | {"shard_endpoints": listed}

    def _notices(self) -> list[str]:
        own = [*self._supervisor.notices(), *self._forwarding.notices(), *self._gathering.notices()]
        return own + self._upkeep_notices()

    def _passes_on(
        self, operation: str, message: Message, payload: bytes, recipient: Recipient, caller: Caller
    ) -> bool:
        """A sender that routes may come this way to a shard that it cannot reach itself."""
        shard = protocol.whole(message, SHARD, None, 0, self.links.count - 1)
        is_ping = operation == "hello" and "producer" not in message
        if shard is None or is_ping or operation not in _MAY_PASS or recipient.address is None:
            return False
        if self.state.is_standby or (not caller.may(SEND) and operation == "hello"):
            return False
        self.links.require([shard])
        job = Job.single(operation, _body_of(message))
        job.envelope = {RELAYED: False, **_numbers_of(operation, message)}
        self.links.ask(
            {shard: job}, lambda replies: self._responder.send(recipient, replies[shard])
        )
        return True

    # Events.

    def _score(self, message: Message, recipient: Recipient) -> None:
        self._forwarding.add("score", message, recipient)

    def _close(self, message: Message, recipient: Recipient) -> None:
        self._forwarding.add("close", message, recipient)

    def _peek(self, message: Message, recipient: Recipient) -> None:
        self._forwarding.peek(message, recipient)

    def _hello(self, message: Message, recipient: Recipient) -> Message | None:
        if not (producer := protocol.producer_of(message)):
            return super()._hello(message, recipient)
        greeting = super()._hello(message, recipient) or {}
        ack = protocol.whole(message, "ack", 0, 0) if self._caller.may(SEND) else 0

        def last_seq(replies: Replies) -> Message:
            known = (greeting["seq"], self._forwarding.sequences.last(producer))
            return greeting | {"seq": max(*known, *(own["seq"] for own in replies.values()))}

        self._ask_all("hello", {"producer": producer, "ack": ack}, recipient, last_seq)
        return None

    def _kept(self, message: Message, recipient: Recipient) -> None:
        def of_one_producer(replies: Replies) -> Message | None:
            found = [own["kept"]["producer"] for own in replies.values() if own["kept"]]
            if len(set(found)) < 2:
                return questions.oldest_kept(replies)
            self.links.ask_each(range(self.links.count), "kept", {"prefix": min(found)}, answer)
            return None

        answer = self._combining(recipient, questions.oldest_kept)
        self._ask_all("kept", {"prefix": prefix_of(message)}, recipient, of_one_producer)

    # Questions for one shard.

    def _forecast(self, message: Message, recipient: Recipient) -> None:
        self._pass_to(self._owner(message), message, recipient)

    _state = _forecast

    def _graph(self, message: Message, recipient: Recipient) -> None:
        self._pass_to(self._owner(message) if "entity" in message else LEARNER, message, recipient)

    def _refit(self, message: Message, recipient: Recipient) -> None:
        self._pass_to(LEARNER, message, recipient)

    _models = _refit

    def _model(self, message: Message, recipient: Recipient) -> None:
        self._pass_to(LEARNER, message, recipient)
        if "sha256" not in message:
            self._audit("save model", shadow=message.get("shadow") is True)

    # Questions for all of them.

    def _decision(self, message: Message, recipient: Recipient) -> None:
        def found(replies: Replies) -> Message:
            decision = next((own["decision"] for own in replies.values() if own["decision"]), None)
            if decision is None:  # it may be with a shard that was not asked
                self.links.require(set(range(self.links.count)) - replies.keys())
            return {"decision": decision}

        body = {"event_id": protocol.name_in(message, "event_id")}
        self.links.ask_each(self.links.present, "decision", body, self._combining(recipient, found))

    def _entities(self, message: Message, recipient: Recipient) -> None:
        limit, after = protocol.whole(message, "limit", 200, 1, 1000), protocol.after_of(message)
        body = {"after": after, "limit": min(2 * limit // self.links.count + 8, limit)}
        self._ask_all("entities", body, recipient, partial(questions.page_of_entities, limit=limit))
        if self._caller is not OWN_PAGE:
            self._audit_export(is_first_page=not after)

    def _alerts(self, message: Message, recipient: Recipient) -> None:
        answer = partial(super()._alerts, message, recipient)
        protocol.whole(message, "after", 0, 0)
        protocol.whole(message, "limit", 1000, 1, 10_000)
        if self._caller is OWN_PAGE:
            self._responder.send(recipient, answer() or {})
        else:
            self._gathering.when_current(lambda: self._responder.send(recipient, answer() or {}))

    def _stats(self, message: Message, recipient: Recipient) -> None:
        def answer(stats: Message) -> None:
            self._responder.send_now(recipient, {"stats": stats})

        ask = partial(
            questions.ask_stats, self.links, self._counts, bool(message.get("scores")), answer
        )
        self._gathering.when_current(ask)

    def _page(self, message: Message, recipient: Recipient) -> None:
        """A document of the live page from each shard that answers, or from an entity's."""
        shards = self.links.present
        if "entity" in message:
            self.links.require(shards := [self._owner(message)])

        def answer(replies: Replies) -> None:
            pages = [replies.get(shard, {}).get("page") for shard in range(self.links.count)]
            self._responder.send_now(recipient, {"pages": pages})

        body = {name: message.get(name) for name in ("document", "argument")}
        self.links.ask_each(shards, "page", body, answer, _PAGE_SECONDS)

    # Changes to all of them.

    def _use_model(self, message: Message, recipient: Recipient) -> None:
        def finish(reply: Message) -> Message:
            if change := reply.get("change"):
                self._audit("use model", undo="undo" in message, number=change.get("number"))
            return reply

        changes.use_model(self.links, _body_of(message), self._then(recipient, finish))

    def _forget(self, message: Message, recipient: Recipient) -> None:
        """The gateway's own alerts of the entity go last."""
        entity = protocol.name_in(message)

        def erase_here(theirs: Message) -> Message | None:
            def finish(own: Message) -> None:
                lines = [
                    *theirs["remains"],
                    *own.get("remains", ()),
                    *self._forwarding.remains(),
                ]
                whole = theirs | {"remains": list(dict.fromkeys(lines))}
                self._responder.send(recipient, own if "error" in own else whole)

            if "error" in theirs:
                return theirs
            self._forwarding.poll()  # which drops the parcels that have been delivered
            self._erase(entity, finish)
            return None

        has_risk = bool(self.state.settings.risks)
        changes.forget(self.links, entity, has_risk, self._then(recipient, erase_here))

    def _promote(self, message: Message, recipient: Recipient) -> None:
        """Promote this machine's shards, and then the gateway."""
        promote_here = partial(super()._promote, message, recipient)
        if self.pair is None:
            promote_here()  # which refuses

        def go_on(refusal: Message) -> Message | None:
            return refusal or promote_here()

        reports = self._supervisor.reports
        changes.promote(self.links, reports, _body_of(message), self._then(recipient, go_on))

    # How they are asked.

    def _owner(self, message: Message) -> int:
        return shard_of(protocol.name_in(message), self.links.count)

    def _pass_to(self, shard: int, message: Message, recipient: Recipient) -> None:
        self.links.require([shard])
        send = self._later(recipient)
        self.links.ask_one(shard, message["op"], _body_of(message), lambda r: send(as_gateways(r)))

    def _ask_all(
        self,
        operation: str,
        body: Message,
        recipient: Recipient,
        combine: Callable[[Replies], Message | None],
    ) -> None:
        self.links.require(shards := range(self.links.count))
        self.links.ask_each(shards, operation, body, self._combining(recipient, combine))

    def _combining(
        self, recipient: Recipient, combine: Callable[[Replies], Message | None]
    ) -> Callable[[Replies], None]:
        return self._then(recipient, lambda replies: first_error(replies) or combine(replies))

    def _then(
        self, recipient: Recipient, work: Callable[[T], Message | None]
    ) -> Callable[[T], None]:
        """What goes on with this request when the shards have answered, and sends any reply."""
        caller = self._caller

        def go_on(answer: T) -> None:
            self._caller = caller
            try:
                body = work(answer)
            except Refusal as refusal:
                body = refusal.to_dict()
            if body is not None:
                self._responder.send(recipient, body)

        return go_on


def _numbers_of(operation: str, message: Message) -> Message:
    """The producer's fields of a request that is passed on whole, checked."""
    if operation not in protocol.STAMPED:
        return {
            "producer": protocol.producer_of(message),
            "ack": protocol.whole(message, "ack", 0, 0),
        }
    if not (stamp := protocol.stamp_of(message, int)):
        return {}
    epoch = message.get("ack_epoch")
    known = {"ack_epoch": epoch} if protocol.is_text(epoch, _MAX_EPOCH_CHARACTERS) else {}
    return {"producer": stamp.producer, "seq": stamp.seq, "ack": stamp.ack, **known}


def _body_of(message: Message) -> Message:
    return {name: value for name, value in message.items() if name not in protocol.ENVELOPE}
