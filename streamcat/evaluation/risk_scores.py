"""One risk's figures, beside those of its rivals, overall and by subgroup."""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.risk import Question
from streamcat.evaluation.bootstrap import BUCKETS, by_bucket, figure
from streamcat.evaluation.metrics import ratio
from streamcat.evaluation.rules import Rule, rule_at_rate
from streamcat.evaluation.scored import RISK, Scored
from streamcat.evaluation.sums import (
    AlertSums,
    ChanceSums,
    Estimates,
    Outcomes,
    RankingSums,
    TopEntities,
)

# Every model has these figures, of which those that it cannot have are null.
FIGURES = (
    *("auroc", "auprc", "log_loss", "brier", "mean_forecast", "observed_rate"),
    *("forecast_over_observed", "calibration_slope", "caught", "alerts", "alerts_per_day"),
    *("alerts_per_100_entity_days", "alerts_per_true_alert", "precision"),
    *("lead_seconds", "first_alert_lead_seconds"),
)
_SHARES = ("auroc", "auprc", "caught", "precision", "auroc_at_last_event")
_ROUND_CHANCES = np.array(
    [m * 10.0**-k for k in (4, 3, 2) for m in (1, 2, 5)] + [0.1, 0.2, 0.3, 0.5, 0.7, 0.9]
)
_MOST_THRESHOLDS = 9
_DAY_SECONDS = 86_400.0


class _ModelSums:
    """One model's ranking and calibration, over the events that the `needed` model scored."""

    def __init__(self, scored: Scored, model: str, needed: str, group_counts: list[int]) -> None:
        self._column, self._needed = scored.models.index(model), scored.models.index(needed)
        yeses, sample = scored.yes_scores(model), scored.sample["scores"][:, self._column]
        self.rankings = [RankingSums(yeses, sample, groups) for groups in group_counts]
        self.chances = [ChanceSums(groups) for groups in group_counts if model in scored.chances]
        is_by_entity = scored.risk.question is Question.ENTITY
        self._lasts = [
            RankingSums(yeses, sample, groups) for groups in group_counts if is_by_entity
        ]

    def add(self, events: Array, groups: list[Array]) -> None:
        rows = np.flatnonzero(~np.isnan(events["scores"][:, self._needed]))
        bucket, label = (events[name][rows].astype(np.int64) for name in ("bucket", "label"))
        score = events["scores"][rows, self._column]
        for ranking, group in zip(self.rankings, groups, strict=False):
            ranking.add(group[rows], bucket, label, score)
        for chances, group in zip(self.chances, groups, strict=False):
            chances.add(group[rows], bucket, label, score)
        last = events["is_last"][rows]
        for ranking, group in zip(self._lasts, groups, strict=False):
            ranking.add(group[rows][last], bucket[last], label[last], score[last])

    def estimates(self, grouping: int, group: int, weights: Array) -> Estimates:
        found = self.rankings[grouping].estimates(group, weights)
        if self.chances:
            found |= self.chances[grouping].estimates(group, weights)
        if self._lasts:
            found["auroc_at_last_event"] = self._lasts[grouping].estimates(group, weights)["auroc"]
        return found


