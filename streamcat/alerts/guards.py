"""The alerts that need no model: limits and silence. They run at the front, in event order."""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from streamcat.alerts.limits import Episodes
from streamcat.alerts.notices import out_of_range, respelled, unmet
from streamcat.alerts.silence import Silence
from streamcat.config.alerts import AlertSettings
from streamcat.config.channel import Channel
from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.values.batch import Batch

_LATE, _WILD_TIME = 1, 2  # their bits of the flags


class Guards:
    """`stored` is a `snapshot`, of which each rule that is still set takes its part."""

    def __init__(
        self,
        alerts: AlertSettings,
        inputs: Sequence[Channel],
        stored: dict[str, Any] | None = None,
        words: Any = None,
    ) -> None:
        stored = stored or {}
        self._alerts, self._places = alerts, {c.name: i for i, c in enumerate(inputs)}
        kept = stored.get("limits", {})
        self._limits = [side for limit in alerts.limit for side in Episodes.of(limit, kept)]
        self.silence = Silence(alerts.silence, stored.get("silence")) if alerts.silence else None
        self.any = bool(self._limits or self.silence)
        self.live: bool = stored.get("live", False)  # false once a replay has brought events
        self._valid = {channel.name: channel.valid for channel in inputs}

    bytes = 0

    def expect(self, replayed: bool, partitioned: bool) -> None:
        """Say where the next events come from."""
        self.live &= not replayed

    def rearm(self) -> None:
        """Have every open episode alert again."""
        for episodes in self._limits:
            episodes.entities.clear()

    def check(self, batch: Batch, results: Results, remember: bool) -> Results:
        """Add their alerts to a batch's results. Without `remember`, time stands still."""
        raised: list[Alert] = []
        for episodes in self._limits:
            name, by_label = episodes.limit.channel, episodes.limit.label is not None
            column = results.channels[name].value if by_label else batch.channels[name]
            raised += episodes.take_column(results.entity, column, results.flags & _LATE, remember)
        if self.silence and remember:
            usable = np.any([channel.p >= 0.0 for channel in results.channels.values()], axis=0)
            times = np.where(results.flags & _WILD_TIME, math.nan, results.time)
            columns = (column.tolist() for column in (results.entity, results.n, times, usable))
            for alerts in filter(None, map(self.silence.take, range(len(results)), *columns)):
                raised += alerts
        if raised:
            results.alerts[:] = sorted(results.alerts + raised, key=itemgetter(0))
        return results

    def check_one(self, values: Sequence[Any], result: dict[str, Any], remember: bool) -> None:
        """The same for one event's values, and its result as a dict."""
        entity, entries, raised = result["entity"], result["channels"], []
        flags = result.get("flags", ())
        for episodes in self._limits:
            name, by_label = episodes.limit.channel, episodes.limit.label is not None
            if name in entries:
                value = entries[name]["value"] if by_label else values[self._places[name]]
                raised.append(episodes.take(0, entity, value, "late" in flags, remember))
        if self.silence and remember:
            time = math.nan if result["time"] is None or "wild_time" in flags else result["time"]
            raised += self.silence.take(0, entity, result["n"], time, bool(entries))
        result["alerts"] += [alert.to_dict() for alert in raised if alert]

    def tick(self, elapsed: float | None) -> list[Alert]:
        """Let seconds pass on a service's clock, and return the silences. None is its start."""
        if elapsed is None:
            self.resume()
            return []
        return self.silence.tick(elapsed) if self.silence else []

    def resume(self) -> None:
        """A service starts. Nobody saw a replay's alerts, so what it left open starts afresh."""
        if not self.live:
            for episodes in self._limits:
                episodes.entities.clear()
        if self.silence:
            self.silence.resume(afresh=not self.live)
        self.live = True

    def is_broken(self, entity: str, channel: str, severity: str) -> bool:
        """Whether the entity is in an episode of such a limit. Any thread may ask."""
        alike = (
            x for x in self._limits if (x.limit.channel, x.limit.severity) == (channel, severity)
        )
        return any(entity in episodes.entities for episodes in alike)

    def drop(self, entity: str) -> None:
        """The entity was closed or forgotten."""
        for episodes in self._limits:
            episodes.entities.pop(entity, None)
        if self.silence:
            self.silence.drop(entity)

    def notices(self, listed: Mapping[str, Sequence[str]]) -> list[str]:
        """A sentence for each watch or limit that may miss what it is for, given the labels."""
        found = [unmet("watch", watch.channel, watch.label, listed) for watch in self._alerts.watch]
        for episodes in self._limits:
            limit = episodes.limit
            if limit.label is None:
                found.append(out_of_range(limit, self._valid.get(limit.channel)))
            elif episodes.ever_broken:
                found.append(respelled(limit, self._alerts.limit, listed[limit.channel]))
            else:
                found.append(unmet("limit", limit.channel, limit.label, listed))
        return list(filter(None, found))

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        limits = {episodes.limit.key: episodes.snapshot() for episodes in self._limits}
        return {
            "limits": limits,
            "silence": self.silence and self.silence.snapshot(),
            "live": self.live,
        }
