"""Peers: boosting, and the filtering of K labels with a diagonal Φ by NumPy and `particles`."""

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


def _label_chances(cloud):
    """Each particle's probability of each label, with the last label as the reference."""
    odds = np.column_stack([np.exp(cloud), np.ones(len(cloud))])
    return odds / odds.sum(axis=1, keepdims=True)


def numpy_filter(labels, c, phi, count, seed=0):
    """A bootstrap filter that forecasts, weighs and resamples. Returns the log-likelihood."""
    rng, total = np.random.default_rng(seed), 0.0
    cloud = c / (1 - phi) + rng.standard_normal((count, len(c))) / np.sqrt(1 - phi**2)
    for label in labels:
        cloud = c + phi * cloud + rng.standard_normal(cloud.shape)
        chances = _label_chances(cloud)
        total += np.log(chances.mean(axis=0)[label])
        ends = chances[:, label].cumsum()
        cloud = cloud[np.searchsorted(ends, (rng.random() + np.arange(count)) * ends[-1] / count)]
    return total


def particles_filter(labels, c, phi, count):
    """The bootstrap filter in the `particles` package, as a lean Feynman-Kac class."""
    import particles

    rng = np.random.default_rng(0)

    class Model(particles.FeynmanKac):
        def M0(self, size):
            return c / (1 - phi) + rng.standard_normal((size, len(c))) / np.sqrt(1 - phi**2)

        def M(self, t, before):
            return c + phi * before + rng.standard_normal(before.shape)

        def logG(self, t, before, cloud):
            chances = _label_chances(cloud)
            self.forecast = chances.mean(axis=0)
            return np.log(chances[:, labels[t]])

    run = particles.SMC(fk=Model(len(labels)), N=count, ESSrmin=1.0)
    run.run()
    return run.logLt


def particles_model(labels, c, phi, count):
    """The bootstrap filter through the usual interface of `particles`, a state-space model."""
    import particles
    from particles import distributions, state_space_models

    class Label(distributions.DiscreteDist):
        def __init__(self, cloud):
            self.chances = _label_chances(cloud)
            self.forecast = self.chances.mean(axis=0)

        def logpdf(self, label):
            return np.log(self.chances[:, label])

    class Model(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.MvNormal(loc=c / (1 - phi), cov=np.diag(1 / (1 - phi**2)))

        def PX(self, t, before):
            return distributions.MvNormal(loc=c + phi * before, cov=np.eye(len(c)))

        def PY(self, t, before, cloud):
            return Label(cloud)

    run = particles.SMC(fk=state_space_models.Bootstrap(Model(), labels), N=count, ESSrmin=1.0)
    run.run()
    return run.logLt
