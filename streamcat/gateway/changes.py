"""Changes that several shards must make, in an order that is safe. Each ends by calling `done`."""

from collections.abc import Sequence
from functools import partial

from streamcat.gateway.links import LEARNER, Done, Links, Replies
from streamcat.shards.child import Report
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.routes import reachable, shard_of


def use_model(links: Links, body: Message, done: Done) -> None:
    """The learner goes first, so that a file which does not fit changes nothing."""

    def finish(change: Message | None, replies: Replies) -> None:
        failures = ((shard, own["error"]) for shard, own in replies.items() if "error" in own)
        notes = [f"Shard {shard} keeps its model: {error['message']}." for shard, error in failures]
        done({"change": change and change | {"notes": change["notes"] + notes}})

    def go_on(reply: Message) -> None:
        if "error" in reply:
            done(reply)
        else:
            others = range(LEARNER + 1, links.count)
            links.ask_each(others, "use_model", body, partial(finish, reply["change"]))

    links.require(range(links.count))
    links.ask_one(LEARNER, "use_model", body, go_on)


def forget(links: Links, entity: str, has_risk: bool, done: Done) -> None:
    """Erase an entity in its shard, and then its examples in the learner.

    A question in between, on the connection that carries lessons and alerts, makes sure that none
    of the entity's is still on its way.
    """
    owner, replies = shard_of(entity, links.count), list[Message]()
    steps = [(owner, "forget", False), (owner, "cursors", True)]
    steps += [(LEARNER, "forget", True)] * has_risk

    def take_step() -> None:
        shard, operation, is_urgent = steps[len(replies)]
        links.ask_one(shard, operation, {"entity": entity}, go_on, is_urgent)

    def go_on(reply: Message) -> None:
        replies.append(reply)
        if "error" in reply:
            done(reply)
        elif len(replies) < len(steps):
            take_step()
        else:
            remains = [line for own in replies for line in own.get("remains", ())]
            done({"known": replies[0]["known"], "remains": remains})

    links.require(shard for shard, *_ in steps)
    take_step()


def promote(links: Links, reports: Sequence[Report | None], body: Message, done: Done) -> None:
    """Have the shards that have made these `reports` take over. Asking again does no harm."""

    def finish(replies: Replies) -> None:
        failures = ((shard, own["error"]) for shard, own in replies.items() if "error" in own)
        whys = [f"shard {shard} was not promoted: {error['message']}" for shard, error in failures]
        done(Refusal("unsafe", whys[0]).to_dict() if whys else {})

    if not all(reports):
        raise Refusal("unsafe", "some shards of this machine have not started")
    endpoints = {k: reachable(own.endpoints["bind"]) for k, own in enumerate(reports) if own}
    links.ask_at(endpoints, "promote", body, finish)
