"""Events that wait for their entity's verdict.

A verdict labels the entity's events since its last one. Only the latest of them and a few earlier
ones are kept, so every verdict weighs about the same, however many events came before it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.risk.facts import FACT
from streamcat.risk.waiting.judged import (
    FIRST_SCORED,
    FIRST_TAUGHT,
    Judged,
    draws,
    following,
    joined,
)

_MAX_BYTES = 32 * 2**20
_FEWEST_ROWS = 4096  # that fit, however wide they are
_EARLIER_ROWS, _EARLIER_WEIGHT = 3, 0.3  # that a verdict labels, beside the entity's last


class Rows(NamedTuple):
    """Events in stream order."""

    facts: Array
    closed: Array  # the number of the event before which its episode was closed, or 0
    features: Array

    def take(self, rows: Array) -> "Rows":
        """Some of them."""
        return Rows._make([column[rows] for column in self])


class VerdictWaiting:
    """The events are in memory. When more wait than fit, a random `share` of the entities is kept.

    See `Waiting`.
    """

    def __init__(self, width: int, stored: dict[str, Any]) -> None:
        self._room = max(_MAX_BYTES // (4 * width + FACT.itemsize + 8), _FEWEST_ROWS)
        none = Rows(np.zeros(0, FACT), np.zeros(0, np.int64), np.zeros((0, width), np.float32))
        facts, closed, features = stored.get("rows", none)
        self._parts = [Rows(facts.view(FACT), closed, features)]
        self._settled: int = stored.get("settled", 0)  # how many were there at the last judging
        self._share: float = stored.get("share", 1.0)
        self._longest: float = stored.get("longest", 0.0)  # wait of late, in events
        self.answers, self.passed_over = stored.get("answers", 0), stored.get("passed_over", 0)

    def __len__(self) -> int:
        return sum(len(part.facts) for part in self._parts)

    def add(self, facts: Array, outputs: Arrays) -> None:
        is_verdict = facts["outcome"] >= 0.0
        self.answers += int(is_verdict.sum())
        kept = is_verdict | self._is_sampled(facts)
        self.passed_over += int((~kept).sum())
        self._parts.append(
            Rows(facts, np.zeros(len(facts), np.int64), outputs["features"]).take(kept)
        )

    def judge(self, now: float) -> Iterator[Judged]:
        rows = self._joined()
        facts, arrived = rows.facts, len(rows.facts) - self._settled
        if arrived <= self._settled / 2:  # too few to be worth going through all that wait
            return
        verdicts = self._settled + np.flatnonzero(facts["outcome"][self._settled :] >= 0.0)
        wanted = self._is_sampled(facts) & ~(facts["alone"] & (facts["outcome"] >= 0.0))
        verdict_of = _match(rows, verdicts, wanted)
        is_last = _thin_out(rows, verdict_of, wanted)
        known, latest = np.flatnonzero(wanted & (verdict_of >= 0)), int(facts["number"][-1])
        if len(known):
            self._longest = max(0.98 * self._longest, float(latest - facts["number"][known[0]]))
            yield _judged(rows.take(known), facts[verdict_of[known]], is_last[known])
        self._parts = [self._fitted(rows.take(wanted & (verdict_of < 0)), latest, len(facts))]
        self._settled = len(self)

    def close(self, key: int, number: int) -> None:
        """The episode's events now wait only for a verdict that comes alone."""
        for rows in self._parts:
            rows.closed[(rows.facts["key"] == np.uint64(key)) & (rows.closed == 0)] = number

    def forget(self, key: int) -> None:
        rows = self._joined()
        kept = rows.facts["key"] != np.uint64(key)
        self._parts, self._settled = [rows.take(kept)], int(kept[: self._settled].sum())

    def snapshot(self) -> dict[str, Any]:
        return {
            "rows": self._joined(),
            "settled": self._settled,
            "share": self._share,
            "longest": self._longest,
            "answers": self.answers,
            "passed_over": self.passed_over,
        }

    def _joined(self) -> Rows:
        if len(self._parts) > 1:
            facts, closed, features = zip(*self._parts, strict=True)
            self._parts = [
                Rows(joined(list(facts)), np.concatenate(closed), np.concatenate(features))
            ]
        return self._parts[0]

    def _is_sampled(self, facts: Array) -> Array:
        return draws(facts["key"], 1) < self._share

    def _fitted(self, rows: Rows, latest: int, held: int) -> Rows:
        """Make room: give up on those that have waited far too long, then keep a smaller share."""
        before, most = len(rows.facts), 0.7 * self._room
        if held < self._room / 2:
            self._share = min(1.1 * self._share, 1.0)
        if len(rows.facts) > most and self._longest:
            rows = rows.take(latest - rows.facts["number"] <= 2.0 * self._longest)
        if len(rows.facts) > most:
            self._share *= min(most / len(rows.facts), 0.8)
            rows = rows.take(self._is_sampled(rows.facts))
        self.passed_over += before - len(rows.facts)
        return rows


