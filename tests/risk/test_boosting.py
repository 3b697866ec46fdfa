"""The kernel that fits trees, against scikit-learn's boosting on the same bins."""

import numpy as np
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier

from streamcat.channels.layout import zeros
from streamcat.risk import trees
from streamcat.risk.additive import Examples
from streamcat.risk.publishing import score_examples
from streamcat.risk.scoring import DEPTH, INTERCEPT, TREES, scorer_layout

WIDTH, COLUMNS, COUNT = 16, np.array([1, 4, 7]), 12


@pytest.mark.parametrize("directions", [(0, 0, 0), (1, -1, 1)], ids=["free", "monotone"])
def test_the_trees_score_as_scikit_learns_do(monkeypatch, directions):
    rng = np.random.default_rng(0)
    features = rng.integers(0, 10, (3000, WIDTH)).astype(np.float32)
    a, b, c = (used := features[:, COLUMNS]).T
    log_odds = (a > 5) * (4 - b) / 2 + np.sin(c) - 1
    label, weight = 1.0 * (rng.logistic(size=len(a)) < log_odds), rng.uniform(0.5, 2, len(a))

    every_column = np.tile(np.arange(3, dtype=np.uint32), (COUNT, 1))
    monkeypatch.setattr(trees, "_TREES", COUNT)
    monkeypatch.setattr(trees, "_offered_columns", lambda *_: every_column)
    examples, fills = Examples(used, label, weight, np.zeros(len(a))), np.zeros(WIDTH, np.float32)
    problem = trees.Problem(examples, COLUMNS, fills, [], np.array(directions), 1.0, seed=0)
    fitted, scorer = trees.fit_trees(problem), zeros(scorer_layout(WIDTH, 0))
    scorer["numbers"][[INTERCEPT, TREES]] = fitted.pop("numbers")

    reference = HistGradientBoostingClassifier(
        learning_rate=0.1,
        max_iter=COUNT,
        max_depth=DEPTH,
        min_samples_leaf=20,
        l2_regularization=10.0,
        monotonic_cst=directions,
        early_stopping=False,
    ).fit(used, label, sample_weight=weight)
    scores, _ = score_examples(scorer | fitted, features, [])
    assert scores == pytest.approx(reference.decision_function(used), abs=1e-3)
