"""Additive logistic regression by Newton steps on a running quadratic model of the log-loss.

The loss of all examples so far is about wᵀ H w / 2 − bᵀ w, each expanded around the weights of its
day. Every feature's weights have a normal prior, whose precision follows the evidence (MacKay's
rule), so that a few strong features stand out from many idle ones.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.part import Feature
from streamcat.risk.basis import Basis, choose_basis

_START_PRECISION = 10.0
_PRECISION_RANGE = (0.3, 300.0)
_POOLING = 2.0  # how many weights' worth of evidence holds a feature's precision to the common one
_FINE_FREEDOM = 4.0
_REFIT_STEPS, _MOST_EXPANSIONS = 5, 6
_NEAR_LOG_ODDS = 2.0
_CONSTRAINT_ROUNDS, _PINNED = 6, 1e9  # the precision that holds a weight at 0
_LOCK = threading.Lock()


class Examples(NamedTuple):
    """Events whose outcome is known."""

    features: Array
    label: Array
    weight: Array  # a negative one takes back an example that was added earlier
    offset: Array  # log-odds that leaving out negatives has added

    def take(self, rows: Any) -> "Examples":
        """Some of them."""
        return Examples._make(column[rows] for column in self)


class Prior(NamedTuple):
    """What a fit knows besides its examples."""

    kinds: Sequence[Feature]
    directions: Array  # by feature: 1 if its term may only rise, -1 if only fall, and otherwise 0
    trust: float  # how much evidence one example is


@dataclass
class Additive:
    """The weights, and all that is kept of the examples behind them."""

    basis: Basis
    middles: Array  # (features,) where each term is 0
    precisions: Array  # (features,)
    curvature: Array
    pull: Array
    weights: Array

    @classmethod
    def blank(cls, features: int) -> "Additive":
        """Only an intercept."""
        middles, precisions = np.full(features, np.nan), np.full(features, _START_PRECISION)
        return cls(Basis.blank(), middles, precisions, np.zeros((1, 1)), np.zeros(1), np.zeros(1))

    def snapshot(self) -> dict[str, Any]:
        """Everything that `restored` needs. The keys are part of the stored format."""
        return {
            "basis": self.basis,
            "middles": self.middles,
            "precisions": self.precisions,
            "curvature": self.curvature,
            "pull": self.pull,
            "weights": self.weights,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Additive":
        """The model of which this is a `snapshot`."""
        arrays = (stored[key] for key in ("middles", "precisions", "curvature", "pull", "weights"))
        return cls(Basis(*stored["basis"]), *arrays)

    def refit(self, examples: Examples, prior: Prior) -> None:
        """Choose knots for these examples, and fit them alone."""
        self.middles[:] = np.nan
        self.basis = choose_basis(examples.features, prior.kinds, self.middles, Basis.blank())
        design, share = self.basis.design(examples.features), examples.label.mean()
        self.weights = np.zeros(design.shape[1])
        self.weights[0] = np.log((share + 1e-3) / (1.0 - share + 1e-3)) - np.median(examples.offset)
        for _ in range(_REFIT_STEPS):
            self.curvature, self.pull = self._expand(design, examples)
            self._solve(prior, design)

    def move_knots(self, features: Array, kinds: Sequence[Feature]) -> None:
        """Choose knots for rows like these, and carry over what has been learned."""
        old, self.basis = self.basis, choose_basis(features, kinds, self.middles, self.basis)
        transform = self.basis.expressed_in(old, (~np.isnan(features)).mean(axis=0))
        self.curvature, self.pull = (
            transform.T @ self.curvature @ transform,
            transform.T @ self.pull,
        )
        self.weights = np.zeros(len(self.pull))

    def add(self, examples: Examples, keep: float, prior: Prior) -> None:
        """Add examples to the loss, after scaling what it had by `keep`, and minimise it.

        Examples are expanded once and for all, which is only right near the weights that they lead
        to. So if they move the weights far, as when a feature first comes to matter, they are
        expanded again from there.
        """
        design = self.basis.design(examples.features)
        old_curvature, old_pull = keep * self.curvature, keep * self.pull
        for _ in range(_MOST_EXPANSIONS):
            curvature, pull = self._expand(design, examples)
            self.curvature, self.pull = old_curvature + curvature, old_pull + pull
            if self._solve(prior, design) < _NEAR_LOG_ODDS:
                break

    def solve(self, prior: Prior) -> None:
        """Minimise the loss as it stands."""
        self._solve(prior, None)

    def keep(self, columns: Array) -> None:
        """Drop the other columns of the basis."""
        self.basis, kept = Basis._make(array[columns] for array in self.basis), np.r_[True, columns]
        self.curvature, self.pull = self.curvature[np.ix_(kept, kept)], self.pull[kept]
        self.weights = self.weights[kept]

    def _expand(self, design: Array, examples: Examples) -> tuple[Array, Array]:
        log_odds = design @ self.weights.astype(np.float32)
        p = 1.0 / (1.0 + np.exp(-np.clip(log_odds + examples.offset, -30.0, 30.0)))
        # A surprise where p is near 0 or 1 would otherwise pull with nothing to resist it.
        variance = np.maximum(p * (1.0 - p), 0.02 * np.abs(examples.label - p))
        variance *= np.maximum(examples.weight, 0.0)
        scaled = design * np.sqrt(variance).astype(np.float32)[:, None]
        curvature = (scaled.T @ scaled).astype(np.float64)
        slope = (examples.weight * (examples.label - p)).astype(np.float32) @ design
        return curvature, slope + curvature @ self.weights

    def _solve(self, given: Prior, design: Array | None) -> float:
        """Take a Newton step. Given a `design`, returns how far its rows' log-odds would move.

        The step is shortened so that none of them moves very far.

        A ramp that would slope against its feature's direction is held at 0, and the rest are
        solved for again.
        """
        from scipy.linalg import lapack

        kinds, owner, diagonal = given.kinds, self.basis.feature, np.diag_indices(len(self.pull))
        freedom = np.array([_FINE_FREEDOM if k.fine or k.form == "label" else 1.0 for k in kinds])
        prior = np.r_[1e-3, self.precisions[owner] / freedom[owner]]
        directions = np.r_[0, given.directions[owner]]
        for _ in range(_CONSTRAINT_ROUNDS):
            system = given.trust * self.curvature
            against_rounding = 1e-5 * system[diagonal] * (diagonal[0] > 0)
            system[diagonal] += prior + against_rounding
            factor, failed = lapack.dpotrf(system.T, lower=True, overwrite_a=True)
            if failed:
                return 0.0
            solution = lapack.dpotrs(factor, given.trust * self.pull, lower=True)[0]
            if not (is_wrong := (solution * directions < 0.0) & (prior < _PINNED)).any():
                break
            prior = np.where(is_wrong, _PINNED, prior)
        step = solution - self.weights
        reach = (
            0.0
            if design is None
            else float(np.abs(design @ step.astype(np.float32)).max(initial=0.0))
        )
        self.weights = self.weights + step / max(reach / 4.0, 1.0)
        self.weights[self.weights * directions < 0.0] = 0.0

        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        settled = (1.0 - prior * np.einsum("ij,ij->j", inverse, inverse))[1:]  # by the data
        evidence = np.bincount(owner, np.maximum(settled, 0.0), len(kinds))
        sizes = np.bincount(owner, self.weights[1:] ** 2, len(kinds)) / freedom
        common = np.clip(
            (evidence.sum() + 1.0) / (sizes.sum() + 1.0 / _START_PRECISION), *_PRECISION_RANGE
        )
        self.precisions = np.maximum((evidence + _POOLING) / (sizes + _POOLING / common), 0.05)
        return reach


@contextmanager
def one_thread() -> Iterator[None]:
    """BLAS adds in another order for another number of threads, which would change the bits."""
    with _LOCK, _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401, so that its own BLAS is found too
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
