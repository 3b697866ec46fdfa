"""Batch estimation of the latent VAR model: LAMORE and the methods it is compared with."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamcat.errors import InputError, SettingsError
from streamcat.kernels.simd import LANES
from streamcat.lava import bam
from streamcat.lava.noise import MAX_PARTICLES
from streamcat.lava.passes import Series, Trace, sweep
from streamcat.lava.resolution import MAX_PERSISTENCE
from streamcat.values.series import Table, as_floats, check_upright, read_table

METHODS = ("lamore", "amore", "baseline", "bpem")
MAX_CATEGORIES = 64

_START_PERSISTENCE = 0.5
_PENALTIES = bam.Penalties(amor=0.02, bayes=200.0, keep=1.0, decay=1.0)
_MAX_STORED_PARTICLES = 2**28


@dataclass(frozen=True)
class LatentFit:
    """The fitted c and Φ of x_t = c + Φ x_{t-1} + ε.

    Row k is the log-odds of `categories[k]` against the last category.
    """

    categories: tuple[Any, ...]  # empty for continuous observations
    c: NDArray[np.float64]
    phi: NDArray[np.float64]
    log_likelihood: float  # a particle estimate
    names: tuple[str, ...] = ()  # of a data frame's columns

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""
        return {
            "categories": list(self.categories),
            "c": self.c.tolist(),
            "phi": self.phi.tolist(),
            "loglik": self.log_likelihood,
        }


def fit_latent(
    series: ArrayLike | Sequence[Hashable],
    *,
    method: str = "lamore",
    categories: Sequence[Hashable] | None = None,
    continuous: bool = False,
    phi: str = "diagonal",
    sigma: float = 1.0,
    particles: int = 256,
    iterations: int = 40,
    seed: int = 0,
) -> LatentFit:
    """Fit (c, Φ) to one series, with the noise Σ = `sigma`² I given.

    `series` holds labels, of which the last in `categories` is the reference (by default they
    are sorted). With `continuous` it holds measurements (T, D) of the state under unit noise.
    It may be a data frame. A step with a missing value is passed over.

    >>> from streamcat.lava.simulation import simulate
    >>> labels = simulate([0.3], [[0.8]], 2000, np.random.default_rng(1))
    >>> fit = fit_latent(labels)
    >>> fit.categories, round(float(fit.phi[0, 0]), 1)
    ((0, 1), 0.8)
    """
    _check_options(method, phi, sigma, particles, iterations)
    if seed is not None and seed < 0:
        raise SettingsError(f"seed must be at least 0, not {seed}")
    table = read_table("series", series if continuous else _flat(series))
    names = tuple(table.names)
    if continuous:
        known, (data, centre) = (), _measurements(table, sigma)
    else:
        known, data = _labels(table, categories, sigma)
        centre = np.zeros_like(data.mean)
    dims = len(data.mean)
    if dims == 0:
        return LatentFit(known, np.zeros(0), np.zeros((0, 0)), 0.0, names)

    full = phi == "full"
    start = np.eye(dims) if full else np.ones((dims, 1))
    model = np.column_stack([(1 - _START_PERSISTENCE) * data.mean, _START_PERSISTENCE * start])
    keys = np.random.SeedSequence(seed).generate_state(iterations, np.uint64)
    model = _iterate(data, model, method, particles, keys)
    matrix = _matrix(model)
    likelihood = log_likelihood(data, model, particles, seed)
    return LatentFit(known, model[:, 0] + centre - matrix @ centre, matrix, likelihood, names)


def log_likelihood(data: Series, model: NDArray[np.float64], particles: int, seed: int) -> float:
    """The filter's estimate of ln p(series) under coefficients laid out as in `particles`."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    trace, sums = _workspace(model, 1, particles)
    return sweep(data, model, _PENALTIES, False, False, key, trace, sums)


