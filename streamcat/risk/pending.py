"""Events that wait to learn their outcome.

They wait at the front, not with their entity, so an outcome finds them after an eviction, and a
horizon passes for an entity that is never heard from again.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from streamcat.channels.layout import Array
from streamcat.risk.step import FACTS, NOW, OUTCOME, OUTCOME_ONLY, OUTCOME_TIME

_MAX_BYTES = 16 * 2**20
_FEWEST_ROWS = 4096  # that fit, however wide they are
_EARLIER_ROWS, _EARLIER_WEIGHT = 3, 0.3  # that a verdict labels, beside the entity's last
_CLOCK_EVENTS = 31  # whose median time is the stream's, so that no stray time moves it


class Rows(NamedTuple):
    """Events in stream order."""

    key: Array
    position: Array
    closed: Array  # the position at which its episode was closed, or 0
    label: Array  # 1 or 0; NaN while that is open
    weight: Array
    facts: Array
    features: Array

    @classmethod
    def new(cls, key: Array, position: Array, facts: Array, features: Array) -> Self:
        """Events that have just come."""
        size = len(key)
        blank = (np.zeros(size, np.int64), np.full(size, np.nan), np.ones(size))
        return cls(key, position, *blank, facts, features)

    @classmethod
    def none(cls, width: int) -> Self:
        """No events."""
        whole = np.zeros(0, np.uint64), np.zeros(0, np.int64)
        return cls.new(*whole, np.zeros((0, FACTS)), np.zeros((0, width), np.float32))

    @classmethod
    def concat(cls, parts: list[Self]) -> Self:
        """One after another."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Rows":
        """Some of them."""
        return Rows._make([column[rows] for column in self])

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.key)


