"""Events that wait to see whether an outcome follows them within a horizon.

An event is judged once the horizon has passed, and after it the time by which an outcome may be
reported late. A yes is known sooner, but learning it sooner would overstate the risk.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.risk.clock import LATEST_EVENTS
from streamcat.risk.facts import FACT
from streamcat.risk.shelf import Shelf
from streamcat.risk.waiting.judged import (
    CHUNK,
    Judged,
    RipeFront,
    bits_of,
    following,
    joined,
    keep_firsts,
    selected,
)

# These two layouts are part of the stored format. `seen` has the bits of `Judged.firsts` so far.
OUTCOME = np.dtype(
    [("key", "u8"), ("number", "i8"), ("time", "f8"), ("alone", "i8"), ("seen", "i8")]
)
CLOSURE = np.dtype([("key", "u8"), ("number", "i8")])

_MOST_DEFERRALS = 3  # after which an event whose entity's clock runs ahead is judged anyway


class HorizonWaiting:
    """A queue of events' facts, and beside it the features of those that teach. See `Waiting`."""

    def __init__(
        self, shelf: Shelf, horizon: float, patience: float, stored: dict[str, Any]
    ) -> None:
        self._horizon, self._patience = horizon, patience
        self._facts, self._features = shelf.plain("waiting", FACT), shelf.features("features")
        self._front = RipeFront(self._facts, stored.get("searched_at", 0))
        self._outcomes = stored.get("outcomes", np.zeros(0, OUTCOME)).view(OUTCOME)
        self._closures = stored.get("closures", np.zeros(0, CLOSURE)).view(CLOSURE)
        # For each group of events that was sent to the back: its end there, and its least number.
        self._deferred: list[list[int]] = stored.get("deferred", [])
        self.answers, self.passed_over = stored.get("answers", 0), stored.get("passed_over", 0)
        if "loose" in stored:  # from the second release
            self._facts.append(stored["loose"][0])
            self._features.append(stored["loose"][1])

    def __len__(self) -> int:
        return len(self._facts)

    def add(self, facts: Array, outputs: Arrays) -> None:
        is_timed = ~np.isnan(facts["time"])
        is_yes = is_timed & (facts["outcome"] == 1.0)
        if is_yes.any():
            self._outcomes = joined([self._outcomes, outcomes_among(facts[is_yes])])
            self.answers += int(is_yes.sum())
        facts["teaches"] &= is_timed & (facts["weight"] > 0.0)
        kept = is_timed & (facts["counted"] | facts["teaches"] | (facts["alerts"] > 0))
        features, teaches = outputs["features"], facts["teaches"]
        self._facts.append(selected(facts, kept))
        self._features.append(selected(features, teaches))

    def judge(self, now: float) -> Iterator[Judged]:
        before = now - self._horizon - self._patience
        # The clock has not heard yet of the entity that brought the very latest events.
        end = self._front.end(before, self._facts.end - LATEST_EVENTS)
        if end == self._facts.first:
            return
        while self._facts.first < end:
            stop = min(self._facts.first + CHUNK, end)
            facts = self._facts.read(self._facts.first, stop)
            rows = self._features.ledger.first + facts["teaches"].cumsum() - 1
            is_forgotten = facts["key"] == 0
            is_early = (facts["time"] >= before) & (facts["deferrals"] < _MOST_DEFERRALS)
            is_ripe = ~(is_early | is_forgotten)
            yield self._labelled(selected(facts, is_ripe), rows[is_ripe])
            if (is_early := is_early & ~is_forgotten).any():
                self._defer(facts[is_early], rows[is_early])
            self._facts.drop_before(stop)
            self._features.ledger.drop_before(int(rows[-1]) + 1)
        self._drop_what_no_event_needs()

    def close(self, key: int, number: int) -> None:
        """The episode's events now wait only for an outcome that comes alone."""
        self._closures = joined([self._closures, np.array([(key, number)], CLOSURE)])

    def forget(self, key: int) -> None:
        row = self._features.ledger.first
        for start, facts in self._facts.chunks():
            rows, theirs = row + facts["teaches"].cumsum() - 1, facts["key"] == np.uint64(key)
            if theirs.any():
                self._features.ledger.erase(rows[theirs & facts["teaches"]])
                blanks = np.zeros(int(theirs.sum()), FACT)
                blanks["number"], blanks["teaches"] = (
                    facts["number"][theirs],
                    facts["teaches"][theirs],
                )
                facts[theirs] = blanks
                self._facts.write(start, facts)
            row = int(rows[-1]) + 1
        self._outcomes = self._outcomes[self._outcomes["key"] != np.uint64(key)]
        self._closures = self._closures[self._closures["key"] != np.uint64(key)]

    def snapshot(self) -> dict[str, Any]:
        return {
            "outcomes": self._outcomes,
            "closures": self._closures,
            "deferred": self._deferred,
            "searched_at": self._front.searched_at,
            "answers": self.answers,
        }

    def _labelled(self, facts: Array, rows: Array) -> Judged:
        """Find each event's next outcome: in its own episode, or in any if that came alone."""
        outcomes, times = self._outcomes, facts["time"]
        outcome_times = np.append(outcomes["time"], np.inf)  # so that -1 reads as never
        found = following(
            self._episodes(facts), times, self._episodes(outcomes), outcomes["time"], "right"
        )
        if len(self._closures):
            alone = np.append(np.flatnonzero(outcomes["alone"]), -1)
            theirs = outcomes[alone[:-1]]
            other = alone[following(facts["key"], times, theirs["key"], theirs["time"], "right")]
            found = np.where(outcome_times[other] < outcome_times[found], other, found)
        lead = outcome_times[found] - times
        found[lead > self._horizon] = -1
        firsts, seen = bits_of(facts).astype(np.int64), outcomes["seen"].copy()
        keep_firsts(firsts, found, seen)
        outcomes["seen"] = seen
        label = ((found >= 0) | facts["labelled"]).astype(np.float64)
        return Judged(facts, label, firsts, lead, lambda places: self._features.pick(rows[places]))

    def _episodes(self, events: Array) -> Array:
        """A key for each event's episode, made from the closure that ended it, if one has."""
        closures, keys = self._closures, events["key"]
        if not len(closures):
            return keys.copy()
        ended_by = following(keys, events["number"], closures["key"], closures["number"], "right")
        return keys + (ended_by + 1).astype(np.uint64)

    def _defer(self, facts: Array, rows: Array) -> None:
        facts["deferrals"] += 1
        self._features.append(self._features.pick(rows[facts["teaches"]]))
        self._facts.append(facts)
        self._deferred.append([self._facts.end, int(facts["number"].min())])

    def _drop_what_no_event_needs(self) -> None:
        """An outcome or a closure matters only to events that came before it."""
        first = self._facts.first
        self._deferred = [group for group in self._deferred if group[0] > first]
        numbers = self._facts.read(first, first + 1)["number"].tolist()
        oldest = min(numbers + [number for _, number in self._deferred])
        self._outcomes = self._outcomes[self._outcomes["number"] >= oldest]
        self._closures = self._closures[self._closures["number"] >= oldest]


def outcomes_among(facts: Array) -> Array:
    """The records of the outcomes that these events brought."""
    outcomes = np.zeros(len(facts), OUTCOME)
    outcomes["key"], outcomes["number"] = facts["key"], facts["number"]
    outcomes["time"], outcomes["alone"] = facts["outcome_time"], facts["alone"]
    return outcomes
