"""The LAMORE paper's comparison of four ways to fit the latent model, and live estimates."""

import numpy as np

from benchmarks.common import Table, best_seconds
from benchmarks.workload import interleaved
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.lava.fit import METHODS, fit_latent
from streamcat.lava.simulation import random_parameters, simulate

POPULATIONS = {
    "0.2 to 0.97": np.linspace(0.2, 0.97, 40),
    "0.2, 0.5, 0.8, 0.95": np.repeat([0.2, 0.5, 0.8, 0.95], 10),
    "all 0.2": np.full(40, 0.2),
    "all 0.5": np.full(40, 0.5),
    "all 0.9": np.full(40, 0.9),
}


def run(quick: bool) -> list[Table]:
    many, few = (2, 2) if quick else (100, 20)
    fit_latent([0, 1])
    header = ["Case", "Series", *METHODS]
    return [
        Table(
            "Recovering (c, Φ)",
            "Mean squared error over c and the diagonal of Φ, with the median over series in"
            " brackets. Simulated: 3 labels, Σ = I, c uniform on ±0.5 and Φ uniform on 0.2 to 0.9;"
            " 256 particles unless stated. Measurements are the state plus unit noise.",
            header,
            [
                *(_errors(f"T={length:,}", many, length) for length in (50, 100, 500)),
                _errors("T=2,000", few, 2000),
                *(_errors(f"T=500, {n:,} particles", few, 500, n) for n in (16, 256, 1024)),
                *(_errors(f"measurements, T={t}", few, t, continuous=True) for t in (50, 500)),
            ],
        ),
        Table(
            "The time of a fit",
            "One simulated series of 500 labels, 40 iterations. Only bpem stores every particle.",
            ["Particles", *METHODS],
            [
                [f"{n:,}", *(_seconds(method, n) for method in METHODS)]
                for n in (64, 256, 1024, 4096)
            ],
        ),
        _live(1 if quick else 8),
    ]


def simulated(phi: np.ndarray, seed: int, c=0.0, length: int = 500) -> np.ndarray:
    """(entities, length) labels: three of them, with Σ = I and each entity's Φ = `phi` I."""
    c = c + np.zeros((len(phi), 2))
    return simulate(c, phi[:, None, None] * np.eye(2), length, np.random.default_rng(seed))


def live(labels: np.ndarray, **settings) -> tuple[dict[str, np.ndarray], float]:
    """What `state` says of each entity and label, and the latent member's log-loss."""
    batch = interleaved(labels, ["0", "1", "2"])
    engine = EngineCore(Settings(categorical=["x"], **settings), details=True)
    results = engine.step(batch)
    states = [
        engine.queries.describe(name)["channels"]["x"]["latent"] for name in batch.entity.values
    ]
    found = {
        key: np.array([[state.get(k, {}).get(key, np.nan) for k in "012"] for state in states])
        for key in ("c", "phi", "phi_sd", "sigma")
    }
    return found, -np.log(results.channels["x"].details["models.latent"]).mean()


def true_loss(labels: np.ndarray, phi: np.ndarray) -> float:
    """The log-loss of an exact filter on a grid that knows Φ, Σ = I and c = 0."""
    axis, loss = np.arange(-14, 14.1, 0.7), 0.0
    odds = np.exp([*np.meshgrid(axis, axis, indexing="ij"), np.zeros((len(axis),) * 2)])
    chances = odds / odds.sum(axis=0)
    move = np.exp(-0.5 * (axis - phi[:, None, None] * axis[:, None]) ** 2)
    move /= move.sum(axis=2, keepdims=True)
    start = np.linalg.matrix_power(move, 300)[:, 0]
    belief = start[:, :, None] * start[:, None]
    for shown in labels.T:
        belief = move.transpose(0, 2, 1) @ belief @ move * chances[shown]
        p = belief.sum(axis=(1, 2), keepdims=True)
        belief, loss = belief / p, loss - np.log(p).mean()
    return loss / labels.shape[1]


def _live(runs: int) -> Table:
    sizes, rows = (16, 32, 48, 64, 256), []
    for name, phi in POPULATIONS.items():
        figures = []
        for seed in range(runs):
            labels = simulated(phi, seed)
            (found, _), best = live(labels), true_loss(labels, phi)
            errors = found["phi"] - phi[:, None]
            covered = np.mean(np.abs(errors) < 1.645 * found["phi_sd"])
            excess = (live(labels, particles=n)[1] / best - 1 for n in sizes)
            figures.append([np.nanmean(found["phi"]), np.nanmean(errors**2), covered, *excess])
        means, (mean, square, covered, *excess) = np.array(figures)[:, 0], np.mean(figures, axis=0)
        reads = f"{mean:.2f} ({means.min():.2f} to {means.max():.2f})"
        rows.append(
            [name, reads, f"{square**0.5:.3f}", f"{covered:.0%}", *map("{:.2%}".format, excess)]
        )
    return Table(
        "Live persistence",
        "Simulated: 40 entities take turns for 500 events each, with 3 labels, Σ = I and c = 0;"
        f" {runs} logs a row. Φ is read from each entity's state at the end, for every label, with"
        " default settings. In brackets is the range of the logs' means. The last columns are the"
        " latent member's log-loss from a cold start, above that of an exact filter with the true"
        " parameters, by number of particles.",
        ["True Φ", "Mean read", "RMSE", "Within 1.645 `phi_sd`", *(f"{n}" for n in sizes)],
        rows,
    )


def _errors(title: str, count: int, length: int, particles=256, continuous=False) -> list[str]:
    rng, errors = np.random.default_rng(0), []
    kind = {"continuous": True} if continuous else {"categories": range(3)}
    for _ in range(count):
        c, phi = random_parameters(3, rng)
        series = simulate(c, phi, length, rng, continuous=continuous)
        fits = (fit_latent(series, method=m, particles=particles, **kind) for m in METHODS)
        errors.append([np.mean(np.r_[fit.c - c, np.diag(fit.phi - phi)] ** 2) for fit in fits])
    cells = (f"{np.mean(column):.4f} ({np.median(column):.4f})" for column in np.transpose(errors))
    return [title, str(count), *cells]


def _seconds(method: str, particles: int) -> str:
    rng = np.random.default_rng(0)
    series = simulate(*random_parameters(3, rng), 500, rng)
    seconds = best_seconds(lambda: fit_latent(series, method=method, particles=particles), 1)
    return f"{seconds:.3f} s"
