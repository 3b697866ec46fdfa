"""The alerts that the page lists: the latest of each severity, so none crowds out a graver."""

import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

from streamcat.config.alerts import SEVERITIES

__all__ = ["Alerts"]

Document = dict[str, Any]

_KEPT = 1000  # of each severity
_PAGE = 5000


class Alerts:
    """Follows the service's stored alerts, from whichever thread shows them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # never held while the service is asked
        self._kept: dict[str, dict[int, Document]] = {name: {} for name in reversed(SEVERITIES)}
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
                    self._kept[alert["severity"]][alert["id"]] = alert
                for name, kept in self._kept.items():
                    if len(kept) > _KEPT:  # those that are done with go first
                        ids = sorted(kept, key=lambda i: is_open(kept[i]))[-_KEPT:]
                        self._kept[name] = {i: kept[i] for i in sorted(ids)}

    def acknowledge(self, ids: list[int], note: Document) -> None:
        """Mark these."""
        with self._lock:
            self._changes += 1
            for kept in self._kept.values():
                for i in kept.keys() & ids:
                    kept[i] = kept[i] | {"acknowledged": note}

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

    def by_entity(self, most: int, wanted: Callable[[Document], bool]) -> dict[str, Document]:
        """Each entity's first in `listed`, so that one with many crowds out no other."""
        found: dict[str, Document] = {}
        with self._lock:
            for alert in self._in_order():
                if len(found) == most:
                    break
                if alert["entity"] not in found and wanted(alert):
                    found[alert["entity"]] = alert
        return found

    def counts(self) -> Document:
        """How many of each severity are open, and the most that can be counted."""
        with self._lock:
            counts = {name: sum(map(is_open, kept.values())) for name, kept in self._kept.items()}
        return {"open": counts, "most": _KEPT}

    def _in_order(self) -> Iterator[Document]:
        return (alert for kept in self._kept.values() for alert in reversed(kept.values()))


def is_open(alert: Document) -> bool:
    """Whether it still waits for someone."""
    return "acknowledged" not in alert and "replayed" not in alert
