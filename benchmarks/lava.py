"""The LAMORE paper's comparison of four ways to fit the latent model, and live estimates."""

import numpy as np

from benchmarks.common import Table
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
    count = 2 if quick else 100
    method = (
        "The LAMORE paper's four methods, with 256 particles: the mean squared error of c and Φ's"
        f" diagonal over {count} simulated series of 3 labels."
    )
    rows = [_errors(count, length) for length in (50, 100, 500)]
    recovery = Table("Recovering (c, Φ)", method, ["Events", *METHODS], rows)
    return [recovery, _live(1 if quick else 5)]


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
    rows = []
    for name in ("0.2 to 0.97", "all 0.2", "all 0.9"):
        figures, phi = [], POPULATIONS[name]
        for seed in range(runs):
            labels = simulated(phi, seed)
            found, loss = live(labels)
            errors = found["phi"] - phi[:, None]
            covered = np.mean(np.abs(errors) < 1.645 * found["phi_sd"])
            figures.append([np.nanmean(errors**2), covered, loss / true_loss(labels, phi) - 1])
        square, covered, excess = np.mean(figures, axis=0)
        rows.append([name, f"{square**0.5:.3f}", f"{covered:.0%}", f"{excess:.2%}"])
    method = (
        f"Φ as read from 40 simulated entities after 500 events each, over {runs} logs. The excess"
        " is the latent member's log-loss above that of an exact filter with the true parameters."
    )
    header = ["True Φ", "RMSE", "Within 1.645 `phi_sd`", "Excess"]
    return Table("Live persistence", method, header, rows)


def _errors(count: int, length: int) -> list[str]:
    rng, errors = np.random.default_rng(0), []
    for _ in range(count):
        c, phi = random_parameters(3, rng)
        series = simulate(c, phi, length, rng)
        fits = (fit_latent(series, method=m, particles=256, categories=range(3)) for m in METHODS)
        errors.append([np.mean(np.r_[fit.c - c, np.diag(fit.phi - phi)] ** 2) for fit in fits])
    return [str(length), *(f"{error:.4f}" for error in np.mean(errors, axis=0))]
