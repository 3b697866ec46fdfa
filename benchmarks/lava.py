"""The LAMORE paper's comparison of four ways to fit the latent model."""

import time

import numpy as np

from benchmarks.common import Table
from streamcat.lava.fit import METHODS, fit_latent
from streamcat.lava.simulation import random_parameters, simulate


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
    ]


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
    series, start = simulate(*random_parameters(3, rng), 500, rng), time.perf_counter()
    fit_latent(series, method=method, particles=particles)
    return f"{time.perf_counter() - start:.3f} s"
