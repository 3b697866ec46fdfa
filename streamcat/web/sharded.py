"""One page and one `/metrics` for a service that has shards.

Each shard makes its documents as a lone service would, and the gateway puts them together. So the
gateway never sees the results of events, and its work does not grow with their rate.
"""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any

import orjson
from prometheus_client import generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.parser import text_string_to_metric_families

from streamcat.errors import ServiceError
from streamcat.web.alerts import is_open
from streamcat.web.attention import OF_ITS_ALERT, gravity
from streamcat.web.views import NO_ENTITY, Views, best_first, can_be_entity

__all__ = ["ShardViews", "ShardedViews"]

Document = dict[str, Any]

_RANKED_ROWS, _MOST_ROWS, _MOST_REJECTED = 50, 200, 5
# The gateway's own figures. Its others would only repeat the sum of the shards'.
_OF_THE_GATEWAY = ("process_", "streamcat_healthy", "streamcat_primary", "streamcat_notices")
_COUNTED_BY_BOTH = tuple(
    f"streamcat_{n}" for n in ("rejected", "refused", "duplicates", "bad_messages")
)


class ShardViews(Views):
    """A shard's side."""

    def for_gateway(self, document: str, argument: Any) -> bytes:
        """One of the documents, as `ShardedViews` asks for them."""
        makers: dict[str, Callable[[], bytes]] = {
            "overview": self.overview,
            "metrics": self.metrics,
            "search": lambda: self.search(argument),
            "entity": lambda: self.entity(argument),
            "shown": lambda: orjson.dumps(self._shown(argument)),
        }
        return makers[document]()

    def _overview(self) -> Document:
        whole = super()._overview()
        return whole | {
            "notices": [n for n in whole["notices"] if n not in whole["stats"]["notices"]]
        }


