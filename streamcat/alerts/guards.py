"""The guards: the alerts that need no model, which are limits and silence.

They run in the engine's front, in the order of the events, after the models have scored them.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from streamcat.alerts.episodes import Unresolved
from streamcat.alerts.limits import ChannelLimits
from streamcat.alerts.notices import about_limits, unmet
from streamcat.alerts.silence import ANY_CHANNEL, Silence
from streamcat.alerts.thresholds import Reading
from streamcat.channels.layout import Array
from streamcat.config.alerts import AlertSettings
from streamcat.config.channel import AMOUNT, EVENT_ID, OUTCOME, PARTY, Channel
from streamcat.config.words import Words
from streamcat.results.alerts import Alert
from streamcat.results.events import WILD_TIME, Results
from streamcat.values.batch import Batch, Text


class Guards:
    """Every limit and silence rule of the settings, with what each remembers of the entities.

    The guards are *live* once a service has started on them. History that is replayed into a live
    state works on a copy. Nobody sees its alerts, so when a service starts again the copy is
    dropped, and the guards go on as the last service left them.
    """

    live: bool
    _served: "Guards | None"  # as the last service left them, while history is being replayed

    def __init__(
        self,
        alerts: AlertSettings,
        inputs: Sequence[Channel],
        stored: dict[str, Any] | None = None,
        words: Words | None = None,
    ) -> None:
        """`stored` is a `snapshot`, of which each rule that is still set takes its part."""
        self._alerts, self._inputs, self._words = alerts, inputs, words or Words()
        self._places = {channel.name: place for place, channel in enumerate(inputs)}
        self._outcomes = [channel.name for channel in inputs if channel.kind == OUTCOME]
        # A payment may have no channel at all. Unless it is a lone verdict, it is a sign of life.
        self._ids = [channel.name for channel in inputs if channel.kind == EVENT_ID]
        self._facts = [channel.name for channel in inputs if channel.kind in (PARTY, AMOUNT)]
        self._restore(stored or {})
        self.raised_by_ticks = Counter[str]()  # by kind, for the metrics, which empty it
        self.any = bool(self._limits or self.silence)

    @property
    def bytes(self) -> int:
        """About how much memory they take."""
        parts = (*self._limits, self.silence, self._served)
        return sum(part.bytes for part in parts if part)

    @property
    def needs_ticks(self) -> bool:
        """Whether the passing of time alone could raise an alert."""
        is_watching = self.silence is not None and self.silence.is_watching
        return is_watching or any(limits.waiting for limits in self._limits)

    def expect(self, replayed: bool, partitioned: bool) -> None:
        """Say whether the next events are history, and whether a partitioned feed brings them."""
        if replayed and self.live:
            self._served = Guards(self._alerts, self._inputs, self.snapshot())
            self._set_live(False)
        if self.silence:
            self.silence.partitioned = partitioned

    def check(self, batch: Batch, results: Results, remember: bool) -> Results:
        """Add their alerts to a batch's results. Without `remember`, time stands still."""
        if not self.any:
            return results
        raised: list[Alert] = []
        times = np.where(results.flags & WILD_TIME, math.nan, results.time)
        for limits in self._limits:
            column, marks = batch.channels[limits.name], batch.marks.get(limits.name)
            if not len(rows := limits.rows_to_take(results.entity, column, marks)):
                continue
            values = [None if value != value else value for value in column[rows].tolist()]
            facts = (rows, results.n[rows], times[rows], results.flags[rows] != 0)
            marked = batch.marks_of(limits.name)[rows].tolist()
            readings = map(Reading, *(fact.tolist() for fact in facts), values, marked)
            for entity, reading in zip(results.entity[rows].tolist(), readings, strict=True):
                raised += limits.take(entity or "", reading, remember)
        if self.silence and remember:
            columns = (results.entity, results.n, times, self._rules_met(batch, results))
            lists = [column.tolist() for column in columns]
            for alerts in filter(None, map(self.silence.take, range(len(results)), *lists)):
                raised += alerts
        if raised:
            results.alerts[:] = sorted(results.alerts + raised, key=itemgetter(0))
        return results

    def check_one(self, values: Sequence[Any], result: dict[str, Any], remember: bool) -> None:
        """Add their alerts to one event's result. An event with a mark goes as a batch."""
        entity, entries, flags = result["entity"], result["channels"], result.get("flags", ())
        time = math.nan if result["time"] is None or "wild_time" in flags else result["time"]
        raised: list[Alert] = []
        for limits in self._limits:
            value = values[self._places[limits.name]]
            if entity in limits.entities or limits.may_break(value):
                value = None if value != value else value
                raised += limits.take(
                    entity, Reading(0, result["n"], time, bool(flags), value, 0), remember
                )
        if self.silence and remember:
            met = self._rules_met_by_one(values, entries)
            raised += self.silence.take(0, entity, result["n"], time, met)
        if raised:
            result["alerts"] += [alert.to_dict() for alert in raised]

    def tick(self, elapsed: float | None) -> list[Alert]:
        """Let seconds pass on a service's clock, and return the alerts. None is its start."""
        if elapsed is None:
            self.resume()
            return []
        alerts = [alert for limits in self._limits for alert in limits.tick(elapsed)]
        alerts += self.silence.tick(elapsed) if self.silence else []
        self.raised_by_ticks.update(alert.kind for alert in alerts)
        return alerts

    def resume(self) -> None:
        """A service starts."""
        if not self.live:
            ever_broken = [limits.ever_broken for limits in self._limits]
            self._restore(self._served.snapshot() if self._served else {})
            for limits, keys in zip(self._limits, ever_broken, strict=True):
                limits.ever_broken = keys
            self.rearm()  # since the history may have ended an episode
        self._set_live(True)
        if self.silence:
            self.silence.resume()

    def rearm(self) -> None:
        """Have each open episode alert again, since it may have ended without our knowing."""
        for limits in self._limits:
            limits.rearm()

    def drop(self, entity: str) -> None:
        """Keep nothing of an entity that was closed or forgotten."""
        for part in (*self._limits, self.silence, self._served):
            if part:
                part.drop(entity)

    def unresolved(self, entity: str) -> list[Unresolved]:
        """An entity's broken limits, unreadable values and silences. Any thread may ask."""
        parts = filter(None, (*self._limits, self.silence))
        return [found for part in parts for found in part.unresolved(entity)]

    def troubled(self, most: int) -> set[str]:
        """For each rule, the latest so many entities with it unresolved. Any thread may ask."""
        parts = filter(None, (*self._limits, self.silence))
        return set[str]().union(*(part.troubled(most) for part in parts))

    def notices(self, listed: Mapping[str, Sequence[str]]) -> list[str]:
        """A sentence for each rule that may miss what it is for, given each channel's labels."""
        found = [unmet("watch", watch.channel, watch.label, listed) for watch in self._alerts.watch]
        for limits in self._limits:
            found += about_limits(limits, self._inputs[self._places[limits.name]], listed)
        found.append(self.silence.notice() if self.silence else None)
        return list(filter(None, found))

    def snapshot(self) -> dict[str, Any]:
        """What the constructor takes."""
        snapshot: dict[str, Any] = {
            "limits": {},
            "channels": {},
            "silence": self.silence and self.silence.snapshot(),
            "live": self.live,
            "served": self._served and self._served.snapshot(),
        }
        for limits in self._limits:
            limits.store(snapshot)
        return snapshot

    def _restore(self, stored: dict[str, Any]) -> None:
        alerts, inputs = self._alerts, self._inputs
        by_channel = [(c, [x for x in alerts.limit if x.channel == c.name]) for c in inputs]
        self._limits = [ChannelLimits(c, limits, stored) for c, limits in by_channel if limits]
        rules = {ANY_CHANNEL: alerts.silence} if alerts.silence else {}
        rules |= alerts.channel_silence or {}
        self.silence = Silence(rules, stored.get("silence"), self._words) if rules else None
        served = stored.get("served")
        self._served = Guards(alerts, inputs, served) if served else None
        self._set_live(stored.get("live", False))

    def _set_live(self, is_live: bool) -> None:
        self.live = is_live
        for limits in self._limits:
            limits.is_ticked = is_live

    def _rules_met(self, batch: Batch, results: Results) -> Array:
        """Each event's `met` for `Silence.take`."""
        assert self.silence

        def has(names: list[str]) -> Array:
            found = np.zeros(len(results), bool)
            for column in map(batch.channels.__getitem__, names):
                found |= column.codes >= 0 if isinstance(column, Text) else column == column
            return found

        usable = {name: channel.p >= 0.0 for name, channel in results.channels.items()}
        has_outcome = has(self._outcomes)
        others = has(self._facts) | (has(self._ids) & ~has_outcome)
        usable[ANY_CHANNEL] = np.any([others, *usable.values()], axis=0)
        kind = np.int64 if len(self.silence.rules) < 63 else object
        met = np.zeros(len(results), kind)
        for bit, rule in enumerate(self.silence.rules):
            met |= usable[rule].astype(kind) << bit
        met[has_outcome & ~usable[ANY_CHANNEL]] = -1
        return met

    def _rules_met_by_one(self, values: Sequence[Any], entries: Mapping[str, Any]) -> int:
        """`_rules_met` for one event, whose result has these channels' entries."""
        assert self.silence

        def has(names: list[str]) -> bool:
            return any(_is_given(values[self._places[name]]) for name in names)

        is_usable = bool(entries) or has(self._facts)
        if not is_usable and has(self._outcomes):
            return -1
        is_usable, met = is_usable or has(self._ids), 0
        for bit, rule in enumerate(self.silence.rules):
            met |= (rule in entries if rule else is_usable) << bit
        return met


def _is_given(value: Any) -> bool:
    return value is not None and value == value
