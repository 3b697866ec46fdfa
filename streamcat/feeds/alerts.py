"""Passing the service's alerts on, from where the last bridge left off."""

import logging
import threading

import orjson

from streamcat.feeds.remote import Remote
from streamcat.feeds.sink import Sink
from streamcat.store.checkpoints import MAX_ALERTS

_POLL_SECONDS = 0.1

log = logging.getLogger(__name__)


class AlertRelay:
    """A cursor holds the id and the epoch of the last alert that was delivered.

    A new destination gets only the alerts that are raised from now on.
    """

    # These come from `_reload`.
    _epoch: str
    _position: str
    _done: int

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
        """Returns whether there may be more."""
        reply = self._remote.ask("alerts", after=self._done)
        if reply["epoch"] != self._epoch:
            self._reload()
            return True
        if not (alerts := reply["alerts"]):
            return False
        if reply["last_alert"] - self._done > MAX_ALERTS and alerts[0]["id"] > self._done + 1:
            missed = alerts[0]["id"] - self._done - 1
            log.warning("%s misses %d alerts that are no longer stored", self._sink.address, missed)
        live = [alert | {"epoch": self._epoch} for alert in alerts if not alert.get("replayed")]
        most = self._sink.most_alerts
        for some in (live[start : start + most] for start in range(0, len(live), most)):
            self._sink.deliver([(alert["entity"], orjson.dumps(alert)) for alert in some])
            if not self._reach(some[-1]["id"]):
                return True
        if self._done < alerts[-1]["id"]:
            self._reach(alerts[-1]["id"])
        return True

    def _reach(self, number: int) -> bool:
        """Returns whether nobody else has moved the cursor."""
        position = f"{number} {self._epoch}"
        if moved := self._remote.move(self._name, self._position, position):
            self._done, self._position = number, position
        else:
            self._reload()
        return moved

    def _reload(self, first: int | None = None) -> None:
        """Without a cursor, begin after `first`, or else with the alerts of this epoch."""
        greeting = self._remote.ask("hello")
        self._epoch, inherited = greeting["epoch"], greeting["epoch_after_alert"]
        default = f"{inherited if first is None else first} {self._epoch}"
        self._position = self._remote.setdefault(self._name, default)
        done, epoch = self._position.split()
        self._done = int(done) if epoch == self._epoch else min(int(done), inherited)
