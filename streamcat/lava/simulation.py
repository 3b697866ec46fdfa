"""Series drawn from the latent VAR model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_BURN_IN = 100


def random_parameters(
    labels: int, rng: np.random.Generator
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """c uniform on [−0.5, 0.5], and a diagonal Φ uniform on [0.2, 0.9]."""
    return rng.uniform(-0.5, 0.5, labels - 1), np.diag(rng.uniform(0.2, 0.9, labels - 1))


def simulate(
    c: ArrayLike,
    phi: ArrayLike,
    length: int,
    rng: np.random.Generator,
    *,
    sigma: float = 1.0,
    continuous: bool = False,
) -> NDArray[Any]:
    """Label codes (..., length), the last code being the reference.

    `c` is (..., D) and `phi` (..., D, D); leading axes are independent series. With `continuous`
    the result is instead the latent state plus unit noise, (..., length, D).

    >>> simulate([0.5], [[0.8]], 10, np.random.default_rng(0)).shape
    (10,)
    """
    c, phi = np.asarray(c, float), np.asarray(phi, float)
    path = c + sigma * rng.standard_normal((_BURN_IN + length, *c.shape))
    for t in range(1, len(path)):
        path[t] += np.einsum("...ij,...j->...i", phi, path[t - 1])
    latent = np.moveaxis(path[_BURN_IN:], 0, -2)
    if continuous:
        return latent + rng.standard_normal(latent.shape)
    logits = np.concatenate([latent, np.zeros_like(latent[..., :1])], axis=-1)
    return np.argmax(logits + rng.gumbel(size=logits.shape), axis=-1)
