"""An offline peer for forecasts of labels: scikit-learn's gradient boosting."""

import numpy as np


def boosted_chances(features, labels, train, categorical: int) -> np.ndarray:
    """(rows, labels): each label's probability, by gradient boosting on the rows marked `train`.

    The first `categorical` features are categories. A label with fewer than ten training rows
    cannot be validated for early stopping, so it is left out and gets the probability 0.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    train = train & (np.bincount(labels, weights=train)[labels] >= 10)
    model = HistGradientBoostingClassifier(
        learning_rate=0.05,
        max_iter=500,
        max_leaf_nodes=12,
        l2_regularization=10.0,
        categorical_features=range(categorical),
        early_stopping=True,
        random_state=0,
    ).fit(features[train], labels[train])
    chances = np.zeros((len(labels), labels.max() + 1))
    chances[:, model.classes_] = model.predict_proba(features)
    return chances
