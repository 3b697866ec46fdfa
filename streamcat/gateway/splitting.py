"""Cutting a request with events into a part for each shard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.engine.settings import Settings
from streamcat.gateway.links import Replies, first_error
from streamcat.results.columnar import encode_results
from streamcat.wire import protocol
from streamcat.wire.columns import MAX_PROBLEMS, read_columns, write_columns
from streamcat.wire.parts import columns_of, in_order, problems_of
from streamcat.wire.progress import keys_of
from streamcat.wire.protocol import Message
from streamcat.wire.refusal import Refusal
from streamcat.wire.router import shard_of_any
from streamcat.wire.routes import rows_by_shard, shard_of, shards_of


class Split(NamedTuple):
    """The bodies of the parts, by shard, and how their replies become the one to the request."""

    bodies: dict[int, Message]
    join: Callable[[Replies], Message]
    events: int
    rejected: int = 0  # the events in which the gateway itself has found a fault


def split(operation: str, message: Message, settings: Settings, shards: int) -> Split:
    """For `score`, `peek` or `close`. Raises `Refusal` for whatever a shard would refuse."""
    if operation == "close":
        entity = protocol.name_in(message)
        keys_of(message.get("once"), 1)
        body = {"entity": entity, "once": message.get("once")}
        return Split({shard_of(entity, shards): body}, _only, 1)
    if "batch" in message:
        return _split_columns(message, settings, shards)
    if "events" in message:
        return _split_events(message, shards)
    event = protocol.lone_event(message) or {}
    return Split({shard_of_any(event.get("entity"), shards): event}, _only, 1)


def _only(replies: Replies) -> Message:
    return next(iter(replies.values()))


def _once(message: Message, rows: Array) -> Message:
    keys = message.get("once")
    return {} if keys is None else {"once": [keys[row] for row in rows.tolist()]}


def _split_events(message: Message, shards: int) -> Split:
    if not isinstance(events := message["events"], list):
        raise Refusal("bad_message", "events must be an array of maps")
    keys_of(message.get("once"), len(events))
    names = (event.get("entity") if isinstance(event, dict) else None for event in events)
    shares = rows_by_shard(np.array([shard_of_any(name, shards) for name in names], np.int64))

    def join(replies: Replies) -> Message:
        if error := first_error(replies):
            return error
        parts = [(rows, replies[shard]) for shard, rows in shares.items()]
        results = in_order([(rows, reply["results"]) for rows, reply in parts]) if parts else []
        return {"results": results, "problems": problems_of(parts)}

    bodies: dict[int, Any] = {
        shard: {"events": [events[row] for row in rows.tolist()], **_once(message, rows)}
        for shard, rows in shares.items()
    }
    return Split(bodies, join, len(events))


def _split_columns(message: Message, settings: Settings, shards: int) -> Split:
    batch, problems, dropped = read_columns(message["batch"], settings.inputs, protocol.MAX_EVENTS)
    size = len(batch) + len(dropped)
    keys_of(message.get("once"), size)
    in_request = np.delete(np.arange(size), dropped)
    shares = rows_by_shard(shards_of(batch.entity, shards))
    own_problems = protocol.listed(protocol.sendable(problems[:MAX_PROBLEMS]))

    def join(replies: Replies) -> Message:
        if error := first_error(replies):
            return error
        parts = [(in_request[rows], replies[shard]) for shard, rows in shares.items()]
        parts.append(
            (np.arange(size + 1), {"batch": None, "dropped": dropped, "problems": own_problems})
        )
        results, left_out = columns_of(parts)
        columns = results and encode_results(results)
        return {"batch": columns, "dropped": left_out, "problems": problems_of(parts)}

    bodies = {
        shard: {"batch": write_columns(batch[rows]), **_once(message, in_request[rows])}
        for shard, rows in shares.items()
    }
    return Split(bodies, join, size, len({problem.row for problem in problems}))
