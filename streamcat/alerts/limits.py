"""A channel's limits, and the alerts `limit`, `unreadable` and `correction` that come of them."""

import copy
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from streamcat.alerts.corrections import AlertedReadings
from streamcat.alerts.episodes import Episode, Unresolved
from streamcat.alerts.thresholds import Reading, Threshold, written
from streamcat.channels.layout import Array
from streamcat.config.alerts import SEVERITIES, Limit
from streamcat.config.channel import Channel
from streamcat.results.alerts import Alert, usual_severity
from streamcat.values.batch import Text
from streamcat.values.marks import CORRECTED, UNUSABLE, WITHDRAWN

MAX_ENTITIES = 100_000  # in episodes on one channel. Past it the oldest ends, and may alert again

_ENTITY_BYTES = 700  # of memory for an entity in an episode, with a checkpoint's copy
_UNUSABLE_GRAVITY = SEVERITIES.index(usual_severity("unreadable"))

# An entity's episode for each threshold, and last the episode of its unreadable values.
Episodes = list[Episode | None]


class ChannelLimits:
    """All the limits on one channel, and each entity's episodes under them.

    A limit alerts when an episode starts, or once it has lasted the limit's `for`, and again when
    the value gets clearly worse. Of the limits that one reading breaks, only the gravest alerts.
    No warm-up, cool-down or budget holds any of this back.
    """

    def __init__(self, channel: Channel, limits: list[Limit], stored: dict[str, Any]) -> None:
        """`stored` is a snapshot of all the guards, into which `store` has written."""
        self.name, self.thresholds = channel.name, Threshold.all_of(limits, channel)
        self.entities: dict[str, Episodes] = {}
        self.ever_broken: set[str] = set()  # the keys of those limits
        kept = stored.get("channels", {}).get(self.name, {})
        tables = [stored.get("limits", {}).get(t.limit.key, {}) for t in self.thresholds]
        for entity in kept.get("order", ()):
            self.entities[entity] = self._no_episodes()
        for place, table in enumerate([*tables, kept]):
            for entity, plain in table.get("entities", {}).items():
                episodes = self.entities.setdefault(entity, self._no_episodes())
                episodes[place] = Episode.from_plain(plain)
            if table.get("ever_broken"):
                self.ever_broken.add(self.thresholds[place].limit.key)
        self.entities = {name: found for name, found in self.entities.items() if any(found)}
        self._alerted = AlertedReadings(self.name, kept.get("alerted", []))
        self.overflowed: int = kept.get("overflowed", 0)  # episodes that were ended to make room
        self.untimed: int = kept.get("untimed", 0)  # alerts that could not wait, for want of times
        self.waiting = {name for name, found in self.entities.items() if self._waits(found)}
        self.is_ticked = False  # whether a service's ticks can time the events that have no time

    @property
    def bytes(self) -> int:
        """About how much memory it takes."""
        return (len(self.entities) + len(self._alerted)) * _ENTITY_BYTES

    def may_break(self, value: Any) -> bool:
        """Whether a value without a mark breaks any limit."""
        if value is None or isinstance(value, str):
            return any(value == t.limit.label for t in self.thresholds)
        for threshold in self.thresholds:  # noqa: SIM110, since `any` is slower for every event
            if threshold.low <= value <= threshold.high:
                return True
        return False

    def rows_to_take(self, entity: Text, column: Any, marks: Array | None) -> Array:
        """The rows of a batch whose entity is in an episode, or may come to be in one."""
        if isinstance(column, Text):
            notable = np.array([*map(self.may_break, column.values), False])[column.codes]
        else:
            notable = np.any([(column >= t.low) & (column <= t.high) for t in self.thresholds], 0)
        involved = np.fromiter(map(self.entities.__contains__, entity.values), bool)
        involved[entity.codes[notable if marks is None else notable | (marks != 0)]] = True
        return involved[entity.codes].nonzero()[0]

    def take(self, entity: str, reading: Reading, remember: bool) -> list[Alert]:
        """The alerts of one event. A missing value neither starts an episode nor ends one."""
        episodes = self.entities.get(entity) or self._no_episodes()
        if not remember:
            episodes = copy.deepcopy(episodes)
        alerts = []
        if reading.mark & (CORRECTED | WITHDRAWN):
            alerts += self._amend(entity, episodes, reading, remember)
        unsure = None if reading.value is None else self._judge(episodes, reading, remember)
        raised = self._limit_alerts(episodes, reading, remember)
        raised += self._unreadable_alerts(episodes, reading, unsure)
        if remember:
            self._keep(entity, episodes)
            if raised and (reading.value is not None or reading.mark & UNUSABLE):
                self._alerted.add(entity, reading)
        return alerts + raised

    def tick(self, elapsed: float) -> list[Alert]:
        """Let seconds pass for the limits that are waiting, and return those that have lasted."""
        alerts = []
        for entity in sorted(self.waiting):
            episodes = self.entities[entity]
            for alert in self._limit_alerts(episodes, None, remember=True):
                newest = max(filter(None, episodes[:-1]), key=lambda episode: episode.n).reading
                alerts.append(alert._replace(entity=entity, n=newest.n, time=_or_none(newest.time)))
                self._alerted.add(entity, newest)
            # An episode may have begun just before this tick, so it counts only from the next.
            for episode in filter(None, episodes):
                episode.ticked += elapsed
            self._keep(entity, episodes)
        return alerts

    def rearm(self) -> None:
        """Have each open episode alert again at its next reading. It stays open meanwhile."""
        for episodes in self.entities.values():
            for episode in filter(None, episodes):
                episode.alerted_on_time = False

    def drop(self, entity: str) -> None:
        """Keep nothing of an entity."""
        self.entities.pop(entity, None)
        self._alerted.drop(entity)
        self.waiting.discard(entity)

    def unresolved(self, entity: str) -> Iterator[Unresolved]:
        """The entity's gravest broken limit, and its unreadable values. Any thread may ask."""
        *episodes, unreadable = self.entities.get(entity) or self._no_episodes()
        for threshold, episode in zip(self.thresholds, episodes, strict=True):
            if episode and episode.is_open and episode.has_alerted:
                reason = threshold.reason(episode.value, episode.mark)
                about = (self.name, threshold.limit.severity, reason)
                yield Unresolved(entity, "limit", *about, episode.n, _or_none(episode.newest))
                break
        if unreadable and unreadable.is_open:
            gravity, reason = unreadable.alerted_value
            about = (self.name, SEVERITIES[gravity], reason)
            yield Unresolved(
                entity, "unreadable", *about, unreadable.n, _or_none(unreadable.newest)
            )

    def troubled(self, most: int) -> set[str]:
        """For each threshold, the entities that came to break it last. Any thread may ask."""
        entries, found = list(self.entities.items()), set[str]()
        for place in range(len(self.thresholds) + 1):
            latest = ((name, episodes[place]) for name, episodes in reversed(entries))
            found.update(islice((n for n, e in latest if e and e.is_open and e.has_alerted), most))
        return found

    def store(self, snapshot: dict[str, Any]) -> None:
        """Write into a snapshot of all the guards."""

        def table(place: int) -> dict[str, Any]:
            found = ((name, episodes[place]) for name, episodes in self.entities.items())
            return {"entities": {name: episode.to_plain() for name, episode in found if episode}}

        for place, threshold in enumerate(self.thresholds):
            key = threshold.limit.key
            snapshot["limits"][key] = table(place) | {"ever_broken": key in self.ever_broken}
        snapshot["channels"][self.name] = table(-1) | {
            "order": list(self.entities),
            "alerted": self._alerted.snapshot(),
            "overflowed": self.overflowed,
            "untimed": self.untimed,
        }

    def _no_episodes(self) -> Episodes:
        return [None] * (len(self.thresholds) + 1)

    def _waits(self, episodes: Episodes) -> bool:
        return any(e and e.is_open and not e.has_alerted for e in episodes[:-1])

    def _keep(self, entity: str, episodes: Episodes) -> None:
        (self.waiting.add if self._waits(episodes) else self.waiting.discard)(entity)
        if not any(episodes):
            self.entities.pop(entity, None)
            return
        self.entities[entity] = episodes
        if len(self.entities) > MAX_ENTITIES:
            self.overflowed += 1
            self.drop(next(iter(self.entities)))

    def _judge(self, episodes: Episodes, reading: Reading, remember: bool) -> Threshold | None:
        """Start, extend or end each episode. Returns the gravest limit that cannot be judged."""
        unsure = None
        for place, threshold in enumerate(self.thresholds):
            is_broken = threshold.is_broken_by(reading.value, reading.mark)
            if is_broken is None:
                unsure = unsure or threshold
                continue
            episodes[place] = _after(episodes[place], reading, is_broken)
            if is_broken and remember:
                self.ever_broken.add(threshold.limit.key)
        return unsure

    def _limit_alerts(
        self, episodes: Episodes, reading: Reading | None, remember: bool
    ) -> list[Alert]:
        """The alert, if one is due, of the gravest limit that is broken and has waited enough.

        Without a `reading`, it is a tick that asks.
        """
        alerts: list[Alert] = []
        is_covered = False  # by a graver limit, which speaks for the lesser ones
        for threshold, episode in zip(self.thresholds, episodes, strict=False):
            if not (episode and episode.is_open):
                continue
            if not (episode.has_alerted or self._has_waited(threshold, episode, reading, remember)):
                continue
            breaks = reading is not None and threshold.is_broken_by(reading.value, reading.mark)
            reason = episode.alert(threshold, reading if breaks else None)
            if reason and not is_covered:
                row, severity = reading.row if reading else -1, threshold.limit.severity
                alerts.append(Alert(row, "limit", self.name, reason, severity))
            is_covered = is_covered or bool(reason) or breaks is not False or reading is None
        return alerts

    def _has_waited(
        self, threshold: Threshold, episode: Episode, reading: Reading | None, remember: bool
    ) -> bool:
        """Whether the episode has lasted the limit's `for`. One that cannot be timed has."""
        if not (seconds := threshold.limit.for_):
            return True
        if episode.since == episode.since:
            time = reading.time if reading else episode.newest + episode.ticked
            return episode.has_lasted(seconds, time)
        self.untimed += remember and not self.is_ticked
        return not self.is_ticked or episode.ticked >= seconds

    def _unreadable_alerts(
        self, episodes: Episodes, reading: Reading, unsure: Threshold | None
    ) -> list[Alert]:
        """The alert of a value that cannot be judged: once an episode, unless it gets graver."""
        if unsure:
            shown = written(reading.value, reading.mark, 15)
            gravity = unsure.gravity
            reason = f"{self.name} is {shown}, which may be {unsure.words}."
        elif reading.mark & UNUSABLE:
            gravity = _UNUSABLE_GRAVITY
            reason = f"{self.name} has a value that cannot be used, so its limit is not checked."
        else:
            if reading.value is not None:
                episodes[-1] = _after(episodes[-1], reading, belongs=False)
            return []
        episode = episodes[-1] = _after(episodes[-1], reading, belongs=True)
        assert episode
        if not episode.is_news(reading) and gravity <= episode.alerted_value[0]:
            return []
        episode.has_alerted, episode.alerted_on_time = True, not reading.is_late
        episode.alerted_value = [gravity, reason]
        return [Alert(reading.row, "unreadable", self.name, reason, SEVERITIES[gravity])]

    def _amend(
        self, entity: str, episodes: Episodes, reading: Reading, remember: bool
    ) -> list[Alert]:
        """Take back the earlier reading of this time. Returns a `correction` if it had alerted.

        An episode that goes on without that reading then alerts again, so that nobody takes the
        correction for the end of it.
        """
        if self._alerted.is_repeat(entity, reading):
            return []
        correction = self._alerted.correct(entity, reading, remember)
        for place, episode in enumerate(episodes):
            if episode and not episode.withdraw(reading.time):
                episodes[place] = None
            elif episode and correction and place < len(self.thresholds):
                episode.has_alerted = False
        return [correction] if correction else []


def _after(episode: Episode | None, reading: Reading, belongs: bool) -> Episode | None:
    """An episode after a reading that either belongs in it or speaks against it."""
    if episode and not episode.is_open:
        episode = None
    if belongs:
        episode = episode or Episode()
        episode.add(reading)
    elif episode:
        episode.keep(reading)
    return episode


def _or_none(time: float) -> float | None:
    return None if math.isnan(time) else time
