"""The processor of a count channel."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamcat.channels.layout import Arrays, Events, Layout, Step
from streamcat.regimes.live.records import ENTITY, FIXED_ONE, MEMBERS, PRIOR_SUMS, REGIME
from streamcat.regimes.live.stream import COLUMNS, step_counts

if TYPE_CHECKING:
    from streamcat.engine.settings import Channel, Settings

__all__ = ["CountProcessor"]

_MEMBERS = ("level", "wide_level", "heavy_tail", "regimes")
_MEMORY = 2000.0  # the population forgets once its sums weigh more than this


class CountProcessor:
    """Regimes and a forecast of the next count, for every entity of one channel."""

    def __init__(self, channel: "Channel", settings: "Settings") -> None:
        self.channel = channel
        self.states = settings.states
        self.window = settings.window

    def new_population(self) -> Arrays:
        """Regimes with means spread from 1 to 10, held lightly."""
        logs = np.log1p(np.geomspace(1.0, 10.0, self.states))
        sums = [np.ones_like(logs), logs, logs**2 + 4.0, np.full_like(logs, 0.97)]
        return {"regimes": 0.05 * np.stack(sums, axis=1), "weights": np.array([4.0, 2.0, 1.0, 3.0])}

    def state_layout(self, population: Arrays) -> Layout:
        """The records of `regimes.live.records` as plain floats, and the window."""
        return {
            "entity": (np.float64, (ENTITY.itemsize // 8,)),
            "regimes": (np.float64, (self.states * REGIME.itemsize // 8,)),
            "window": (np.float32, (self.window,)),
        }

    def statistics_layout(self, population: Arrays) -> Layout:
        """Fixed-point additions to each array of the population."""
        return {"regimes": (np.int64, (self.states, PRIOR_SUMS)), "weights": (np.int64, (MEMBERS,))}

    def bind(self, state: Arrays, population: Arrays, statistics: Arrays) -> Step:
        """`step` on these arrays."""
        return partial(self.step, state, population, statistics)

    def step(
        self, state: Arrays, population: Arrays, statistics: Arrays, events: Events, values: Arrays
    ) -> Arrays:
        """Score, learn and forecast. `forecast.*` columns are what was expected of each event."""
        length = len(events.row)
        out, labels = np.empty((len(COLUMNS), length)), np.empty((2, length), np.int64)
        quantiles, regime_p = np.empty((length, 3), np.int64), np.empty((length, self.states))
        step_counts(
            state["entity"],
            state["regimes"],
            state["window"],
            _plain(population["regimes"]),
            _plain(population["weights"]),
            statistics["regimes"],
            statistics["weights"],
            _plain(events.row),
            _plain(values["count"]),
            out,
            labels,
            quantiles,
            regime_p,
        )
        columns: Arrays = dict(zip(COLUMNS, out, strict=False))
        columns.update(quantiles=quantiles, regime=labels[0], renes=labels[1], regime_p=regime_p)
        return columns

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        """Add the new sums, and scale the old ones down so that the population can drift."""
        regimes, weights = population["regimes"], population["weights"]
        regimes *= min(_MEMORY / regimes[0, 0], 1.0)
        regimes += statistics["regimes"] / FIXED_ONE
        weights *= min(_MEMORY / weights.sum(), 1.0)
        weights += statistics["weights"] / FIXED_ONE

    def describe(self, entity: Arrays, population: Arrays) -> dict[str, Any]:
        """One entity's forecast, regimes and blend weights; empty before its first count."""
        row = np.ascontiguousarray(entity["entity"]).view(ENTITY)[0]
        if row["events"] == 0:
            return {}
        regimes = np.ascontiguousarray(entity["regimes"]).view(REGIME)
        quantiles = zip(("q05", "q50", "q95"), map(int, row["quantiles"]), strict=True)
        weights = row["weights"] / row["weights"].sum()
        return {
            "value": int(row["last"]),
            "next": {"mean": float(row["mean"]), **dict(quantiles)},
            "regime": int(regimes["p"].argmax()),
            "regime_p": regimes["p"].tolist(),
            "regimes": [
                {name: float(regime[name]) for name in ("mean", "shape", "thinning", "stay")}
                for regime in regimes
            ],
            "level": float(row["level"]),
            "weights": dict(zip(_MEMBERS, weights.tolist(), strict=True)),
        }


def _plain(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only or strided array would make numba compile the kernel a second time."""
    return array if array.flags.carray else array.copy()
