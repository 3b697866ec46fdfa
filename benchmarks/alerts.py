"""False alarms against the setting, and the delay to detect a change beside river's detectors."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from river.drift import ADWIN, PageHinkley

from benchmarks.common import Table, data
from streamcat.channels.registry import new_channel
from streamcat.config.alerts import AlertSettings
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
from streamcat.lava.simulation import simulate
from streamcat.logs import LogFormat, open_log
from streamcat.results.events import Results
from streamcat.values.batch import Batch, Text

Grid = NDArray[Any]  # (events of an entity, entities): whole numbers are labels, floats are counts
Rng = np.random.Generator
Shape = tuple[int, int]

_SETTLED, _CHANGE, _HORIZON = 200, 600, 50  # in an entity's events
_RATED = {"unlikely": "unlikely", "sustained": "sustained", "regime_change": "regime"}
_SEARCH_STEPS = 10
_LABELS = [f"label {code}" for code in range(16)]


def run(quick: bool) -> list[Table]:
    return [_false_alarms(quick), _delays(quick), _retail(quick)]


def _skewed(rng: Rng, shape: Shape, ratio: float = 0.6) -> Grid:
    chances = ratio ** np.arange(16)
    return rng.choice(16, shape, p=chances / chances.sum())


def _sticky(rng: Rng, shape: Shape, stay: Any = 0.9) -> Grid:
    moves = rng.choice([1, 2, 3, 4, 5], shape, p=[0.7, 0.2, 0.07, 0.025, 0.005])
    return (moves * (rng.random(shape) >= stay)).cumsum(axis=0) % 6


def _latent(rng: Rng, shape: Shape) -> Grid:
    c, phi = rng.normal(-0.3, 0.2, (shape[1], 3)), np.tile(0.85 * np.eye(3), (shape[1], 1, 1))
    return simulate(c, phi, shape[0], rng).T


def _poisson(rng: Rng, shape: Shape, factor: Any = 1.0) -> Grid:
    return rng.poisson(factor * rng.uniform(2, 8, shape[1]), shape).astype(float)


def _overdispersed(rng: Rng, shape: Shape) -> Grid:
    return rng.poisson(rng.gamma(1.5, rng.uniform(2, 20, shape[1]), shape)).astype(float)


def _score(grids: list[Grid], alerts: dict[str, Any]) -> Results:
    """The entities take turns, so row r of the results is cell r of a flattened grid."""
    length, entities = grids[0].shape
    columns = {
        f"x{j}": grid.ravel() if grid.dtype == float else Text(_LABELS, grid.ravel().astype("i4"))
        for j, grid in enumerate(grids)
    }
    labelled = [name for name, column in columns.items() if isinstance(column, Text)]
    counts = [name for name in columns if name not in labelled]
    who = Text(list(map(str, range(entities))), np.tile(np.arange(entities, dtype="i4"), length))
    engine = EngineCore(Settings(categorical=labelled, count=counts, alerts=alerts))
    return engine.step(Batch(who, np.full(len(who), np.nan), columns))


def _false_alarms(quick: bool) -> Table:
    shape = (100, 50) if quick else (1500, 200)
    streams: dict[str, list[Callable[[Rng, Shape], Grid]]] = {
        "16 skewed labels": [_skewed],
        "sticky Markov chain, 6 labels": [_sticky],
        "latent VAR, 4 labels": [_latent],
        "Poisson counts": [_poisson],
        "overdispersed counts": [_overdispersed],
        "skewed, sticky and Poisson together": [_skewed, _sticky, _poisson],
        "a fair coin": [lambda rng, shape: rng.integers(2, size=shape)],
    }
    rows = []
    for seed, (name, makers) in enumerate(streams.items()):
        rng = np.random.default_rng(seed)
        grids, cells = [make(rng, shape) for make in makers], []
        for setting in (1, 5):
            results = _score(grids, {f"{rule}_per_1000": setting for rule in _RATED.values()})
            raised = Counter(alert.kind for alert in results.alerts)
            thousands = (results.n > AlertSettings.warm_up).sum() / 1000
            cells += [f"{raised[k] / thousands / setting:.2f}×" for k in _RATED]
        rows.append([name, *cells, f"{raised['drift'] / thousands:.3f}"])
    method = (
        f"Simulated streams that never change: {shape[1]} entities with {shape[0]:,} events each,"
        " from a cold start, so every alert is false. The first six columns are the rate as a"
        " multiple of a setting of 1 or 5 per 1,000 events. Drift has no such setting, and is"
        " per 1,000 events. Only counts have regimes, and a coin has no unlikely side."
    )
    header = ["stream", *(f"{rule} at {setting}" for setting in (1, 5) for rule in _RATED.values())]
    return Table("False alarms", method, [*header, "drift"], rows)


def _changes(rng: Rng, changed: NDArray[np.bool_]) -> dict[str, Grid]:
    shape: Any = changed.shape
    usual = _skewed(rng, shape)
    return {
        "rare labels become common": np.where(changed, _skewed(rng, shape, 0.85), usual),
        "the two commonest labels vanish": np.where(changed, np.minimum(usual + 2, 15), usual),
        "a sticky chain turns restless": _sticky(rng, shape, np.where(changed, 0.5, 0.9)),
        "a count doubles": _poisson(rng, shape, np.where(changed, 2.0, 1.0)),
        "a count rises by 40%": _poisson(rng, shape, np.where(changed, 1.4, 1.0)),
    }


def _delays(quick: bool) -> Table:
    entities, planted = (12, 3) if quick else (600, 150)
    changed = np.zeros((_CHANGE + _HORIZON, entities), np.bool_)
    changed[_CHANGE:, :planted] = True
    peers: dict[str, Callable[[float], Any]] = {
        "ADWIN": lambda caution: ADWIN(delta=10 ** (-12 * caution**2), clock=1),
        "Page-Hinkley": lambda caution: PageHinkley(delta=2.5, threshold=10 * 300**caution),
    }
    rows = []
    for name, grid in _changes(np.random.default_rng(0), changed).items():
        results = _score([grid], {"drift": False})
        fired = np.zeros(grid.size, np.bool_)
        fired[[alert.row for alert in results.alerts]] = True
        ours = fired.reshape(grid.shape)[:, :planted]
        rows.append([name, "streamcat", *_outcome(ours)])
        surprise = results.channels["x0"].surprise.reshape(grid.shape)
        for peer, make in peers.items():
            for what, values in (("values", grid), ("streamcat's surprise", surprise)):
                theirs = _at_rate(make, values[:, :planted], _false_rate(ours))
                rows.append(["", f"{peer} on {what}", *_outcome(theirs)])
        if grid.dtype == float:
            fired[:] = False
            fired[[alert.row for alert in results.alerts if alert.kind == "regime_change"]] = True
            rows.append(["", "streamcat's regime rule alone", *_outcome(ours)])
            theirs = _at_rate(peers["Page-Hinkley"], grid[:, :planted], _false_rate(ours))
            rows.append(["", "Page-Hinkley on values, at that rate", *_outcome(theirs)])
    method = (
        f"Of {entities} simulated entities, {planted} change after {_CHANGE} events. streamcat"
        " uses its rules for one entity at their defaults. Each entity has its own river"
        " detector, fed either the values (a label as its rank) or streamcat's surprise, scaled"
        " to a standard deviation of 10. ADWIN checks at every event, and Page-Hinkley tolerates"
        " a quarter of a standard deviation. Each detector's threshold is tuned with hindsight to"
        f" streamcat's false-alarm rate over events {_SETTLED} to {_CHANGE}. Delay is in the"
        f" entity's events, and a miss counts as {_HORIZON}."
    )
    header = ["change", "detector", "false alarms per 1,000", f"found within {_HORIZON}"]
    return Table("Delay to detect a change", method, [*header, "median delay", "mean delay"], rows)


def _retail(quick: bool) -> Table:
    with open_log(
        data("retail.csv.gz"), [new_channel("Quantity", "count")], LogFormat(entity="CustomerID")
    ) as log:
        batch = log.read_all()[: 5000 if quick else None]
    raised = Counter(
        alert.kind for alert in EngineCore(Settings(count=["Quantity"])).step(batch).alerts
    )
    return Table(
        "Alerts on retail quantities",
        f"The {len(batch):,} events of `retail.csv.gz` in file order, with default settings.",
        ["kind", "alerts", "per 1,000 events"],
        [[kind, f"{n:,}", f"{1000 * n / len(batch):.2f}"] for kind, n in raised.most_common()],
    )


def _at_rate(make: Callable[[float], Any], values: Grid, rate: float) -> Grid:
    """The detector's alarms at the caution, from 0 to 1, that comes nearest a false-alarm rate."""
    calm = values[_SETTLED:_CHANGE]
    series = (10 * (values - calm.mean(axis=0)) / calm.std(axis=0)).T.tolist()
    low, high, tried = 0.0, 1.0, []
    for _ in range(_SEARCH_STEPS):
        caution = (low + high) / 2
        tried.append(np.array([_alarms(make(caution), one) for one in series]).T)
        low, high = (caution, high) if _false_rate(tried[-1]) > rate else (low, caution)
    return min(tried, key=lambda fired: abs(_false_rate(fired) - rate))


def _alarms(detector: Any, values: list[float]) -> list[bool]:
    return [detector.update(value) or detector.drift_detected for value in values]


def _false_rate(fired: Grid) -> float:
    return float(1000 * fired[_SETTLED:_CHANGE].mean())


def _outcome(fired: Grid) -> list[str]:
    after = fired[_CHANGE:]
    found = after.any(axis=0)
    delays = np.where(found, after.argmax(axis=0) + 1, _HORIZON)
    figures = (_false_rate(fired), found.mean(), np.median(delays), delays.mean())
    return list(map(format, figures, (".2f", ".0%", ".0f", ".1f")))
