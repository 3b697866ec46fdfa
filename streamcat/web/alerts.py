"""The alerts that the page lists: the latest of each severity, so none crowds out a graver."""

import threading
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from typing import Any

from streamcat.config.alerts import SEVERITIES

__all__ = ["Alerts", "is_open"]

Document = dict[str, Any]

_KEPT = 1000  # of each severity
_PAGE = 5000
_READING = ("entity", "channel", "n", "time")  # what a correction has in common with its alert


class Alerts:
    """Follows the service's stored alerts, from whichever thread shows them.

    An alert and its escalated copies are one entry, under the first id.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()  # never held while the service is asked
        self._kept: dict[str, dict[int, Document]] = {name: {} for name in reversed(SEVERITIES)}
        self._crowded: set[str] = set()  # the severities of which an open alert did not fit
        self._reached = self._changes = 0

    def follow(self, fetch: Callable[[int, int], list[Document]], last: int) -> None:
        """Catch up to the id `last`. `fetch` gives so many alerts after an id."""
        while (after := self._reached) < last:
            changes, fresh = self._changes, fetch(after, _PAGE)
            with self._lock:
                if (after, changes) != (self._reached, self._changes):
                    continue  # they may since have been acknowledged, or forgotten
                self._reached = fresh[-1]["id"] if fresh else last
                for alert in fresh:
                    self._add(alert)
                self._trim()

    def acknowledge(self, ids: list[int], note: Document | None) -> None:
        """Mark these, or with None, take the mark back."""
        with self._lock:
            self._changes += 1
            changed, found = set(ids), 0
            for kept in self._kept.values():
                for number, alert in kept.items():
                    if number in changed or not changed.isdisjoint(alert.get("copies", ())):
                        bare = {key: value for key, value in alert.items() if key != "acknowledged"}
                        kept[number], found = (
                            bare | ({"acknowledged": note} if note else {}),
                            found + 1,
                        )
            has_room = any(_count_open(self._kept[name]) < _KEPT // 2 for name in self._crowded)
            if has_room or (note is None and found < len(changed)):
                self._reached, self._crowded = 0, set()  # to find the open ones that are not here

    def close(self, entity: str) -> None:
        """Note that an entity's alerts so far belong to an episode that has ended."""
        with self._lock:
            for kept in self._kept.values():
                for number in [i for i, alert in kept.items() if alert["entity"] == entity]:
                    kept[number] = kept[number] | {"closed": True}

    def erase(self, entity: str) -> None:
        """Keep nothing of an entity."""
        with self._lock:
            self._changes += 1
            for name, kept in self._kept.items():
                self._kept[name] = {i: a for i, a in kept.items() if a["entity"] != entity}

    def listed(self, most: int, wanted: Callable[[Document], bool]) -> list[Document]:
        """The gravest first, and of those the newest."""
        with self._lock:
            return list(islice(filter(wanted, self._in_order()), most))

    def of(self, entities: Collection[str]) -> dict[str, list[Document]]:
        """The alerts of these entities' present episodes, in the order of `listed`."""
        found: dict[str, list[Document]] = {name: [] for name in entities}
        with self._lock:
            for alert in self._in_order():
                if alert["entity"] in found and not alert.keys() & {"replayed", "closed"}:
                    found[alert["entity"]] += [alert] * (alert["kind"] != "drift")
        return found

    def of_shard(self, shard: int, ids: Collection[int]) -> dict[int, Document]:
        """A gateway's copies of a shard's alerts, by the ids that they have there."""
        with self._lock:
            copies = (alert for alert in self._in_order() if alert.get("shard") == shard)
            return {alert["shard_id"]: alert for alert in copies if alert["shard_id"] in ids}

    def counts(self) -> Document:
        """How many of each severity are open, and the severities that have yet more."""
        with self._lock:
            counts = {name: _count_open(kept) for name, kept in self._kept.items()}
            return {"open": counts, "more": sorted(self._crowded)}

    def _add(self, alert: Document) -> None:
        kept, number = self._kept[alert["severity"]], alert.get("original") or alert["id"]
        earlier = kept.pop(number, {})
        if "original" in alert:
            alert = alert | {"id": number, "copies": [*earlier.get("copies", ()), alert["id"]]}
        kept[number] = alert | ({"closed": True} if "closed" in earlier else {})
        if alert["kind"] == "correction":
            note = {"corrected": {"id": number, "reason": alert["reason"]}}
            for other in self._in_order():
                is_its = other["id"] < number and other["kind"] != "correction"
                if is_its and all(other[key] == alert[key] for key in _READING):
                    self._kept[other["severity"]][other["id"]] = other | note

    def _trim(self) -> None:
        """Those that are done with go first, and then the oldest."""
        for name, kept in self._kept.items():
            if len(kept) > _KEPT:
                for number in sorted(kept, key=lambda i: is_open(kept[i]))[:-_KEPT]:
                    if is_open(kept.pop(number)):
                        self._crowded.add(name)

    def _in_order(self) -> Iterator[Document]:
        return (alert for kept in self._kept.values() for alert in reversed(kept.values()))


def is_open(alert: Document) -> bool:
    """Whether it still waits for someone."""
    return "acknowledged" not in alert and "replayed" not in alert


def _count_open(kept: dict[int, Document]) -> int:
    return sum(map(is_open, kept.values()))
