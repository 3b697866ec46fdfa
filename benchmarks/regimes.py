"""Count channels: finding simulated regimes, and forecasting real counts."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal, special, stats

from benchmarks.common import Table, data
from benchmarks.workload import interleaved
from streamcat.channels.registry import new_channel
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.logs import LogFormat, open_log
from streamcat.regimes import RegimeModel, fit_regimes, simulate
from streamcat.regimes.cluster import cluster, value_points
from streamcat.regimes.renes import smooth
from streamcat.values.batch import Batch

Array = NDArray[Any]

_LAGS = [[[1], [0.9, 0.1]], [[1], [0.1, 0.9], [0.1, 0.45, 0.45], [0.1, 0.1, 0.4, 0.4]]]
_SHARED: dict[str, Any] = {"lags": _LAGS, "start": [0.6, 0.4]}
SCENARIOS = {
    "close": RegimeModel([1, 1.5], [0.05, 0.6], [[0.9, 0.1], [0.2, 0.8]], **_SHARED),
    "apart": RegimeModel([1, 10], [0.05, 0.4], 0.98, **_SHARED),
}
_LENGTH, _WARM_UP = 500, 100
_REAL = {
    **{f"counts_{name}.csv": ("series", "cases") for name in ("influenza", "campy", "ecoli")},
    "burglary.csv": ("area", "burglaries"),
    "covid.csv": ("country", "cases"),
}


def run(quick: bool) -> list[Table]:
    return [_states(3 if quick else 30), _forecasts()]


def _states(series: int) -> Table:
    columns = [_accuracies(model, series) for model in SCENARIOS.values()]
    return Table(
        "Finding the regimes of simulated counts",
        f"Percent of events given their true regime, over {series} RrNGINAR series of {_LENGTH}."
        " *Close* regimes have means 1 and 1.5 and are short; those *apart* have 1 and 10 and are"
        f" long. The live row leaves out each series' first {_WARM_UP} events.",
        ["Method", *SCENARIOS],
        [[name, *(f"{100 * column[name]:.1f}" for column in columns)] for name in columns[0]],
    )


def _accuracies(model: RegimeModel, series: int) -> dict[str, float]:
    counts, truth = np.array([simulate(model, _LENGTH, seed) for seed in range(series)]).swapaxes(
        0, 1
    )
    methods: dict[str, Callable[[Array], Array]] = {
        "K-means on values": lambda x: fit_regimes(x, "kmeans", 2, order=1).states,
        "RENES": lambda x: fit_regimes(x, "renes", 2, family="negative-binomial").states,
        "Smoothed ln(1 + x)": _smoothed_log,
        "hmmlearn's Poisson HMM": _poisson_hmm,
        "EM from RENES": lambda x: fit_regimes(x, "model", 2).states,
    }
    scores = {"Majority class": np.maximum(truth.mean(axis=1), 1 - truth.mean(axis=1)).mean()}
    scores |= {
        name: (np.array([*map(label, counts)]) == truth).mean() for name, label in methods.items()
    }
    live = EngineCore(Settings(count=["x"])).step(interleaved(counts)).channels["x"]
    served = live.regime.reshape(_LENGTH, series).T
    return scores | {"Live, as served": (served == truth)[:, _WARM_UP:].mean()}


def _smoothed_log(x: Array) -> Array:
    level = np.empty(len(x))
    smooth(np.log1p(x), level)
    return cluster(value_points(level), 2)


def _poisson_hmm(x: Array) -> Array:
    from hmmlearn.hmm import PoissonHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    hmm = PoissonHMM(2, n_iter=100, init_params="")
    hmm.startprob_, hmm.transmat_ = np.full(2, 0.5), np.array([[0.9, 0.1], [0.1, 0.9]])
    hmm.lambdas_ = x.mean() * np.array([[0.5], [1.5]])
    states = hmm.fit(x[:, None]).predict_proba(x[:, None]).argmax(axis=1)
    return hmm.lambdas_[:, 0].argsort().argsort()[states]


def _forecasts() -> Table:
    rows = []
    for name, (entity, channel) in _REAL.items():
        how = LogFormat(entity=entity)
        with open_log(data(name), [new_channel(channel, "count")], how) as log:
            batch = log.read_all()
        scores = forecast_scores(batch, channel) | {"ingarch": _ingarch(batch, channel)}
        cells = (format(scores[key], style) for key, style in _FORECAST_STYLES.items())
        rows.append([f"`{name}`", *cells])
    method = (
        "One step ahead, with default settings, which were tuned on these logs. RMSE is over that"
        " of exponential smoothing at its best rate. The negative-binomial INGARCH(1,1) is fitted"
        " to the file that it is scored on."
    )
    header = ["Log", "RMSE", "90% interval covers", "Log-loss", "INGARCH's"]
    return Table("Forecasting real counts", method, header, rows)


_FORECAST_STYLES = {"ratio": ".3f", "coverage": ".1%", "log_loss": ".3f", "ingarch": ".3f"}


def _ingarch(batch: Batch, channel: str) -> float:
    """The least log loss of m_t = ω + a x_{t-1} + b m_{t-1}, starting from the first count."""
    counts = np.asarray(batch.channels[channel])
    series = [counts[rows] for rows in batch.entity.groups(~np.isnan(counts)).values()]

    def loss(free: Array) -> float:
        (omega, a, size), b = np.exp(free[:3]), special.expit(free[3])
        pushes = (np.r_[x[0] + 0.5, omega * x.mean() + a * x[:-1]] for x in series)
        means = np.concatenate([signal.lfilter([1], [1, -b], push) for push in pushes])
        return float(
            -stats.nbinom.logpmf(np.concatenate(series), size, size / (size + means)).mean()
        )

    return float(optimize.minimize(loss, [-3.0, -0.7, 1.0, -0.5], method="Nelder-Mead").fun)


def forecast_scores(batch: Batch, channel: str) -> dict[str, float]:
    """The served forecast beside exponential smoothing at its best rate in hindsight."""
    engine = EngineCore(Settings(count=[channel]))
    results: Any = engine.step(batch).channels[channel]
    rates = np.arange(1, 101) / 100
    served, smoothing, covered, events = 0.0, np.zeros_like(rates), 0, 0
    for code in np.unique(batch.entity.codes):
        rows = np.flatnonzero((batch.entity.codes == code) & ~np.isnan(results.value))
        x, (low, _, high) = results.value[rows], results.quantiles[rows[:-1]].T
        served += ((x[1:] - results.mean[rows[:-1]]) ** 2).sum()
        covered, events = covered + ((low <= x[1:]) & (x[1:] <= high)).sum(), events + len(x) - 1
        level = np.full_like(rates, x[0])
        for count in x[1:]:
            smoothing += (count - level) ** 2
            level += rates * (count - level)
    models = engine.queries.scores()[channel]["models"]
    return {
        "ratio": np.sqrt(served / smoothing.min()),
        "coverage": covered / events,
        "log_loss": models["served"]["log_loss"],
        "poisson": models["smoothing"]["log_loss"],
    }
