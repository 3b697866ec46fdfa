"""The alerts that need no model: limits and silence. They run at the front, in event order."""

import difflib
import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from streamcat.engine.alerts.limits import Episodes
from streamcat.engine.alerts.silence import Silence
from streamcat.engine.results import Alert, Results
from streamcat.engine.settings import Settings
from streamcat.values.batch import Batch

_WILD_TIME = 2  # its bit of the flags


class Guards:
    """`stored` is a `snapshot`, of which each rule that is still set takes its part."""

    def __init__(self, settings: Settings, stored: dict[str, Any] | None = None) -> None:
        alerts, stored = settings.alerts, stored or {}
        self._alerts, self._places = alerts, {c.name: i for i, c in enumerate(settings.inputs)}
        kept = stored.get("limits", {})
        self._limits = [Episodes(limit, kept.get(limit.key)) for limit in alerts.limit]
        self.silence = Silence(alerts.silence, stored.get("silence")) if alerts.silence else None
        self.any = bool(self._limits or self.silence)

    def check(self, batch: Batch, results: Results, learn: bool) -> Results:
        """Add their alerts to a batch's results. Without `learn`, time stands still."""
        raised: list[Alert] = []
        for episodes in self._limits:
            name, by_label = episodes.limit.channel, episodes.limit.label is not None
            column = results.channels[name].value if by_label else batch.channels[name]
            raised += episodes.take_column(results.entity, column, learn)
        if self.silence and learn:
            usable = np.any([channel.p >= 0.0 for channel in results.channels.values()], axis=0)
            times = np.where(results.flags & _WILD_TIME, math.nan, results.time)
            columns = (column.tolist() for column in (results.entity, results.n, times, usable))
            for alerts in filter(None, map(self.silence.take, range(len(results)), *columns)):
                raised += alerts
        if raised:
            results.alerts[:] = sorted(results.alerts + raised, key=itemgetter(0))
        return results

    def check_one(self, values: Sequence[Any], result: dict[str, Any], learn: bool) -> None:
        """The same for one event's values, and its result as a dict."""
        entity, entries, raised = result["entity"], result["channels"], []
        for episodes in self._limits:
            name, by_label = episodes.limit.channel, episodes.limit.label is not None
            if name in entries:
                value = entries[name]["value"] if by_label else values[self._places[name]]
                raised.append(episodes.take(0, entity, value, learn))
        if self.silence and learn:
            trusted = result["time"] is not None and "wild_time" not in result.get("flags", ())
            time = result["time"] if trusted else math.nan
            raised += self.silence.take(0, entity, result["n"], time, bool(entries))
        result["alerts"] += [alert.to_dict() for alert in raised if alert]

    def drop(self, entity: str) -> None:
        """The entity was closed or forgotten."""
        for episodes in self._limits:
            episodes.entities.pop(entity, None)
        if self.silence:
            self.silence.drop(entity)

    def notices(self, listed: Mapping[str, Sequence[str]]) -> list[str]:
        """A sentence for each watch or limit whose label has not come, given those that have."""
        unmet = [("watch", watch.channel, watch.label) for watch in self._alerts.watch]
        limits = (episodes.limit for episodes in self._limits if not episodes.ever_broken)
        unmet += [("limit", x.channel, x.label) for x in limits if x.label is not None]
        notices = []
        for kind, channel, label in unmet:
            if listed[channel] and label not in listed[channel]:
                folded = {known.casefold(): known for known in listed[channel]}
                (nearest,) = difflib.get_close_matches(label.casefold(), folded, 1, 0.0)
                state = "has not occurred" + " often enough to be forecast" * (kind == "watch")
                notices.append(
                    f"The {kind} on {channel} names “{label}”, which {state}."
                    f" The nearest label is “{folded[nearest]}”."
                )
        return notices

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        limits = {episodes.limit.key: episodes.snapshot() for episodes in self._limits}
        return {"limits": limits, "silence": self.silence and self.silence.snapshot()}
