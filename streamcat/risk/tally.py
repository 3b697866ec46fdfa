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
        outcome, alerts = facts["outcome"], facts["alerts"]
        self.with_risk += int((facts["p"] >= 0.0).sum())
        self.blocked += int(facts["blocked"].sum())
        self.raised += _bits(alerts[alerts > 0]).sum(axis=0)
        if len(with_values := facts["number"][~facts["alone"]]):
            self.last_with_values = int(with_values[-1])
        if len(answers := facts[outcome >= 0.0]):
            self.yeses += int((answers["outcome"] == 1.0).sum())
            self.noes += int((answers["outcome"] == 0.0).sum())
            self.yeses_in_runs += int((answers["repeats"] & ~answers["alone"]).sum())
            self.longest_lateness = max(self.longest_lateness, float(answers["lateness"].max()))
            self.first_answer = (
                int(answers["number"][0]) if self.first_answer < 0 else self.first_answer
            )

    def note_guess(self, word: str, count: int) -> None:
        """Count a value that was taken as yes only because it is no common word for no."""
        if word in self.guessed_words or len(self.guessed_words) < _MOST_WORDS:
            self.guessed_words[word] += count

    def note_judged(self, judged: Judged, is_by_entity: bool) -> None:
        """Take events whose outcome has become known."""
        facts = judged.facts
        rows = np.flatnonzero(
            (facts["number"] >= self.since) & facts["scored"] & (facts["p"] >= 0.0)
        )
        p, label, weight = (
            facts["p"][rows],
            judged.label[rows].astype(np.int64),
            facts["weight"][rows],
        )
        sign = np.where(weight < 0.0, -1.0, 1.0)
        shadow = facts["shadow"][rows].astype(np.float64)
        bins = _bin_of_chance(p)
        rankings = [
            (bins, sign),
            *((_bin(np.log1p(facts[name][rows]) / 16), sign) for name in ("n", "surprise")),
            (_bin_of_chance(np.nan_to_num(shadow, nan=0.5)), sign * (shadow >= 0.0)),
            (bins, is_by_entity * (weight == 1.0)),
        ]
        for counts, (places, weights) in zip(self.counts, rankings, strict=True):
            counts += np.bincount(label * BINS + places, weights, 2 * BINS).reshape(2, BINS)
        self.chances += np.bincount(bins, sign * p, BINS)
        self.loss -= float((sign * np.log(np.where(label, p, 1.0 - p))).sum())
        self.with_verdict += int((facts["outcome"][rows] >= 0.0).sum())
        self.judged_alerts += np.bincount(label, sign * (facts["alerts"][rows] & LIVE), 2)

        firsts, lead = judged.firsts[rows], judged.lead[rows]
        self.outcomes += float(sign[firsts & FIRST_SCORED > 0].sum())
        some = np.flatnonzero(firsts)
        caught = _bits(firsts[some]) * sign[some, None]
        timed = caught * (lead[some, None] >= 0.0)
        timed[:, 1:] *= not is_by_entity  # there only the live threshold's first alert is known
        self.caught += caught.sum(axis=0)
        self.timed += timed.sum(axis=0)
        self.lead += (timed * np.nan_to_num(lead[some, None], posinf=0.0)).sum(axis=0)


def _bits(masks: Array) -> Array:
    """(masks, thresholds) of 0 and 1."""
    return masks[:, None].astype(np.int64) >> np.arange(len(SHIFTS)) & 1


def _bin(shares: Array) -> Array:
    return (np.clip(shares, 0.0, 1.0) * (BINS - 1)).astype(np.int64)


def _bin_of_chance(p: Array) -> Array:
    return _bin(np.log(p / (1.0 - p)) / 28 + 0.5)
