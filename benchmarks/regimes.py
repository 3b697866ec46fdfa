"""Count channels: finding regimes, forecasting real counts, and the cost of an event."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal, special, stats

from benchmarks.common import Table, best_seconds, data
from benchmarks.workload import feed, interleaved
from streamcat.channels.registry import new_channel
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.logs import LogFormat, open_log
from streamcat.regimes import RegimeModel, calibrate_weights, fit_regimes, simulate
from streamcat.regimes.cluster import cluster, value_points
from streamcat.regimes.renes import smooth
from streamcat.values.batch import Batch, Text

Array = NDArray[Any]

_LAGS = [[[1], [0.9, 0.1]], [[1], [0.1, 0.9], [0.1, 0.45, 0.45], [0.1, 0.1, 0.4, 0.4]]]
_SHARED: dict[str, Any] = {"lags": _LAGS, "start": [0.6, 0.4]}
SCENARIOS = {
    "close": RegimeModel([1, 1.5], [0.05, 0.6], [[0.9, 0.1], [0.2, 0.8]], **_SHARED),
    "close, long": RegimeModel([1, 1.5], [0.05, 0.6], 0.98, **_SHARED),
    "apart": RegimeModel([1, 10], [0.05, 0.4], 0.98, **_SHARED),
    "Poisson": RegimeModel([3, 8], [0, 0], 0.98, shapes=[1e6, 1e6]),
}
_LENGTH, _WARM_UP = 500, 100
_REAL = {
    **{f"counts_{name}.csv": ("series", "cases") for name in ("influenza", "campy", "ecoli")},
    "burglary.csv": ("area", "burglaries"),
    "covid.csv": ("country", "cases"),
}


def run(quick: bool) -> list[Table]:
    return [_states(3 if quick else 30, quick), _forecasts(), _cost(20_000 if quick else 400_000)]


def _states(series: int, quick: bool) -> Table:
    columns = [_accuracies(model, series, quick) for model in SCENARIOS.values()]
    return Table(
        "Finding the regimes of simulated counts",
        f"Percent of events given their true regime, over {series} series of {_LENGTH}, with two"
        " regimes given. The first three columns are RrNGINAR with top orders (2, 4). *Close* has"
        " means (1, 1.5), thinning (.05, .6) and stays with probability (.9, .8); *long* stays"
        " with .98; *apart* is long with means (1, 10) and thinning (.05, .4). *Poisson* has means"
        " (3, 8) and stays with .98. Live rows come from one engine fed all the series in turn,"
        f" event by event; they and the true filter leave out each series' first {_WARM_UP} events."
        " A method that does not beat the majority class has not helped.",
        ["method", *SCENARIOS],
        [[name, *(f"{100 * column[name]:.1f}" for column in columns)] for name in columns[0]],
    )


def _accuracies(model: RegimeModel, series: int, quick: bool) -> dict[str, float]:
    counts, truth = np.array([simulate(model, _LENGTH, seed) for seed in range(series)]).swapaxes(
        0, 1
    )
    calibrated = calibrate_weights(model, series=1 if quick else 3, seed=1000)

    def renes(**how: Any) -> Callable[[Array], Array]:
        return lambda x: fit_regimes(x, "renes", 2, family="negative-binomial", **how).states

    methods: dict[str, Callable[[Array], Array]] = {
        "K-means on values": lambda x: fit_regimes(x, "kmeans", 2, order=1).states,
        "RENES, weights (4, 1, 1)": renes(weights=(4, 1, 1)),
        "RENES, default weights": renes(),
        "RENES, weights chosen without labels": renes(weights="auto"),
        "RENES, weights calibrated on the true model": renes(weights=calibrated),
        "smoothed ln(1 + x) alone": _smoothed_log,
        "hmmlearn Poisson HMM, smoother": _poisson_hmm,
        "EM from RENES, smoother": lambda x: fit_regimes(x, "model", 2).states,
        "smoother, true parameters": lambda x: model.smooth(x).argmax(axis=1),
    }
    scores = {"majority class": np.maximum(truth.mean(axis=1), 1 - truth.mean(axis=1)).mean()}
    scores |= {
        name: (np.array([*map(label, counts)]) == truth).mean() for name, label in methods.items()
    }
    live = EngineCore(Settings(count=["x"]), details=True).step(interleaved(counts)).channels["x"]
    filters = {
        "live, trailing-window RENES": live.details["renes"].reshape(_LENGTH, series).T,
        "live, served regime": live.regime.reshape(_LENGTH, series).T,  # type: ignore[union-attr]
        "forward filter, true parameters": np.array(
            [model.filter(x).argmax(axis=1) for x in counts]
        ),
    }
    return scores | {name: (z == truth)[:, _WARM_UP:].mean() for name, z in filters.items()}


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
        rows.append(
            [name, *(format(scores[key], style) for key, style in _FORECAST_STYLES.items())]
        )
    return Table(
        "Forecasting real counts",
        "One step ahead with default settings, from each entity's second count on. Exponential"
        " smoothing starts at the entity's first count, and has the rate from .01 to 1 that does"
        " best on the whole file. A rise is a count after one that had grown, to at least 20. Log"
        " loss is in nats, over all counts. The negative-binomial INGARCH(1,1) is fitted to the"
        " whole file and scored on it, with an intercept in proportion to each entity's mean; the"
        " Poisson is at the level smoothed with rate .3. Negative revisions are rejected. The"
        " defaults were tuned on these logs.",
        [
            *("log", "RMSE", "smoothing's RMSE", "its rate", "ratio", "90% interval covers"),
            *(
                "q95 holds in a rise",
                "log loss",
                "INGARCH's",
                "Poisson's log loss",
                "tail under .001",
            ),
        ],
        rows,
    )


_FORECAST_STYLES = {
    "rmse": ",.2f",
    "smoothing": ",.2f",
    "rate": ".2f",
    "ratio": ".3f",
    "coverage": ".1%",
    "rising": ".0%",
    "log_loss": ".3f",
    "ingarch": ".3f",
    "poisson": ".3f",
    "rare": ".2%",
}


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
    held = []
    for code in np.unique(batch.entity.codes):
        rows = np.flatnonzero((batch.entity.codes == code) & ~np.isnan(results.value))
        x, (low, _, high) = results.value[rows], results.quantiles[rows[:-1]].T
        served += ((x[1:] - results.mean[rows[:-1]]) ** 2).sum()
        covered, events = covered + ((low <= x[1:]) & (x[1:] <= high)).sum(), events + len(x) - 1
        held += (x[2:] <= high[1:])[(x[1:-1] > x[:-2]) & (x[1:-1] >= 20)].tolist()
        level = np.full_like(rates, x[0])
        for count in x[1:]:
            smoothing += (count - level) ** 2
            level += rates * (count - level)
    models = engine.queries.scores()[channel]["models"]
    return {
        "rmse": np.sqrt(served / events),
        "smoothing": np.sqrt(smoothing.min() / events),
        "rate": rates[smoothing.argmin()],
        "ratio": np.sqrt(served / smoothing.min()),
        "coverage": covered / events,
        "rising": np.mean(held),
        "log_loss": models["served"]["log_loss"],
        "poisson": models["smoothing"]["log_loss"],
        "rare": (results.tail < 0.001).sum() / (~np.isnan(results.value)).sum(),
    }


def _cost(events: int) -> Table:
    rng = np.random.default_rng(0)
    apart = np.array([simulate(SCENARIOS["apart"], events // 200, rng)[0] for _ in range(200)])
    like = interleaved(apart)
    labels = Text(["a", "b", "c"], rng.choice(3, len(like), p=[0.6, 0.3, 0.1]).astype(np.int32))
    counts = Settings(count=["x"])
    cases = {
        "categorical, 3 labels": (
            Settings(categorical=["x"]),
            Batch(like.entity, like.time, {"x": labels}),
        ),
        "count, the *apart* scenario": (counts, like),
        "count, Poisson around 7": (counts, interleaved(rng.poisson(7, apart.shape))),
        "count, above 100,000": (counts, interleaved(rng.poisson(1e5 * (2 + apart)))),
    }
    seconds = {name: _seconds(*case) for name, case in cases.items()}
    peer = next(iter(seconds.values()))
    return Table(
        "The cost of a count event",
        f"The whole engine on one thread, over {events:,} simulated events of 200 entities, with"
        " refreshes, merges and alerts included. Best of three.",
        ["channel", "µs per event", "ratio to categorical"],
        [[name, f"{1e6 * s / len(like):.2f}", f"{s / peer:.2f}"] for name, s in seconds.items()],
    )


def _seconds(settings: Settings, batch: Batch) -> float:
    EngineCore(settings).step(batch[:1000])  # loads the kernels
    return best_seconds(lambda: feed(EngineCore(settings), batch))
