"""Entities' live parameters and their uncertainty, as the population of today implies them."""

from typing import NamedTuple

import numpy as np

from streamcat.lava import population, scoring
from streamcat.lava.particles import Array
from streamcat.lava.population import LEVEL, NOISE, THETA, Prior
from streamcat.lava.scoring import AMOR, DIMENSION_PART
from streamcat.lava.stream import LABEL, Latent

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Readout(NamedTuple):
    """Entities' parameters. Each array is (entities, dimensions), and valid only where `in_use`."""

    in_use: Array
    c: Array
    phi: Array
    phi_sd: Array
    phi_low: Array  # the ends of a 90% interval
    phi_high: Array
    sigma: Array


def read(latent: Latent, prior: Prior) -> Readout:
    """`scoring.estimate` for many entities, with the posterior deviation of each Φ."""
    in_use = np.arange(latent.tracks.shape[2]) < latent.dims[:, None]
    sums = np.moveaxis(latent.evidence * in_use[..., None], -1, 0)
    usual = np.moveaxis(
        population.START + prior.departures[latent.tracks[:, LABEL] * in_use], -1, 0
    )
    common = population.START + prior.departures[population.COMMON]
    spreads = np.exp(2 * common[[population.LEVEL_SPREAD, population.THETA_SPREAD]])

    theta, variance = _theta(sums, usual, spreads[1], prior)
    around = np.tanh(theta[..., None] + np.sqrt(variance)[..., None] * _NODES)
    phi, weight = np.tanh(theta), sums[scoring.LEVEL_WEIGHT]
    phi_sd = np.sqrt(np.average((around - phi[..., None]) ** 2, -1, _NODE_WEIGHTS))
    pull = sums[scoring.LEVEL_SUM] - weight * usual[LEVEL] + AMOR * sums[scoring.TARGET]
    level = (usual[LEVEL] + pull / (weight + 1 / spreads[0] + AMOR)) * in_use
    c = (1 - phi) * level
    if latent.couplings.shape[2]:
        c -= np.einsum("edj,ej->ed", latent.couplings[..., 0], level)
    low, high = (np.tanh(theta + z * np.sqrt(variance)) for z in (-1.645, 1.645))
    return Readout(in_use, c, phi, phi_sd, low, high, np.exp(usual[NOISE]))


def _theta(sums: Array, usual: Array, spread: float, prior: Prior) -> tuple[Array, Array]:
    """The mean and variance of θ. The variance includes the doubt about the population."""
    weight, cross, dimension_variance = (
        sums[scoring.THETA_WEIGHT],
        sums[scoring.THETA_NOISE],
        DIMENSION_PART * spread,
    )
    pull = sums[scoring.THETA_SUM] - weight * usual[THETA] - cross * usual[NOISE]
    share = 1 / (1 + dimension_variance * weight)
    shared = 1 / (1 / spread + (share * weight).sum(axis=1, keepdims=True))

    def effect(slope: Array) -> Array:
        return share * (
            shared * (share * slope).sum(axis=1, keepdims=True) + dimension_variance * slope
        )

    precision = np.diag(population.COMMON_PRECISION) + prior.quadratic[:, :-1].sum(axis=0)
    doubt = np.linalg.inv(precision)[np.ix_([THETA, NOISE], [THETA, NOISE])]
    follows = np.stack([share * shared / spread, -effect(cross)], axis=-1)
    variance = share * (dimension_variance + share * shared) + (follows @ doubt * follows).sum(
        axis=-1
    )
    bounds = population.LOWEST[THETA], population.HIGHEST[THETA]
    return np.clip(usual[THETA] + effect(pull), *bounds), variance
