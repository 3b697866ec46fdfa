"""The answers of several shards to one question, put together as one service would give it."""

import heapq
from collections import defaultdict
from collections.abc import Callable
from operator import itemgetter

import numpy as np

from streamcat.gateway.links import LEARNER, Done, Links, Replies, not_answering
from streamcat.results.columnar import encode_results
from streamcat.shards.totals import Totals, added
from streamcat.wire.parts import columns_of
from streamcat.wire.protocol import Message

_ANSWER_SECONDS = 2.0  # after which a slow shard is left out
_ADDED = (
    *("events", "rejected", "refused", "duplicates", "bad_messages", "position", "entities"),
    *("resident_entities", "journal_entries", "workers", "failovers"),
)
_OF_EACH = ("position", "entities", "role", "standby", "store_error", "uptime_seconds")


def ask_stats(links: Links, own: Callable[[], Message], with_scores: bool, done: Done) -> None:
    """Call `done` with the whole service's `stats`, given a way to get the gateway's `own`."""

    def add(replies: Replies) -> None:
        shards = {shard: reply["stats"] for shard, reply in replies.items() if "stats" in reply}
        stats = _added_stats(own(), shards, links.count)
        if with_scores:
            _ask_scores(links, list(shards), lambda scores: done(stats | scores))
        else:
            done(stats)

    links.ask_each(links.present, "stats", {}, add, _ANSWER_SECONDS)


def _ask_scores(links: Links, shards: list[int], done: Done) -> None:
    """The learner words the scores, so without it there are none."""

    def finish(replies: Replies) -> None:
        done(replies.get(LEARNER, {}).get("summary", {"channels": {}}))

    def add(replies: Replies) -> None:
        packed = {shard: own["totals"] for shard, own in replies.items() if "totals" in own}
        if LEARNER in packed:
            totals = added([Totals.unpacked(packed[shard]) for shard in sorted(packed)])
            links.ask_each(
                [LEARNER], "summary", {"totals": totals.packed()}, finish, _ANSWER_SECONDS
            )
        else:
            finish({})

    links.ask_each(shards, "totals", {}, add, _ANSWER_SECONDS)


def _added_stats(own: Message, shards: dict[int, Message], count: int) -> Message:
    """The gateway's `stats` with those of the `shards` that have answered."""
    every = [own | {"workers": 0}, *shards.values()]
    away = [shard for shard in range(count) if shard not in shards]
    errors = (f"shard {k}: {one['store_error']}" for k, one in shards.items() if one["store_error"])
    learner, standbys = shards.get(LEARNER, {}), {one["standby"] for one in every}
    stats = own | {name: sum(one[name] for one in every) for name in _ADDED}
    notices = [*_away_notices(away), *own["notices"], *_shard_notices(shards, count)]
    return stats | {
        "producers": max(one["producers"] for one in every),
        "risk_warnings": max(one["risk_warnings"] for one in every),
        "erasing": any(one["erasing"] for one in every),
        "store_error": own["store_error"] or next(errors, None),
        "standby": own["standby"]
        if len(standbys) == 1 and not away
        else own["standby"] and "behind",
        "last_graph": learner.get("last_graph", 0),
        "refit_error": learner.get("refit_error"),
        "notices": list(dict.fromkeys(notices)),
        "shards": [
            (k in shards and {n: shards[k][n] for n in _OF_EACH}) or None for k in range(count)
        ],
    }


def _shard_notices(shards: dict[int, Message], count: int) -> list[str]:
    """The shards' `notices`, each once, with the shards that have it unless all do."""
    having = defaultdict(list)
    for shard, stats in shards.items():
        for notice in stats["notices"]:
            having[notice].append(str(shard))
    return [
        notice if len(own) == count else f"In shard {', '.join(own)}: {notice}"
        for notice, own in having.items()
    ]


def page_of_entities(replies: Replies, limit: int) -> Message:
    """The reply to `entities`. It ends where the first shard that has more left off."""
    end = min((own["after"] for own in replies.values() if own["after"] is not None), default=None)
    merged = heapq.merge(*(own["entities"] for own in replies.values()), key=itemgetter("entity"))
    rows = [row for row in merged if end is None or row["entity"] <= end]
    return {
        "entities": rows[:limit],
        "after": rows[limit - 1]["entity"] if len(rows) > limit else end,
    }


def oldest_kept(replies: Replies) -> Message:
    """The reply to `kept`, given each shard's for one producer. Its results go shard by shard."""
    if not (found := [own["kept"] for own in replies.values() if own["kept"]]):
        return {"kept": None}
    first, parts, start = min(found, key=itemgetter("seq")), [], 0
    for batch in (kept["batch"] for kept in found if kept["seq"] == first["seq"] and kept["batch"]):
        rows = start + np.arange(len(batch["flags"]))
        parts.append((rows, {"batch": batch, "dropped": []}))
        start += len(rows)
    results = columns_of(parts)[0]
    return {"kept": first | {"batch": results and encode_results(results)}}


def _away_notices(away: list[int]) -> list[str]:
    if not away:
        return []
    words, whose = not_answering(away), "their" if len(away) > 1 else "its"
    stale = " The risk learns nothing meanwhile." * (LEARNER in away)
    return [f"{words[0].upper()}{words[1:]}, so {whose} entities are not scored or shown.{stale}"]