def _iterate(
    data: Series, model: NDArray[np.float64], method: str, particles: int, keys: NDArray[Any]
) -> NDArray[np.float64]:
    """Run one EM iteration for each key. The last quarter are averaged, to calm the noise."""
    brute_force = method == "bpem"
    length = max(len(data.codes), len(data.measurements))
    trace, sums = _workspace(model, length if brute_force else 1, particles)
    penalties = _PENALTIES if method in ("lamore", "amore") else _PENALTIES._replace(amor=0.0)
    iterates = []
    for key in keys:
        sweep(data, model, penalties, not brute_force, method == "lamore", key, trace, sums)
        if brute_force:
            _regress(trace, model)
        radius = np.abs(np.linalg.eigvals(_matrix(model))).max()
        if radius > MAX_PERSISTENCE:
            model[:, 1:] *= MAX_PERSISTENCE / radius
        iterates.append(model.copy())
    return np.mean(iterates[len(iterates) * 3 // 4 :], axis=0)


def _regress(trace: Trace, model: NDArray[np.float64]) -> None:
    """The brute-force M-step: weighted least squares over every stored particle."""
    weights = trace.weights.ravel().astype(float)
    for d in range(len(model)):
        sources = [d] if model.shape[1] == 2 else range(len(model))
        z = np.stack([np.ones(len(weights)), *(trace.before[:, j].ravel() for j in sources)])
        gram, cross = (z * weights) @ z.T, (z * weights) @ trace.after[:, d].ravel()
        model[d] = np.linalg.lstsq(gram, cross)[0]


def _matrix(model: NDArray[np.float64]) -> NDArray[np.float64]:
    """Φ as a square matrix, from coefficients in either layout of `particles`."""
    return np.diag(model[:, 1]) if model.shape[1] == 2 else model[:, 1:].copy()


def _workspace(model: NDArray[np.float64], steps: int, particles: int) -> tuple[Trace, bam.Sums]:
    """Allocate what `sweep` needs to keep the particles of so many steps."""
    dims, count = len(model), -(-particles // LANES) * LANES
    if steps * dims * count > _MAX_STORED_PARTICLES:
        raise InputError(
            f"bpem would store {steps * dims * count:,} particles, over its limit of"
            f" {_MAX_STORED_PARTICLES:,}; use fewer particles or another method"
        )
    before, after = np.empty((2, steps, dims, count), np.float32)
    trace = Trace(np.empty((steps, count), np.float32), before, after)
    return trace, bam.new_sums(dims, full=model.shape[1] > 2)


def _flat(series: Any) -> Any:
    """The series in a form that keeps its labels intact: one may be a tuple, and 1 is not 1.0."""
    if isinstance(series, Mapping) or hasattr(series, "__array__"):
        return series
    items = list(series)
    is_table = any(isinstance(item, list | np.ndarray) for item in items)
    return items if is_table else np.fromiter(items, object, len(items))


def _labels(
    table: Table, categories: Sequence[Hashable] | None, sigma: float
) -> tuple[tuple[Any, ...], Series]:
    """Check a table of labels. Returns the categories, and the series of their codes."""
    if len(table.columns) != 1:
        raise InputError(
            f"labels are one series, not {table.rows:,} rows of {len(table.columns):,} columns;"
            " choose a column, or for measurements pass continuous=True"
        )
    items = [item for item in table.columns[0].tolist() if item is not None and item == item]
    if not items:
        raise InputError("the series has no values")
    if categories is None:
        try:
            categories = sorted(set(items), key=lambda item: (isinstance(item, str), item))
        except TypeError:  # such as the members of an enum
            categories = sorted(set(items), key=str)
    index = {label: code for code, label in enumerate(categories)}
    if len(index) < len(categories):
        raise InputError(f"categories must be distinct, not {categories!r}")
    if len(index) > MAX_CATEGORIES:
        raise InputError(f"{len(index):,} labels; a batch fit takes at most {MAX_CATEGORIES}")
    try:
        codes = np.array([index[item] for item in items], np.int64)
    except KeyError as error:
        raise InputError(f"label {error.args[0]!r} is not among the categories") from None
    counts = np.bincount(codes, minlength=len(categories)) + 0.5
    mean = np.log(counts[:-1] / counts[-1])
    return tuple(categories), Series(codes, np.empty((0, 0)), mean, float(sigma))


def _measurements(table: Table, sigma: float) -> tuple[Series, NDArray[np.float64]]:
    """Check a table of measurements. Returns their series, centred, and the centre.

    They are centred because the particles are float32, and would lose digits to a large mean.
    """
    check_upright("series", table, "measurements")
    values = np.array([as_floats("measurements", column) for column in table.columns]).T
    values = values[~np.isnan(values).any(axis=-1)]
    if not values.size or not np.isfinite(values).all():
        raise InputError("measurements must be finite numbers with shape (T,) or (T, D)")
    centre = values.mean(axis=0)
    centred = np.ascontiguousarray(values - centre)
    return Series(np.empty(0, np.int64), centred, np.zeros_like(centre), float(sigma)), centre


def _check_options(method: str, phi: str, sigma: float, particles: int, iterations: int) -> None:
    if method not in METHODS:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    if phi not in ("diagonal", "full"):
        raise SettingsError(f"phi must be 'diagonal' or 'full', not {phi!r}")
    if not 2 <= particles <= MAX_PARTICLES:
        raise SettingsError(f"particles must be from 2 to {MAX_PARTICLES:,}, not {particles}")
    if not (0 < sigma < 1e6 and iterations >= 1):
        raise SettingsError("sigma must be from 0 to 1e6, and iterations at least 1")
