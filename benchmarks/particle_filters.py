"""Peers that filter one series of K labels with a known diagonal Φ: NumPy and `particles`.

Each follows streamcat's rule, and resamples only when the effective number of particles has fallen
below half of their count. Each forecasts every label, and returns the log-likelihood.
"""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array

_EFFECTIVE_SHARE = 0.5


def numpy_filter(labels: Array, c: Array, phi: Array, count: int) -> float:
    """A bootstrap filter in plain NumPy."""
    rng, total, weights = np.random.default_rng(0), 0.0, np.full(count, 1 / count)
    cloud = c / (1 - phi) + rng.standard_normal((count, len(c))) / np.sqrt(1 - phi**2)
    for label in labels:
        cloud = c + phi * cloud + rng.standard_normal(cloud.shape)
        chances = _label_chances(cloud)
        forecast = weights @ chances
        total += np.log(forecast[label])
        weights *= chances[:, label] / forecast[label]
        if weights @ weights * count * _EFFECTIVE_SHARE >= 1.0:
            ends = weights.cumsum()
            places = (rng.random() + np.arange(count)) * ends[-1] / count
            cloud, weights = cloud[np.searchsorted(ends, places)], np.full(count, 1 / count)
    return total


def particles_filter(labels: Array, c: Array, phi: Array, count: int) -> float:
    """The bootstrap filter in the `particles` package, trimmed to a lean Feynman-Kac class."""
    import particles

    rng = np.random.default_rng(0)

    class Model(particles.FeynmanKac):
        def M0(self, size: int) -> Array:
            return c / (1 - phi) + rng.standard_normal((size, len(c))) / np.sqrt(1 - phi**2)

        def M(self, t: int, before: Array) -> Array:
            return c + phi * before + rng.standard_normal(before.shape)

        def logG(self, t: int, before: Array, cloud: Array) -> Array:
            chances = _label_chances(cloud)
            self.forecast = _forecast(run, chances)
            return np.log(chances[:, labels[t]])

    run = particles.SMC(fk=Model(len(labels)), N=count, ESSrmin=_EFFECTIVE_SHARE)
    run.run()
    return run.logLt


def particles_model(labels: Array, c: Array, phi: Array, count: int) -> float:
    """The bootstrap filter through the usual interface of `particles`, a state-space model."""
    import particles
    from particles import distributions, state_space_models

    class Label(distributions.DiscreteDist):
        def __init__(self, cloud: Array) -> None:
            self.chances = _label_chances(cloud)
            self.forecast = _forecast(run, self.chances)

        def logpdf(self, label: int) -> Array:
            return np.log(self.chances[:, label])

    class Model(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return distributions.MvNormal(loc=c / (1 - phi), cov=np.diag(1 / (1 - phi**2)))

        def PX(self, t: int, before: Array) -> Any:
            return distributions.MvNormal(loc=c + phi * before, cov=np.eye(len(c)))

        def PY(self, t: int, before: Array, cloud: Array) -> Any:
            return Label(cloud)

    model = state_space_models.Bootstrap(Model(), labels)
    run = particles.SMC(fk=model, N=count, ESSrmin=_EFFECTIVE_SHARE)
    run.run()
    return run.logLt


def _label_chances(cloud: Array) -> Array:
    """Each particle's probability of each label, with the last label as the reference."""
    odds = np.column_stack([np.exp(cloud), np.ones(len(cloud))])
    return odds / odds.sum(axis=1, keepdims=True)


def _forecast(run: Any, chances: Array) -> Array:
    """The chances averaged by the weights of a `particles` run, which has none after resampling."""
    return chances.mean(axis=0) if run.wgts.lw is None else run.wgts.W @ chances
