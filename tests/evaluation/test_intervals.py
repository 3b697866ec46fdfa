"""The intervals cover the truth as often as they say, on events that are alike within entities."""

import numpy as np
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

from streamcat.evaluation.bootstrap import bucket_of, figure, resampling_weights
from streamcat.evaluation.sums import ChanceSums, RankingSums

TRIALS = 300


def simulate(rng, entities):
    """Two equally good risks of ten events each, whose errors and outcomes go by the entity."""
    entity = np.arange(entities).repeat(10)
    log_odds = -1.5 + rng.normal(0, 1, entities)[entity] + rng.normal(0, 0.3, len(entity))
    label = rng.random(entities)[entity] < 1 / (1 + np.exp(-log_odds))
    risks = [1 / (1 + np.exp(-log_odds - rng.normal(0, 0.5, entities)[entity])) for _ in range(2)]
    return entity, label.astype(np.int64), risks


def estimates(bucket, label, p, weights):
    group, ranking, chances = (
        np.zeros(len(p), np.int64),
        RankingSums(np.unique(p[label == 1]), p, 1),
        ChanceSums(2),
    )
    for sums in (ranking, chances):
        sums.add(group, bucket, label, p)
    return ranking.estimates(0, weights) | chances.estimates(0, weights)


@pytest.mark.parametrize("entities", [300, 1000])
def test_coverage_and_false_wins(entities):
    rng = np.random.default_rng(entities)
    _, label, (p, _) = simulate(rng, 100_000)
    truths = {"auroc": roc_auc_score(label, p), "auprc": average_precision_score(label, p)}
    truths["forecast_over_observed"] = p.mean() / label.mean()
    covered, wins, weights = dict.fromkeys(truths, 0), 0, resampling_weights(entities)[:401]
    for _ in range(TRIALS):
        entity, label, risks = simulate(rng, entities)
        bucket = bucket_of(
            entity, rng.integers(0, 2**62, entities).astype(np.uint64)[entity]
        ).astype(np.int64)
        ours, theirs = (estimates(bucket, label, p, weights) for p in risks)
        for name, truth in truths.items():
            covered[name] += figure(ours[name])["low"] <= truth <= figure(ours[name])["high"]
        gap = figure(ours["auroc"] - theirs["auroc"])
        wins += not gap["low"] <= 0 <= gap["high"]
    assert all(0.92 <= count / TRIALS <= 0.98 for count in covered.values()), covered
    assert wins / TRIALS < 0.075