def _match(rows: Rows, verdicts: Array, wanted: Array) -> Array:
    """The row of each event's verdict, or -1."""
    keys, numbers = rows.facts["key"], rows.facts["number"]
    found = following(keys, numbers, keys[verdicts], numbers[verdicts], "left")
    verdict_of = np.append(verdicts, -1)[found]
    for key in np.intersect1d(keys[rows.closed > 0], keys[verdicts]):
        verdict_of[keys == key] = -1
        open_rows = np.flatnonzero((keys == key) & wanted)
        # A verdict that comes alone goes to the oldest episode that lacks its own.
        for verdict in verdicts[keys[verdicts] == key].tolist():
            waiting = open_rows[(verdict_of[open_rows] < 0) & (open_rows <= verdict)]
            if len(waiting):
                episode = rows.closed[waiting[0] if rows.facts["alone"][verdict] else verdict]
                verdict_of[waiting[rows.closed[waiting] == episode]] = verdict
    return verdict_of


def _thin_out(rows: Rows, verdict_of: Array, wanted: Array) -> Array:
    """Leave `wanted` only the last event before each verdict, and a random few earlier ones.

    Events that still wait are thinned out alike. Returns whether each event is such a last one.
    """
    chosen = np.flatnonzero(wanted)
    episode = (verdict_of[chosen] * 2**32 + rows.closed[chosen]).astype(np.uint64)
    course = rows.facts["key"][chosen] + episode
    order = np.argsort(course, kind="stable")
    chosen, course = chosen[order], course[order]
    starts = np.r_[True, course[1:] != course[:-1]][: len(chosen)]
    ends = np.r_[starts[1:], True][: len(chosen)]
    priority = np.where(ends, 0.0, 0.25 + 0.5 * draws(rows.facts["number"][chosen], 2))
    ranked = chosen[np.argsort(starts.cumsum() + priority, kind="stable")]
    rank_in_course = np.arange(len(chosen)) - np.flatnonzero(starts)[starts.cumsum() - 1]
    wanted[ranked] = rank_in_course <= _EARLIER_ROWS
    is_last = np.zeros(len(wanted), np.bool_)
    is_last[chosen] = ends
    return is_last


def _judged(rows: Rows, verdicts: Array, is_last: Array) -> Judged:
    """The last event stands for its course: it carries what the alerts before the verdict did."""
    facts, label = rows.facts, verdicts["outcome"].astype(np.float64)
    facts["weight"], facts["teaches"] = np.where(is_last, 1.0, _EARLIER_WEIGHT), True
    facts["scored"] = True
    facts["alerts"] = np.where(is_last, facts["standing"], 0)
    bits = facts["alerts"] | FIRST_SCORED * ~np.isnan(facts["p"]) | FIRST_TAUGHT
    firsts = np.where(is_last & (label == 1.0), bits, 0)
    lead = verdicts["outcome_time"] - facts["first_alert"]
    return Judged(facts, label, firsts, lead, rows.features.__getitem__)
