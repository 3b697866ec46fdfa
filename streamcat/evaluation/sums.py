"""Sums over the scored events, by subgroup and by bucket of entities, and the figures from them.

Each class takes the events in chunks. Its `estimates` are by the figure's name, as `bootstrap.py`
describes them. Without subgroups, every event is in group 0.
"""

import numpy as np

from streamcat.channels.layout import Array
from streamcat.evaluation import metrics
from streamcat.evaluation.bootstrap import BUCKETS, by_bucket, median, recentred
from streamcat.evaluation.metrics import ratio

Estimates = dict[str, Array]

_MOST_COARSE_BINS, _COARSE_CELLS = 256, 1024  # the latter for all subgroups together
_FINE_CELLS = 500_000
_LOG_ODDS_BINS, _LOG_ODDS_SPAN = 280, 14.0
_TOP_DEPTH = 3  # times k entities of each day are kept, since a resample leaves some out


class RankingSums:
    """Counts by outcome and score, for AUROC and AUPRC.

    The *fine* bins part the events at every score that a yes had, which makes both figures exact.
    Resamples use fewer, *coarse* bins.
    """

    def __init__(self, yes_scores: Array, sample: Array, groups: int) -> None:
        self._edges = yes_scores[:: len(yes_scores) * groups // _FINE_CELLS + 1]
        fine_bins = 2 * len(self._edges) + 1
        half = min(max(_COARSE_CELLS // groups, 48), _MOST_COARSE_BINS) // 2
        by_yes = np.linspace(0, fine_bins, half + 1).astype(np.int64)[1:-1]
        common = np.sort(self._fine(sample[~np.isnan(sample)]))
        by_all = (
            common[((np.arange(half) + 0.5) * len(common) / half).astype(int)]
            if len(common)
            else common
        )
        cuts = np.arange(1, fine_bins) if fine_bins <= 2 * half else np.union1d(by_yes, by_all)
        self._coarse = np.searchsorted(cuts, np.arange(fine_bins), "right")
        self.fine = np.zeros((groups, 2, fine_bins))
        self._counts = np.zeros((groups, BUCKETS, 2, len(cuts) + 1), np.float32)

    def add(self, group: Array, bucket: Array, label: Array, score: Array) -> None:
        """Take events that have a score."""
        fine = self._fine(score)
        self.fine += by_bucket(
            (group * 2 + label) * self.fine.shape[2] + fine, None, self.fine.shape
        )
        places = ((group * BUCKETS + bucket) * 2 + label) * self._counts.shape[3] + self._coarse[
            fine
        ]
        self._counts += by_bucket(places, None, self._counts.shape)

    def estimates(self, group: int, weights: Array) -> Estimates:
        """Of AUROC and AUPRC."""
        resampled = (weights @ self._counts[group].reshape(BUCKETS, -1)).reshape(
            len(weights), 2, -1
        )
        return {
            name: recentred(measure(resampled[:, 0], resampled[:, 1]), measure(*self.fine[group]))
            for name, measure in (("auroc", metrics.auroc), ("auprc", metrics.average_precision))
        }

    def curves(self) -> dict[str, list[float]]:
        """The first group's ROC and precision-recall curves, from the highest score down."""
        false, true = self._counts[0].sum(axis=0, dtype=np.float64)[:, ::-1].cumsum(axis=1)
        if not (false[-1] and true[-1]):
            return {"false_positive_rate": [], "recall": [], "precision": []}
        false, true = false[false + true > 0], true[false + true > 0]
        rates = false / false[-1], true / true[-1], true / (false + true)
        names = ("false_positive_rate", "recall", "precision")
        return {name: rate.round(5).tolist() for name, rate in zip(names, rates, strict=True)}

    def _fine(self, scores: Array) -> Array:
        places = np.searchsorted(self._edges, scores)
        return 2 * places + (np.append(self._edges, np.nan)[places] == scores)


class ChanceSums:
    """For a model that gives probabilities: its losses and its calibration."""

    def __init__(self, groups: int) -> None:
        self._sums = np.zeros((5, groups, BUCKETS))  # events, yeses, p, log-loss, squared error
        # Only without subgroups, by bin of the log-odds: noes, yeses, p, and the log-odds.
        self.binned = np.zeros((4, BUCKETS, _LOG_ODDS_BINS * (groups == 1)))

    def add(self, group: Array, bucket: Array, label: Array, p: Array) -> None:
        """Take events that have a probability."""
        losses = -np.log(np.where(label, p, 1.0 - p)), (p - label) ** 2
        for sums, values in zip(self._sums, (None, label, p, *losses), strict=True):
            sums += by_bucket(group * BUCKETS + bucket, values, sums.shape)
        if self.binned.size:
            log_odds = np.log(p / (1.0 - p))
            bins = (
                np.clip((log_odds / _LOG_ODDS_SPAN + 1.0) / 2.0, 0.0, 1.0 - 1e-9) * _LOG_ODDS_BINS
            )
            for sums, values in zip(self.binned, (1 - label, label, p, log_odds), strict=True):
                sums += by_bucket(
                    bucket * _LOG_ODDS_BINS + bins.astype(np.int64), values, sums.shape
                )

    def estimates(self, group: int, weights: Array) -> Estimates:
        """Of the losses, and of the calibration overall and in its slope."""
        events, yeses, forecast, loss, squares = self._sums[:, group] @ weights.T
        found = {
            "log_loss": ratio(loss, events),
            "brier": ratio(squares, events),
            "mean_forecast": ratio(forecast, events),
            "observed_rate": ratio(yeses, events),
            "forecast_over_observed": ratio(forecast, yeses),
        }
        if self.binned.size and events[0]:
            no, yes, _, log_odds = self.binned[:, :, self.binned[:2].any(axis=(0, 1))]
            middles = log_odds.sum(axis=0) / (no + yes).sum(axis=0)
            found["calibration_slope"] = metrics.calibration_slope(
                weights @ no, weights @ yes, middles
            )
        return found

    def curve(self, weights: Array) -> list[tuple[int, float, Array]]:
        """Groups of events by rising risk: their number, mean risk, and estimates of their rate.

        Groups are narrower where the risk is high, which suits rare outcomes.
        """
        no, yes, p, _ = self.binned
        expected, outcomes = p.sum(axis=0), yes.sum()
        if not expected.sum():
            return []
        count = int(np.clip(outcomes // 20, 3, 12))
        events = (no + yes).sum(axis=0)
        ranks = np.mean(
            [(own.cumsum() - own / 2) / own.sum() for own in (expected, events)], axis=0
        )
        members = (ranks * count).astype(np.int64)[:, None] == np.arange(count)
        sizes, came = weights @ (no + yes) @ members, weights @ yes @ members
        return [
            (
                int(sizes[0, k]),
                float(expected @ members[:, k] / sizes[0, k]),
                ratio(came[:, k], sizes[:, k]),
            )
            for k in np.flatnonzero(sizes[0]).tolist()
        ]


class Outcomes:
    """The outcomes that at least one scored event was followed by, with where each one counts."""

    def __init__(self, count: int, groupings: int) -> None:
        self.bucket, self.amount = np.full(count, -1, np.int16), np.zeros(count)
        self.groups = np.zeros((groupings, count), np.int16)

    def add(self, events: Array, groups: list[Array]) -> None:
        """An outcome counts in the subgroups of the last event before it."""
        rows = np.flatnonzero(events["label"] == 1)
        numbers = events["outcome"][rows]
        self.bucket[numbers], self.amount[numbers] = events["bucket"][rows], events["amount"][rows]
        for own, group in zip(self.groups, groups, strict=True):
            own[numbers] = group[rows]


class AlertSums:
    """What one rule's alerts did. It has sums for each way of grouping the events."""

    def __init__(self, outcomes: Outcomes, group_counts: list[int]) -> None:
        self._outcomes = outcomes
        self._sums = [np.zeros((2, groups, BUCKETS)) for groups in group_counts]  # all, and true
        # By outcome, the lead of its earliest true alert, and of its earliest alert of any kind.
        self._leads = np.full((2, len(outcomes.bucket)), np.nan, np.float32)
        self._is_caught = np.zeros(len(outcomes.bucket), np.bool_)

    def add(self, events: Array, groups: list[Array], is_alert: Array) -> None:
        """Take the next events, and which of them alerted."""
        rows = np.flatnonzero(is_alert)
        alerts = events[rows]
        is_true, is_before = alerts["label"] == 1, alerts["outcome"] >= 0
        for sums, group in zip(self._sums, groups, strict=True):
            for own, values in zip(sums, (None, is_true), strict=True):
                own += by_bucket(group[rows] * BUCKETS + alerts["bucket"], values, own.shape)
        self._is_caught[alerts["outcome"][is_true]] = True
        for leads, chosen in zip(self._leads, (is_true, is_before), strict=True):
            np.fmax.at(leads, alerts["outcome"][chosen], alerts["ahead"][chosen])

    def estimates(
        self, grouping: int, group: int, weights: Array, days: float, entity_days: Array
    ) -> Estimates:
        """`days` is the span of the events, and `entity_days` are by bucket."""
        outcomes, (alerts, true) = self._outcomes, self._sums[grouping][:, group] @ weights.T
        theirs = (outcomes.bucket >= 0) & (outcomes.groups[grouping] == group)
        caught = theirs & self._is_caught

        def total(rows: Array, values: Array | None = None) -> Array:
            chosen = None if values is None else values[rows]
            return weights @ np.bincount(outcomes.bucket[rows], chosen, BUCKETS)

        found = {
            "caught": ratio(total(caught), total(theirs)),
            "alerts": alerts,
            "alerts_per_day": ratio(alerts, days),
            "alerts_per_100_entity_days": ratio(100.0 * alerts, weights @ entity_days),
            "alerts_per_true_alert": ratio(alerts, true),
            "precision": ratio(true, alerts),
            "amount_caught": ratio(total(caught, outcomes.amount), total(theirs, outcomes.amount)),
        }
        for name, leads in zip(
            ("lead_seconds", "first_alert_lead_seconds"), self._leads, strict=True
        ):
            rows = caught & ~np.isnan(leads)
            found[name] = median(leads[rows].astype(np.float64), outcomes.bucket[rows], weights)
        return found


class TopEntities:
    """Each day's entities with the highest score, for the precision in the top k a day.

    An entity's score on a day is its highest, and it is a yes if any of its events that day is.
    """

    def __init__(self, k: int) -> None:
        self._k, self._done = k, list[Array]()
        self._open = np.zeros((0, 5))  # rows of day, entity, bucket, score and label

    def add(self, events: Array, score: Array) -> None:
        """Take the next events. A day is closed once most events are two days past it."""
        rows = np.c_[
            events["time"] // 86_400.0, events["entity"], events["bucket"], score, events["label"]
        ]
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows):
            self._open = np.concatenate([self._open, rows])
            self._close_days_before(np.median(rows[-1000:, 0]) - 1.0)

    def estimates(self, weights: Array) -> Array:
        """Of the mean over the days."""
        self._close_days_before(np.inf)
        total, days = np.zeros(len(weights)), np.zeros(len(weights))
        for rows in self._done:
            drawn = weights[:, rows[:, 2].astype(np.int64)]
            taken = np.diff(np.minimum(drawn.cumsum(axis=1), self._k), axis=1, prepend=0.0)
            total += np.nan_to_num(ratio(taken @ rows[:, 4], taken.sum(axis=1)))
            days += taken.any(axis=1)
        return ratio(total, days)

    def _close_days_before(self, day: float) -> None:
        if not len(self._open):
            return
        keys = self._open[:, 0] * 2.0**31 + self._open[:, 1]
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=np.nan))
        merged = np.maximum.reduceat(self._open[order], starts)
        self._open, closed = merged[merged[:, 0] >= day], merged[merged[:, 0] < day]
        for rows in (
            np.split(closed, np.flatnonzero(np.diff(closed[:, 0])) + 1) if len(closed) else ()
        ):
            self._done.append(
                rows[np.argsort(-rows[:, 3], kind="stable")[: _TOP_DEPTH * self._k + 20]]
            )
