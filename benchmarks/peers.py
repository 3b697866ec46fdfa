"""Peers: boosting, and the filtering of K labels with a diagonal Φ by NumPy and `particles`."""

import numpy as np


def label_boosting(categorical: int):
    """A classifier whose first so many features are categorical."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    return HistGradientBoostingClassifier(
        learning_rate=0.05,
        max_iter=500,
        max_leaf_nodes=12,
        l2_regularization=10.0,
        categorical_features=range(categorical),
        early_stopping=True,
        random_state=0,
    )


def numpy_filter(labels, c, phi, count, seed=0):
    """A bootstrap filter that forecasts, weighs and resamples. Returns the log-likelihood."""
    rng, total = np.random.default_rng(seed), 0.0
    cloud = c / (1 - phi) + rng.standard_normal((count, len(c))) / np.sqrt(1 - phi**2)
    for label in labels:
        cloud = c + phi * cloud + rng.standard_normal(cloud.shape)
        odds = np.column_stack([np.exp(cloud), np.ones(count)])
        chances = odds / odds.sum(axis=1, keepdims=True)
        total += np.log(chances.mean(axis=0)[label])
        ends = chances[:, label].cumsum()
        cloud = cloud[np.searchsorted(ends, (rng.random() + np.arange(count)) * ends[-1] / count)]
    return total


def particles_filter(labels, c, phi, count):
    """The same through `particles`, as a lean Feynman-Kac class that resamples at every step."""
    import particles

    rng = np.random.default_rng(0)

    class Model(particles.FeynmanKac):
        def M0(self, size):
            return c / (1 - phi) + rng.standard_normal((size, len(c))) / np.sqrt(1 - phi**2)

        def M(self, t, before):
            return c + phi * before + rng.standard_normal(before.shape)

        def logG(self, t, before, cloud):
            odds = np.column_stack([np.exp(cloud), np.ones(len(cloud))])
            chances = odds / odds.sum(axis=1, keepdims=True)
            self.forecast = chances.mean(axis=0)
            return np.log(chances[:, labels[t]])

    run = particles.SMC(fk=Model(len(labels)), N=count, ESSrmin=1.0)
    run.run()
    return run.logLt


def particles_model(labels, c, phi, count):
    """The same through the package's usual interface, a state-space model."""
    import particles
    from particles import distributions, state_space_models

    class Label(distributions.DiscreteDist):
        def __init__(self, cloud):
            odds = np.column_stack([np.exp(cloud), np.ones(len(cloud))])
            self.chances = odds / odds.sum(axis=1, keepdims=True)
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