class RiskScores:
    """Adds up a risk's scored events. Grouping 0 holds them all, and the rest are `--by`."""

    def __init__(self, scored: Scored, weights: Array, top: int) -> None:
        self._scored, self._weights = scored, weights
        counts = [1, *(len(groups.names) for groups in scored.subgroups.values())]
        self._outcomes = Outcomes(scored.truth.outcomes, len(counts))
        self._models = {model: _ModelSums(scored, model, model, counts) for model in scored.models}
        # A comparison is over the events that both models scored.
        self._paired = {
            m: _ModelSums(scored, RISK, m, [1]) for m in scored.models if scored.lacking[m]
        }
        raised = sum(int(events["alerts"][:, 0].sum()) for events in scored.chunks())
        rivals = (model for model in scored.models if model not in scored.alerting)
        self.rules = {
            model: rule for model in rivals if (rule := rule_at_rate(scored, model, raised))
        }
        self._alerts = {
            model: AlertSums(self._outcomes, counts) for model in (*scored.alerting, *self.rules)
        }
        self._thresholds = [
            (Rule(scored, RISK, p), AlertSums(self._outcomes, [1])) for p in self._round_chances()
        ]
        self._passed = np.zeros(
            (len(self._thresholds) + 1, 2, BUCKETS)
        )  # by how many an event passes
        self._tops = {model: TopEntities(top) for model in scored.models if scored.risk.event_id}
        self._sizes = [np.zeros((2, groups, BUCKETS)) for groups in counts]  # events, entity-days
        self._spans = [np.full((2, groups), -np.inf) for groups in counts]  # -first, and last time
        for events in scored.chunks():
            self._add(events)

    @property
    def outcomes(self) -> int:
        """How many had a scored event before them."""
        return int((self._outcomes.bucket >= 0).sum())

    def estimates(self, model: str, grouping: int = 0, group: int = 0) -> Estimates:
        """All of one model's, for one subgroup."""
        found = self._models[model].estimates(grouping, group, self._weights)
        if model in self._alerts:
            found |= self._alerts[model].estimates(
                grouping, group, self._weights, *self._extent(grouping, group)
            )
        if model in self._tops and not grouping:
            found["precision_at_top"] = self._tops[model].estimates(self._weights)
        if not self._scored.risk.event_id or not self._outcomes.amount.any():
            found.pop("amount_caught", None)
        return found

    def differences(self, model: str, ours: Estimates, theirs: Estimates) -> Estimates:
        """The risk's estimates less those of another model."""
        if model in self._paired:
            ours = ours | self._paired[model].estimates(0, 0, self._weights)
        return {name: ours[name] - theirs[name] for name in ours.keys() & theirs.keys()}

    def size(self, grouping: int, group: int) -> dict[str, int]:
        """The events and the outcomes of a subgroup."""
        theirs = (self._outcomes.bucket >= 0) & (self._outcomes.groups[grouping] == group)
        return {"events": int(self._sizes[grouping][0, group].sum()), "outcomes": int(theirs.sum())}

    def curves(self) -> dict[str, Any]:
        """The table of thresholds, and the points of each chart."""
        calibration = self._models[RISK].chances[0].curve(self._weights)
        thresholds = self._threshold_table()
        benefits = ("threshold", "net_benefit", "net_benefit_of_all")
        return {
            "calibration": [
                {"events": n, "forecast": p, "observed": figure(came)} for n, p, came in calibration
            ],
            "thresholds": [
                {k: v for k, v in row.items() if k not in benefits[1:]} for row in thresholds
            ],
            "decision_curve": [{key: row[key] for key in benefits} for row in thresholds],
            "curves": {model: sums.rankings[0].curves() for model, sums in self._models.items()},
        }

    def _round_chances(self) -> list[float]:
        """Round thresholds from about the median risk up to the highest."""
        if not len(sample := self._scored.sample["scores"][:, 0]):
            return []
        highest = max(sample.max(), self._scored.yes_scores(RISK).max(initial=0.0))
        usable = _ROUND_CHANCES[
            (np.median(sample) / 2 <= _ROUND_CHANCES) & (highest >= _ROUND_CHANCES)
        ]
        return [round(p, 6) for p in usable[-_MOST_THRESHOLDS:].tolist()]

    def _add(self, events: Array) -> None:
        groupings = zip(self._scored.subgroups.values(), events["by"].T, strict=True)
        groups = [np.zeros(len(events), np.int64), *(own.of(values) for own, values in groupings)]
        self._outcomes.add(events, groups)
        for sums in (*self._models.values(), *self._paired.values()):
            sums.add(events, groups)
        for model, alerts in self._alerts.items():
            is_own = model in self._scored.alerting
            raised = (
                events["alerts"][:, self._scored.alerting.index(model)]
                if is_own
                else self.rules[model].alerts(events)
            )
            alerts.add(events, groups, raised)
        for rule, alerts in self._thresholds:
            alerts.add(events, groups[:1], rule.alerts(events))
        passed = np.searchsorted(
            [rule.threshold for rule, _ in self._thresholds], events["scores"][:, 0], "right"
        )
        self._passed += by_bucket(
            (passed * 2 + events["label"]) * BUCKETS + events["bucket"], None, self._passed.shape
        )
        for model, top in self._tops.items():
            top.add(events, events["scores"][:, self._scored.models.index(model)])
        for sizes, spans, group in zip(self._sizes, self._spans, groups, strict=True):
            for own, values in zip(sizes, (None, events["days"]), strict=True):
                own += by_bucket(group * BUCKETS + events["bucket"], values, own.shape)
            np.fmax.at(spans[0], group, -events["time"])
            np.fmax.at(spans[1], group, events["time"])

    def _extent(self, grouping: int, group: int) -> tuple[float, Array]:
        """The days over which a subgroup's events came, and its entity-days by bucket."""
        return self._spans[grouping][:, group].sum() / _DAY_SECONDS, self._sizes[grouping][1, group]

    def _threshold_table(self) -> list[dict[str, Any]]:
        """What a fixed threshold would have done, to events and as a rule for alerts.

        The net benefit is true positives less false ones at the threshold's odds, for each event.
        """
        at_least = self._passed[::-1].cumsum(axis=0)[::-1] @ self._weights.T
        (noes, yeses), table = at_least[0], []
        for (rule, alerts), (false, true) in zip(self._thresholds, at_least[1:], strict=True):
            odds = rule.threshold / (1.0 - rule.threshold)
            as_rule = alerts.estimates(0, 0, self._weights, *self._extent(0, 0))
            found = {
                "sensitivity": ratio(true, yeses),
                "specificity": 1.0 - ratio(false, noes),
                "positive_predictive_value": ratio(true, true + false),
                **{
                    name: as_rule[name]
                    for name in ("caught", "alerts_per_day", "alerts_per_true_alert")
                },
                "net_benefit": ratio(true - odds * false, noes + yeses),
                "net_benefit_of_all": ratio(yeses - odds * noes, noes + yeses),
            }
            table.append(
                {"threshold": rule.threshold} | {name: figure(own) for name, own in found.items()}
            )
        return table


def as_figures(estimates: Estimates, are_differences: bool = False) -> dict[str, Any]:
    """Each figure with its interval. Those of `FIGURES` that are lacking are null."""
    names = dict.fromkeys([*FIGURES, *sorted(estimates)])
    most = dict.fromkeys(() if are_differences else _SHARES, 1.0)
    return {name: figure(estimates.get(name), most.get(name, np.inf)) for name in names}