class ShardedViews(Views):
    """The gateway's side. A shard that does not answer is left out, and a notice names it."""

    def metrics(self) -> bytes:
        """Each shard's series with the label `shard`, and the gateway's with `shard="gateway"`."""
        families: dict[str, Metric] = {}
        try:
            pages = self._pages("metrics")
        except ServiceError:
            pages = []
        for shard, text in enumerate(pages):
            for family in text_string_to_metric_families((text or _AWAY).decode()):
                _add(families, family, str(shard))
        for family in self._registry.collect():
            if family.name in _COUNTED_BY_BOTH and family.name in families:
                theirs = sum(sample.value for sample in families[family.name].samples)
                family.samples = [
                    s._replace(value=max(s.value - theirs, 0)) for s in family.samples
                ]
            if family.name.startswith(_OF_THE_GATEWAY + _COUNTED_BY_BOTH):
                _add(families, family, "gateway")
        return generate_latest(_Collected(families))

    def _overview(self) -> Document:
        stats, parts = self.stats(), self._documents("overview")
        rows = [row for k, own in parts.items() for row in self._linked_rows(k, own["ranking"])]
        rows.sort(key=lambda row: (-gravity(row["troubles"]), -row.get("standing", -1.0)))
        troubled = sum(bool(row["troubles"]) for row in rows)
        notices = [*stats["notices"], *(n for own in parts.values() for n in own["notices"])]
        if troubled > _MOST_ROWS:
            notices.append(
                f"More {self._words.entities} have something unresolved than the list can hold."
            )
        answering = [k for k, own in enumerate(stats["shards"]) if own]
        notices += [f"Shard {k} is too busy to be shown." for k in answering if k not in parts]
        rejected = [value for own in parts.values() for value in own["rejected"]]
        return {
            **self._about,
            "stats": stats,
            "notices": list(dict.fromkeys(notices)),
            "rejected": sorted(rejected, key=lambda own: -(own["time"] or 0))[:_MOST_REJECTED],
            "pulse": _pulse([own["pulse"] for own in parts.values()]),
            "pause": max((own["pause"] for own in parts.values()), default=1.0),
            "now": _most(own["now"] for own in parts.values()),
            "ranking": rows[: min(troubled + _RANKED_ROWS, _MOST_ROWS)],
            "quality": self.quality(),
        }

    def _shown(self, alerts: list[Document]) -> Document:
        parts = self._documents("shown", [alert for alert in alerts if "event_id" in alert])
        judged = {a["id"]: a for k, own in parts.items() for a in own["alerts"] if a["shard"] == k}
        idle = [own["idle"] for own in parts.values() if own["idle"] is not None]
        return {
            "alerts": [judged.get(alert["id"], alert) for alert in alerts],
            "idle": min(idle, default=None),
            "patience": min((own["patience"] for own in parts.values()), default=0.0),
        }

    def _found(self, text: str) -> list[Document]:
        parts = self._documents("search", text)
        rows = [row for shard, own in parts.items() for row in self._linked_rows(shard, own)]
        return best_first(sorted(rows, key=lambda row: -row["concern"]), text)[:_RANKED_ROWS]

    def _entity(self, name: str) -> Document:
        if not can_be_entity(name):
            return NO_ENTITY
        try:
            ((shard, found),) = self._documents("entity", name, entity=name).items()
        except (ServiceError, ValueError):
            return NO_ENTITY | {"away": True}
        if found["state"] is None:
            return NO_ENTITY
        banner = self._linked(shard, found["banner"])
        own = {"banner": [item for item in banner if is_open(item) or not item.get("past")]}
        return dict(found | own | {"row": self._linked_rows(shard, [found["row"]])[0]})

    def _linked_rows(self, shard: int, rows: list[Document]) -> list[Document]:
        linked = iter(self._linked(shard, [trouble for row in rows for trouble in row["troubles"]]))
        return [row | {"troubles": [next(linked) for _ in row["troubles"]]} for row in rows]

    def _linked(self, shard: int, items: list[Document]) -> list[Document]:
        """Troubles or alerts of a shard, with the ids and acknowledgements of the gateway's."""
        self._follow_alerts()
        copies = self.alerts.of_shard(shard, {item.get("id", 0) for item in items})
        linked = []
        for item in items:
            copy = copies.get(item.get("id", 0), {})
            rest = {key: value for key, value in item.items() if key not in OF_ITS_ALERT}
            linked.append(rest | {key: copy[key] for key in OF_ITS_ALERT if key in copy})
        return linked

    def _documents(self, document: str, argument: Any = None, **body: Any) -> dict[int, Any]:
        pages = self._pages(document, argument, **body)
        return {shard: orjson.loads(page) for shard, page in enumerate(pages) if page}

    def _pages(self, document: str, argument: Any = None, **body: Any) -> list[bytes | None]:
        return list(self._ask("page", document=document, argument=argument, **body)["pages"])


_AWAY = b"# TYPE streamcat_healthy gauge\nstreamcat_healthy 0\n"


class _Collected:
    def __init__(self, families: dict[str, Metric]) -> None:
        self._families = families

    def collect(self) -> Iterator[Metric]:
        return iter(self._families.values())


def _add(families: dict[str, Metric], family: Metric, shard: str) -> None:
    whole = families.setdefault(family.name, Metric(family.name, "", family.type))
    whole.documentation = whole.documentation or family.documentation
    whole.samples += [s._replace(labels={**s.labels, "shard": shard}) for s in family.samples]


def _most(values: Iterator[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)


def _pulse(pulses: list[Document]) -> Document:
    """The shards' events together, and the latency of the slowest."""
    latest_first = zip_longest(*(own["history"][::-1] for own in pulses), fillvalue=0)
    slowest = {name: _most(own[name] for own in pulses) for name in ("latency_p50", "latency_p99")}
    history = list(map(sum, latest_first))[::-1]
    return {"history": history, "rate": sum(own["rate"] for own in pulses), **slowest}
