"""Passing the service's alerts on, the gravest first, from where the last bridge left off."""

import logging
import threading
from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import orjson

from streamcat.config.alerts import SEVERITIES
from streamcat.feeds.remote import Remote
from streamcat.feeds.sink import Sink
from streamcat.store.checkpoints import MAX_ALERTS

_POLL_SECONDS = 0.1
_PAGE = 2000  # alerts that are asked for at a time

log = logging.getLogger(__name__)


@dataclass
class _Queue:
    """The alerts of one severity that are to be delivered, in the order of their ids."""

    read: int  # the id up to which the service's alerts have been looked through
    alerts: deque[dict[str, Any]] = field(default_factory=deque)

    @property
    def done(self) -> int:
        """The id up to which every alert of this severity has been delivered."""
        return self.alerts[0]["id"] - 1 if self.alerts else self.read


class AlertRelay:
    """Delivers every alert to one destination. An alert waits only for graver or older ones.

    Each severity has a queue, and before every delivery the relay looks for anything graver. A
    cursor in the service holds how far the queues have come, as `ID EPOCH`, followed by each
    severity's own id if some are ahead. A new destination gets only the alerts from now on.
    """

    # These come from `_reload`.
    _epoch: str
    _position: str
    _queues: dict[str, _Queue]  # the gravest first

    def __init__(self, remote: Remote, sink: Sink) -> None:
        self._remote, self._sink, self._name = remote, sink, f"alerts/{sink.address.digest}"
        self._reload(remote.ask("alerts", limit=1)["last_alert"])

    def run(self, stopping: threading.Event) -> None:
        """After `stopping` is set, deliver what has been raised by then."""
        while True:
            last_round = stopping.is_set()
            if not self._relay():
                if last_round:
                    return
                stopping.wait(_POLL_SECONDS)

    def _relay(self) -> bool:
        """Deliver some of the gravest alerts that wait. Returns whether there may be more."""
        last_alert = None
        for queue in self._queues.values():
            while not queue.alerts and (last_alert is None or queue.read < last_alert):
                if (last_alert := self._read_after(queue.read)) is None:
                    self._reload()
                    return True
            if some := list(islice(queue.alerts, self._sink.most_alerts)):
                self._sink.deliver([(alert["entity"], orjson.dumps(alert)) for alert in some])
                for _ in some:
                    queue.alerts.popleft()
                self._move_cursor()
                return True
        self._move_cursor()
        return False

    def _read_after(self, after: int) -> int | None:
        """Read a page into each queue that has come this far and has room.

        Returns the id of the service's last alert, or None if its state has been replaced.
        """
        reply = self._remote.ask("alerts", after=after, limit=_PAGE)
        if reply["epoch"] != self._epoch:
            return None
        alerts, last_alert = reply["alerts"], int(reply["last_alert"])
        upto = alerts[-1]["id"] if alerts else max(last_alert, after)
        gone = min(upto, last_alert - MAX_ALERTS) - after
        gone -= sum(alert["id"] <= last_alert - MAX_ALERTS for alert in alerts)
        if gone > 0:
            log.warning(
                "%s misses up to %d alerts that are no longer stored", self._sink.address, gone
            )
        live = [alert | {"epoch": self._epoch} for alert in alerts if not alert.get("replayed")]
        for severity, queue in self._queues.items():
            if queue.read == after and len(queue.alerts) < _PAGE:
                queue.alerts += (
                    alert for alert in live if alert.get("severity", "low") == severity
                )
                queue.read = upto
        return last_alert

    def _move_cursor(self) -> None:
        """Store how far the queues have come. If another bridge has moved it, go on from there."""
        done = [queue.done for queue in self._queues.values()]
        words = [min(done), self._epoch, *(done if min(done) < max(done) else ())]
        if (position := " ".join(map(str, words))) == self._position:
            return
        if self._remote.move(self._name, self._position, position):
            self._position = position
        else:
            self._reload()

    def _reload(self, first: int | None = None) -> None:
        """Without a cursor, begin after `first`, or else with the alerts of this epoch."""
        greeting = self._remote.ask("hello")
        self._epoch, inherited = greeting["epoch"], greeting["epoch_after_alert"]
        default = f"{inherited if first is None else first} {self._epoch}"
        self._position = self._remote.setdefault(self._name, default)
        least, epoch, *each = self._position.split()
        done = map(int, each or [least] * len(SEVERITIES))
        queues = (_Queue(i if epoch == self._epoch else min(i, inherited)) for i in done)
        self._queues = dict(zip(reversed(SEVERITIES), queues, strict=True))
