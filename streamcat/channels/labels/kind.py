"""The processor of a categorical or binned channel: its arrays, and how they reach the kernel."""

from typing import TYPE_CHECKING, Any

import numpy as np

from streamcat.channels.labels import blend, members, scores, step
from streamcat.channels.layout import (
    SCORE,
    Array,
    Arrays,
    Events,
    Layout,
    Step,
    stable_hash,
    widen,
    zeros,
)
from streamcat.granger.online import merge_mtd, solve_mtd
from streamcat.kernels.simd import LANES
from streamcat.lava import stream
from streamcat.lava.population import START_PAIR, START_SIGMA, Prior, PriorSums, merge_prior

if TYPE_CHECKING:
    from streamcat.engine.settings import Channel, Settings

_FIRST_CAPACITY = 4
_FREQUENCY_MEMORY_EVENTS = 200_000


class LabelProcessor:
    """Arrays have room for a number of codes that doubles as labels are listed.

    A step takes `code`, as in `step.step_labels`, and `id`, the hash of each event's label.
    """

    def __init__(self, channel: "Channel", settings: "Settings", details: bool) -> None:
        self._settings, self._details = settings, details
        self._closed = channel.kind == "bins"  # no label can ever be unlisted
        self._salt = stable_hash(f"{settings.seed}:{channel.name}") >> 2
        self._sources = len(settings.channels) if len(settings.channels) > 1 else 0
        bins = (len(other.bin_labels) for other in settings.channels)
        self._source_codes = 1 + max(settings.max_labels, settings.states, *bins)

    def new_population(self) -> Arrays:
        population = zeros(self._population_layout(_FIRST_CAPACITY))
        population["codes"][:] = 1
        population["sigma"][:] = START_SIGMA
        population["weights"][:] = blend.START_WEIGHTS
        self._refresh(population)
        return population

    def state_layout(self, population: Arrays) -> Layout:
        capacity, settings = len(population["ids"]), self._settings
        dims = min(capacity - 2, settings.latent_labels)
        return {
            "listed": (np.int64, ()),
            "ids": (np.uint64, (capacity,)),
            "next": (np.float64, (capacity,)),
            "members": (np.float32, (capacity, LANES)),
            "sources": (np.uint8, (self._sources,)),
            "tilt": (np.float32, (2, LANES)),
            **members.own_layout(capacity),
            **stream.latent_layout(dims, settings.particles, settings.phi == "full"),
        }

    def statistics_layout(self, population: Arrays) -> Layout:
        capacity = len(population["ids"])
        shapes = {
            "outcomes": (capacity,),
            "pooled": population["pooled"].shape,
            "recency": population["recency"].shape,
            "transitions": (capacity, 5),
            "scale": (2,),
            "slopes": population["blend_model"].shape,
            "shares": population["joint"].shape,
        }
        board = {SCORE + name: entry for name, entry in scores.scores_layout(capacity).items()}
        return {name: (np.int64, shape) for name, shape in shapes.items()} | board

    def bind(self, state: Arrays, population: Arrays, statistics: Arrays) -> Step:
        codes, latent = int(population["codes"][0]), _pick(stream.Latent, state)
        arguments = (
            step.State(_pick(step.Promise, state), _pick(members.Own, state), latent),
            step.Population(
                population["ids"][:codes],
                population["frequency"][:codes],
                population["earlier_frequency"][: codes - 1],
                _pick(members.Pooled, population),
                _pick(Prior, population),
                population["weights"],
                population["joint"],
            ),
            step.Statistics(
                statistics["outcomes"],
                _pick(members.Pooled, statistics),
                _pick(PriorSums, statistics),
                statistics["slopes"],
                statistics["shares"],
            ),
            _pick(scores.Scores, statistics, SCORE),
            step.Scratch(
                stream.new_workspace(latent),
                blend.new_scratch(codes),
                np.zeros(codes),
                np.zeros(2 * LANES, np.int32),
            ),
        )

        def run(events: Events, values: Arrays) -> Arrays:
            count = len(events.row)
            detailed = count if self._details else 0
            out = step.Output(
                *(np.empty(count), np.empty(count), np.empty(count), np.zeros((count, codes))),
                *(np.zeros((detailed, LANES), np.float32), np.zeros((detailed, codes))),
            )
            step.step_labels(*arguments, events, values["code"], values["id"], self._salt, out)
            columns = out._asdict()
            if not self._details:
                del columns["models"], columns["latent_mean"]
            return columns

        return run

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        events = int(statistics["outcomes"].sum())
        if not events:
            return
        population["seen"] += events
        seen = int(population["seen"][0])
        population["totals"] *= np.exp(-events / _FREQUENCY_MEMORY_EVENTS)
        population["totals"] += statistics["outcomes"]
        pooled, additions = _pick(members.Pooled, population), _pick(members.Pooled, statistics)
        members.merge_counts(pooled, additions, population["codes"][0])
        merge_prior(_pick(Prior, population), _pick(PriorSums, statistics))
        model = population["blend_model"]
        blend.merge_blend(population["weights"], model, statistics["slopes"], events, seen)
        if self._sources:
            merge_mtd(population["expected"], statistics["shares"], 0.25 * seen + 200.0)
        self._refresh(population)

    def describe(self, entity: Arrays, population: Arrays) -> dict[str, Any]:
        """Labels appear as their current codes. One that has lost its code joins code 0."""
        listed = int(entity["listed"])
        current = entity["ids"][:listed] == population["ids"][:listed]
        forecast = {k: float(entity["next"][k]) for k in range(1, listed) if current[k]}
        tracked = entity["tracks"][stream.LABEL, : entity["dims"]].tolist()
        model = entity["coefficients"][stream.IN_USE]
        return {
            "events": int(entity["history"][members.STEPS]),
            "next": forecast,
            "next_other": float(entity["next"][0] + entity["next"][:listed][~current].sum()),
            "latent": {
                code: {
                    "mean": float(entity["outlook"][stream.MEAN, d]),
                    "c": float(model[d, 0]),
                    "phi": float(model[d, 1 if model.shape[1] == 2 else 1 + d]),
                }
                for d, code in enumerate(tracked)
                if current[code]
            },
        }

    def persistence(self, state: Arrays) -> Array:
        """The mean of Φ's diagonal, for each of these entities that has a latent dimension."""
        phi, dims = state["coefficients"][:, stream.IN_USE, :, 1:], state["dims"]
        diagonal = phi[:, :, 0] if phi.shape[2] == 1 else phi.diagonal(axis1=1, axis2=2)
        in_use = np.arange(diagonal.shape[1]) < dims[:, None]
        return (diagonal * in_use).sum(axis=1)[dims > 0] / dims[dims > 0]

    def add_label(self, population: Arrays, label_id: int) -> None:
        """Give the next free code to a label."""
        code = int(population["codes"][0])
        if code == len(population["ids"]):
            population.update(widen(population, self._population_layout(2 * code)))
        population["earlier_frequency"][:] = population["frequency"]
        population["codes"] += 1
        population["ids"][code], population["pairs"][code] = label_id, START_PAIR
        self._refresh(population)

    def replace_label(self, population: Arrays, code: int, label_id: int, share: float) -> None:
        """Hand a code to a label that has made up `share` of the unlisted outcomes."""
        for name in ("totals", "pooled", "expected"):
            counts = population[name]
            inherited = counts[..., 0] * share
            counts[..., 0] += counts[..., code] - inherited
            counts[..., code] = inherited
        population["pooled"][code] = 0.0
        population["ids"][code], population["pairs"][code] = label_id, START_PAIR
        self._refresh(population)

    def _refresh(self, population: Arrays) -> None:
        """Recompute what follows from the counts."""
        codes = int(population["codes"][0])
        mass = population["totals"][:codes] + 1.0
        # As Good and Turing reasoned, labels seen only once tell how often a new one comes.
        mass[0] = 1e-9 if self._closed else mass[0] - 0.5 + np.count_nonzero(mass[1:] < 2.5) / 2
        frequency = population["frequency"][:codes]
        frequency[:] = mass / mass.sum()
        if self._sources:
            solve_mtd(population["expected"], frequency, population["joint"])

    def _population_layout(self, capacity: int) -> Layout:
        mtd = (1 + self._sources, self._source_codes if self._sources else 1, capacity)
        return {
            "codes": (np.int64, (1,)),  # in use, code 0 included
            "seen": (np.int64, (1,)),
            "ids": (np.uint64, (capacity,)),
            "totals": (np.float64, (capacity,)),
            "frequency": (np.float64, (capacity,)),
            "earlier_frequency": (np.float64, (capacity,)),
            "pooled": (np.float32, (members.POOLED_ROWS, capacity)),
            "recency": (np.float32, (members.RECENCY_CELLS, 2)),
            "pairs": (np.float64, (capacity, 2)),
            "sigma": (np.float64, (1,)),
            "weights": (np.float32, (blend.GATES, LANES)),
            "blend_model": (np.float64, (blend.GATES, LANES + 1, LANES)),
            "expected": (np.float64, mtd),
            "joint": (np.float64, mtd),
        }


def _pick(group: Any, arrays: Arrays, prefix: str = "") -> Any:
    """Fill a named tuple with the arrays that its fields name."""
    return group._make([arrays[prefix + name] for name in group._fields])
