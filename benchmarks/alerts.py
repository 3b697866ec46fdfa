"""False alarms against the setting, and the delay to detect a change beside river's detectors."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from river.drift import ADWIN, PageHinkley

from benchmarks.common import Table
from streamcat.config.alerts import AlertSettings
from streamcat.engine.core import EngineCore
from streamcat.engine.settings import Settings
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
    return [_false_alarms(quick), _delays(quick)]


def _skewed(rng: Rng, shape: Shape) -> Grid:
    chances = 0.6 ** np.arange(16)
    return rng.choice(16, shape, p=chances / chances.sum())


def _sticky(rng: Rng, shape: Shape, stay: Any = 0.9) -> Grid:
    moves = rng.choice([1, 2, 3, 4, 5], shape, p=[0.7, 0.2, 0.07, 0.025, 0.005])
    return (moves * (rng.random(shape) >= stay)).cumsum(axis=0) % 6


def _poisson(rng: Rng, shape: Shape, factor: Any = 1.0) -> Grid:
    return rng.poisson(factor * rng.uniform(2, 8, shape[1]), shape).astype(float)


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
    streams = {"Skewed labels": _skewed, "A sticky chain": _sticky, "Poisson counts": _poisson}
    rows = []
    for name, make in streams.items():
        settings = {f"{rule}_per_1000": 1 for rule in _RATED.values()}
        results = _score([make(np.random.default_rng(0), shape)], settings)
        raised = Counter(alert.kind for alert in results.alerts)
        thousands = (results.n > AlertSettings.warm_up).sum() / 1000
        rows.append([name, *(f"{raised[kind] / thousands:.2f}" for kind in _RATED)])
    method = (
        f"Alerts per 1,000 events, at a setting of 1, for {shape[1]} simulated entities that never"
        " change. Only counts have regimes."
    )
    return Table("False alarms", method, ["Stream", *_RATED.values()], rows)


def _changes(rng: Rng, changed: NDArray[np.bool_]) -> dict[str, Grid]:
    shape: Any = changed.shape
    usual = _skewed(rng, shape)
    return {
        "Common labels vanish": np.where(changed, np.minimum(usual + 2, 15), usual),
        "A sticky chain turns restless": _sticky(rng, shape, np.where(changed, 0.5, 0.9)),
        "A count rises by 40%": _poisson(rng, shape, np.where(changed, 1.4, 1.0)),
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
        theirs = (_at_rate(make, grid[:, :planted], _false_rate(ours)) for make in peers.values())
        rows.append([name, *(f"{_mean_delay(alarms):.1f}" for alarms in (ours, *theirs))])
    method = (
        f"The mean delay in events, where a miss counts as {_HORIZON}, as {planted} of {entities}"
        " simulated entities change. Each has its own river detector on its values, tuned in"
        " hindsight to streamcat's rate of false alarms."
    )
    return Table("Detecting a change", method, ["Change", "streamcat", *peers], rows)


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


def _mean_delay(fired: Grid) -> float:
    after = fired[_CHANGE:]
    return float(np.where(after.any(axis=0), after.argmax(axis=0) + 1, _HORIZON).mean())
