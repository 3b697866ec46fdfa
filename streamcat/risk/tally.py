"""How a risk has done since its engine started, in bounded memory. `summary.py` words it.

Events that were scored before the start do not count, though they are judged after it. Otherwise a
new log would be ranked against the last events of an old one.
"""

from collections import Counter

import numpy as np

from streamcat.channels.layout import Array
from streamcat.risk.alarms import LIVE, SHIFTS
from streamcat.risk.waiting.judged import FIRST_SCORED, Judged

BINS = 2048
RANKINGS = ("served", "events so far", "surprise", "shadow", "at last event")

_MOST_WORDS = 20


class Tally:
    """Sums over the events from number `since` on."""

    def __init__(self, since: int) -> None:
        self.since = since
        # Counted as events arrive:
        self.with_risk = self.blocked = self.yeses = self.noes = 0
        self.yeses_in_runs = 0  # that shared their row with values, soon after another
        self.raised = np.zeros(len(SHIFTS), np.int64)  # alerts, by threshold
        self.first_answer = self.last_with_values = -1  # the numbers of those events
        self.problems = Counter[int]()
        self.longest_lateness = 0.0
        self.guessed_words = Counter[str]()
        self.days = 0.0  # of the stream's time, while there was a risk
        # Counted as events are judged:
        self.counts = np.zeros((len(RANKINGS), 2, BINS))  # by outcome and score
        self.chances = np.zeros(BINS)
        self.loss = self.with_verdict = self.outcomes = self.skipped = 0.0
        self.caught, self.timed, self.lead = np.zeros((3, len(SHIFTS)))
        self.judged_alerts = np.zeros(2)  # by outcome

    def note_arrivals(self, facts: Array) -> None:
        """Take events that have just been scored."""
        outcome, alerts = facts["outcome"].copy(), facts["alerts"].copy()
        self.with_risk += _count(facts["p"] >= 0.0)
        self.blocked += _count(facts["blocked"])
        self.raised += _bits(alerts[alerts > 0]).sum(axis=0)
        has_values = ~facts["alone"]
        if len(with_values := has_values.nonzero()[0]):
            self.last_with_values = int(facts["number"][with_values[-1]])
        if len(answers := (outcome >= 0.0).nonzero()[0]):
            self.yeses += _count(outcome == 1.0)
            self.noes += _count(outcome == 0.0)
            self.yeses_in_runs += _count(facts["repeats"] & has_values)
            self.longest_lateness = max(self.longest_lateness, float(facts["lateness"].max()))
            if self.first_answer < 0:
                self.first_answer = int(facts["number"][answers[0]])

    def note_guess(self, word: str, count: int) -> None:
        """Count a value that was taken as yes only because it is no common word for no."""
        if word in self.guessed_words or len(self.guessed_words) < _MOST_WORDS:
            self.guessed_words[word] += count

    def note_judged(self, judged: Judged, is_by_entity: bool) -> None:
        """Take events whose outcome has become known."""
        facts = judged.facts
        counts = (facts["number"] >= self.since) & facts["scored"] & (facts["p"] >= 0.0)
        rows = counts.nonzero()[0]
        p, label = facts["p"][rows], judged.label[rows].astype(np.int64)
        weight, shadow = facts["weight"][rows], facts["shadow"][rows]
        sign, bins = np.where(weight < 0.0, -1.0, 1.0), _bin_of_chance(p)
        self._rank("served", label, bins, sign)
        for ranking, field in (("events so far", "n"), ("surprise", "surprise")):
            self._rank(ranking, label, _bin(np.log1p(facts[field][rows]) / 16), sign)
        if len(some := (shadow >= 0.0).nonzero()[0]):
            chances = shadow[some].astype(np.float64)
            self._rank("shadow", label[some], _bin_of_chance(chances), sign[some])
        if is_by_entity:
            self._rank("at last event", label, bins, 1.0 * (weight == 1.0))
        self.chances += np.bincount(bins, sign * p, BINS)
        self.loss -= float((sign * np.log(np.where(label, p, 1.0 - p))).sum())
        self.with_verdict += _count(counts & (facts["outcome"] >= 0.0))
        self.judged_alerts += np.bincount(label, sign * (facts["alerts"][rows] & LIVE), 2)

        if not len(some := judged.firsts[rows].nonzero()[0]):
            return
        firsts, lead, sign = judged.firsts[rows[some]], judged.lead[rows[some], None], sign[some]
        self.outcomes += float(sign[firsts & FIRST_SCORED > 0].sum())
        caught = _bits(firsts) * sign[:, None]
        timed = caught * (lead >= 0.0)
        timed[:, 1:] *= not is_by_entity  # there only the live threshold's first alert is known
        self.caught += caught.sum(axis=0)
        self.timed += timed.sum(axis=0)
        self.lead += (timed * np.where(np.isfinite(lead), lead, 0.0)).sum(axis=0)

    def _rank(self, ranking: str, label: Array, bins: Array, weights: Array) -> None:
        """Add events to one of the `RANKINGS`."""
        np.add.at(self.counts[RANKINGS.index(ranking)].reshape(-1), label * BINS + bins, weights)


def _count(chosen: Array) -> int:
    return int(np.count_nonzero(chosen))


def _bits(masks: Array) -> Array:
    """(masks, thresholds) of 0 and 1."""
    return masks[:, None].astype(np.int64) >> np.arange(len(SHIFTS)) & 1


def _bin(shares: Array) -> Array:
    return (shares.clip(0.0, 1.0) * (BINS - 1)).astype(np.int64)


def _bin_of_chance(p: Array) -> Array:
    return _bin(np.log(p / (1.0 - p)) / 28 + 0.5)