def draws(values: Array, salt: int) -> Array:
    """A number from 0 to 1 for each whole number, as random as it is repeatable."""
    bits = (values.astype(np.uint64) + np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    return (bits >> np.uint64(11)) / 2.0**53


class Pending:
    """When more wait than fit, a random `share` of the events, or of the entities, is kept."""

    def __init__(self, width: int, horizon: float | None) -> None:
        self._horizon = horizon
        self._room = max(_MAX_BYTES // (4 * width + 8 * FACTS + 40), _FEWEST_ROWS)
        self.waiting = Rows.none(width)
        self.fresh: list[Rows] = []  # since `settle`
        self.share = 1.0
        self.arrived = 0  # events since `settle`, kept or not
        self.longest = 0.0  # wait of late, in events
        self.times = np.zeros(0)

    def add(self, key: Array, position: int, facts: Array, features: Array) -> None:
        """Take consecutive events, the first of which is at this position."""
        rows = Rows.new(key, position + np.arange(len(key)), facts, features)
        self.arrived += len(key)
        times = facts[:, NOW][~np.isnan(facts[:, NOW])]
        self.times = np.concatenate([self.times, times[-_CLOCK_EVENTS:]])[-_CLOCK_EVENTS:]
        if self.share < 1.0:
            rows = rows.take(self._sampled(rows) | self._brings_outcome(rows))
        self.fresh.append(rows)

    @property
    def is_due(self) -> bool:
        """Whether enough have come to be worth going through all that wait."""
        return self.arrived > max(self.waiting.size / 2, 15)

    def settle(self, position: int) -> tuple[Rows, int]:
        """The events whose outcome has become known, and how many outcomes of yes came."""
        old, rows = self.waiting.size, Rows.concat([self.waiting, *self.fresh])
        brings = old + self._brings_outcome(rows.take(slice(old, None))).nonzero()[0]
        wanted = self._sampled(rows) if self.share < 1.0 else np.ones(rows.size, np.bool_)
        if self._horizon:
            known, yes = self._by_horizon(rows, brings, wanted, self._horizon)
        else:
            known, yes = self._by_verdict(rows, brings, wanted)
        released = rows.take((known & wanted).nonzero()[0])
        if released.size:
            self.longest = max(0.98 * self.longest, position - float(released.position[0]))
        self.waiting = self._fitted(rows.take((~known & wanted).nonzero()[0]), position, rows.size)
        self.fresh, self.arrived = [], 0
        return released, yes

    def close(self, key: int, position: int) -> None:
        """End an entity's episode. Its events now wait only for an outcome that comes alone."""
        for rows in (self.waiting, *self.fresh):
            rows.closed[(rows.key == np.uint64(key)) & (rows.closed == 0)] = position

    def forget(self, key: int) -> None:
        """Drop an entity's events."""
        self.waiting, *self.fresh = (
            rows.take(rows.key != np.uint64(key)) for rows in (self.waiting, *self.fresh)
        )

    def snapshot(self) -> dict[str, Any]:
        """Everything that `restore` needs. The keys are part of the stored format."""
        return {
            "waiting": self.waiting,
            "fresh": self.fresh,
            "share": self.share,
            "arrived": self.arrived,
            "longest": self.longest,
            "times": self.times,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        """Go on from a `snapshot`."""
        self.waiting, self.fresh = Rows(*stored["waiting"]), [Rows(*r) for r in stored["fresh"]]
        self.share, self.arrived = stored["share"], stored["arrived"]
        self.longest, self.times = stored["longest"], stored["times"]

    def _brings_outcome(self, rows: Rows) -> Array:
        return rows.facts[:, OUTCOME] >= (1.0 if self._horizon else 0.0)

    def _sampled(self, rows: Rows) -> Array:
        return draws(rows.position if self._horizon else rows.key, 1) < self.share

    def _by_horizon(
        self, rows: Rows, brings: Array, wanted: Array, horizon: float
    ) -> tuple[Array, int]:
        """An event is a yes if an outcome follows within the horizon, and known once that passes.

        A yes is known sooner, but learning it sooner would overstate the risk.
        """
        now, times = rows.facts[:, NOW], rows.facts[:, OUTCOME_TIME]
        wanted &= ~np.isnan(now)
        brings, credited = brings[~np.isnan(now[brings])], set[int]()
        for episode in np.unique(rows.closed).tolist():
            own = (rows.closed == episode).nonzero()[0]
            usable = brings[
                (rows.closed[brings] == episode) | (rows.facts[brings, OUTCOME_ONLY] > 0)
            ]
            found = _following(rows.key[own], now[own], rows.key[usable], times[usable], "right")
            own, outcome = own[found >= 0], usable[found[found >= 0]]
            hit = times[outcome] - now[own] <= horizon
            rows.label[own[hit]] = 1.0
            credited.update(outcome[hit].tolist())
        clock = np.sort(self.times)[len(self.times) // 2] if len(self.times) else -np.inf
        known = now + horizon < clock
        known[max(rows.size - _CLOCK_EVENTS, 0) :] = False  # the clock may be another entity's
        rows.label[known & np.isnan(rows.label)] = 0.0
        return known, len(credited)

    def _by_verdict(self, rows: Rows, brings: Array, wanted: Array) -> tuple[Array, int]:
        """A verdict labels the entity's events since its last one: the latest, and a few more."""
        wanted &= (rows.facts[:, OUTCOME_ONLY] == 0) | np.isnan(rows.facts[:, OUTCOME])
        verdict = np.full(rows.size, -1)
        found = _following(rows.key, rows.position, rows.key[brings], rows.position[brings], "left")
        verdict[found >= 0] = brings[found[found >= 0]]
        for key in np.intersect1d(rows.key[rows.closed > 0], rows.key[brings]):
            own = (rows.key == key).nonzero()[0]
            verdict[own] = _across_episodes(
                rows, own[wanted[own]], brings[rows.key[brings] == key]
            )[own]
        known = verdict >= 0
        rows.label[known] = rows.facts[verdict[known], OUTCOME]

        own = wanted.nonzero()[0]
        courses = rows.key[own] + (verdict[own] * 2**32 + rows.closed[own]).astype(np.uint64)
        order = np.argsort(courses, kind="stable")
        own, courses = own[order], courses[order]
        starts = np.r_[True, courses[1:] != courses[:-1]][: len(own)]
        is_last = np.r_[starts[1:], True][: len(own)]
        luck = np.where(is_last, 0.0, 0.25 + 0.5 * draws(rows.position[own], 2))
        ranked = own[np.argsort(starts.cumsum() + luck, kind="stable")]
        wanted[ranked] = (
            np.arange(len(own)) - starts.nonzero()[0][starts.cumsum() - 1] <= _EARLIER_ROWS
        )
        rows.weight[own] = np.where(is_last, 1.0, _EARLIER_WEIGHT)
        return known, int((rows.label[own[is_last]] == 1.0).sum())

    def _fitted(self, rows: Rows, position: int, held: int) -> Rows:
        """Make room: give up on those that have waited far too long, then keep a smaller share."""
        if held < self._room / 2:
            self.share = min(1.1 * self.share, 1.0)
        if rows.size > self._room * 0.7 and self.longest:
            rows = rows.take(position - rows.position <= 2.0 * self.longest)
        if rows.size > self._room * 0.7 or (self._horizon and held > self._room):
            self.share *= min(0.7 * self._room / (held if self._horizon else rows.size), 0.8)
            rows = rows.take(self._sampled(rows))
        return rows


def _following(
    keys: Array, places: Array, their_keys: Array, their_places: Array, side: Any
) -> Array:
    """For each key and place, which of theirs is the first of that key from there on, or -1."""
    found = np.full(len(keys), -1)
    if len(their_keys):
        distinct = np.unique(their_keys)
        ranks = np.searchsorted(distinct, keys) % len(distinct)
        own = (distinct[ranks] == keys).nonzero()[0]
        theirs = (
            np.searchsorted(distinct, their_keys) + 1j * their_places
        )  # sorts by key, then place
        order = np.argsort(theirs, kind="stable")
        first = np.searchsorted(theirs[order], ranks[own] + 1j * places[own], side)
        inside = first < len(order)
        own, first = own[inside], order[first[inside]]
        found[own] = np.where(their_keys[first] == keys[own], first, -1)
    return found


def _across_episodes(rows: Rows, own: Array, verdicts: Array) -> Array:
    """One entity's verdicts. One that comes alone goes to the oldest episode that lacks its own."""
    found = np.full(rows.size, -1)
    for verdict in verdicts.tolist():
        waiting = own[(found[own] < 0) & (own <= verdict)]
        if len(waiting):
            episode = rows.closed[waiting[0] if rows.facts[verdict, OUTCOME_ONLY] else verdict]
            found[waiting[rows.closed[waiting] == episode]] = verdict
    return found
