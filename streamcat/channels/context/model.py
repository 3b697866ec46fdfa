"""The corrections of one categorical channel: which contexts they use, and their arrays.

`Labels` holds a `Corrections`, and passes on to it the calls for layouts, merges and the summary.
`correction` has the mathematics, and `step` the per-event path.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.context import correction, step
from streamcat.channels.context.step import (
    AGE,
    EARLIER_GAP,
    FACTS,
    FINE_GAP,
    FIRST_OFFER,
    GAP,
    HOUR,
    LAST,
    NOTHING,
    PER_OFFER,
    SECOND,
    WEEKDAY,
)
from streamcat.channels.layout import Array, Arrays, Layout, stable_hash, zeros
from streamcat.channels.part import LARGEST, SCORE, Binding
from streamcat.channels.sampling import value_of
from streamcat.config.model import ModelOptions
from streamcat.kernels.jit import kernel
from streamcat.kernels.simd import LANES

_SMALL, _LARGE = 509, 1021  # rows of a family's table
_SLOTS = 8
_PRIOR_OUTCOMES = 1.0  # that a context is taken to have had, just as expected
_FADE = 1.2  # a context remembers about so many times the events that it has had
_START_WEIGHT = 0.7  # shared among the families
_STIFFNESS = (50.0, 5.0, 10.0)  # of the temperature, the other dense features, and the families
_TILT_RATE = 0.05
_OFFER_MEMORY = 2000.0  # sampled values
_LONGEST_PERIOD_SECONDS = 3 * 3600.0


class Family(NamedTuple):
    """A set of contexts that share a weight: one for each combination of up to three facts.

    For example, (LAST, HOUR) has a context for each last label at each hour. The contexts are
    hashed into `rows` rows, and `about` names the family in the summary.
    """

    about: str
    facts: tuple[int, int, int]
    rows: int = _SMALL


def _family(about: str, *facts: int, rows: int = _SMALL) -> Family:
    a, b, c = (*facts, NOTHING, NOTHING, NOTHING)[:3]
    return Family(about, (a, b, c), rows)


_TIMING = [
    _family("gap", LAST, GAP),
    _family("gap", LAST, FINE_GAP, rows=_LARGE),
    _family("gap", LAST, GAP, SECOND, rows=_LARGE),
    _family("gap", LAST, GAP, EARLIER_GAP, rows=_LARGE),
    _family("time so far", LAST, AGE),
    _family("hour", LAST, HOUR),
    _family("weekday", LAST, WEEKDAY),
]


class _StagePlan(NamedTuple):
    """The features of one stage: a number of dense ones, and then one for each family."""

    dense: int
    families: list[Family]

    @property
    def size(self) -> int:
        return self.dense + len(self.families)

    @property
    def rows(self) -> int:
        return sum(family.rows for family in self.families)

    def prior(self) -> tuple[Array, Array]:
        """Where the weights start, and how stiffly they are held there."""
        families = len(self.families)
        start = np.repeat([0.0, _START_WEIGHT / max(families, 1) ** 0.75], [self.dense, families])
        return start, np.repeat(_STIFFNESS, [1, self.dense - 1, families])

    def table(self) -> Array:
        """The families as the kernel reads them: three facts, the first row and the row count."""
        starts = np.cumsum([0, *(family.rows for family in self.families)])
        rows = [(*f.facts, start, f.rows) for f, start in zip(self.families, starts, strict=False)]
        return np.array(rows, np.int64).reshape(-1, 5)


class Corrections:
    """The settings and the arrays' layouts of one channel's two stages of correction.

    The arrays' names include a hash of the covariates, offers and timing in use. So if those
    settings change, the stored arrays are not found, and the corrections start afresh.
    """

    def __init__(self, options: ModelOptions, channel: str, wanted: bool = True) -> None:
        self._covariates = tuple(options.covariates) if wanted else ()
        self.offers: Sequence[str] = options.offers.get(channel, ()) if wanted else ()
        timing = _TIMING if options.timing and wanted else []
        issued = [family for family in timing if family.facts[1] != FINE_GAP]
        for c, name in enumerate(self._covariates):
            value, size = FACTS + 2 * c, FACTS + 2 * c + 1
            issued += [_family(name, value, LAST, rows=_LARGE), _family(name, size, LAST)]
        arrival = [*timing, _family("label", rows=1)] if self.offers else timing
        dense = FIRST_OFFER + PER_OFFER * len(self.offers) if self.offers else 1
        self._stages = {
            "issue": _StagePlan(int(bool(issued)), issued),
            "arrival": _StagePlan(dense * bool(arrival), arrival),
        }
        self.in_use = bool(issued or arrival)
        read = repr((self._covariates, tuple(self.offers), bool(timing)))
        self._prefix = f"context.{stable_hash(read):x}."

    def population_layout(self, capacity: int) -> Layout:
        """The type and shape of each array. All of them start as zeros."""
        return self._named(self._population(capacity))

    def state_layout(self, capacity: int) -> Layout:
        """One entity's arrays."""
        return self._named(self._state(capacity))

    def statistics_layout(self, capacity: int) -> Layout:
        """The integer sums that a step adds to."""
        scores: Layout = {SCORE + "context": (np.int64, (3,))} if self.in_use else {}
        return self._named(self._sums(capacity)) | scores

    def bind(self, arrays: Binding, capacity: int) -> step.Context:
        """The arrays as the kernels see them."""
        population = self._select(arrays.population, self._population(capacity))
        sums = self._select(arrays.statistics, self._sums(capacity))
        state = self._select(arrays.state, self._state(capacity))
        issue, arrival = (
            correction.Stage(
                population[f"{name}.offsets"],
                population[f"{name}.weights"],
                sums[f"{name}.counts"],
                sums[f"{name}.slopes"],
                np.zeros((stage.size, _padded(capacity)), np.float32),
                np.zeros(len(stage.families), np.int64),
                np.zeros(_padded(capacity), np.float32),
                np.zeros(_padded(capacity), np.float32),
                np.zeros(_padded(stage.size), np.float32),
            )
            for name, stage in self._stages.items()
        )
        rates = np.zeros(LANES, np.float32)
        rates[FIRST_OFFER : self._stages["arrival"].dense] = _TILT_RATE
        known = [population[name] for name in ("means", "sampled", "deviations")]
        return step.Context(
            issue,
            arrival,
            self._stages["issue"].table(),
            self._stages["arrival"].table(),
            step.EntityContext(**state),
            step.Offers._make([arrays.inputs["offers"], *known, sums[LARGEST + "slots"], rates]),
            np.zeros(FACTS + 2 * arrays.events.covariates.shape[1], np.uint64),
            np.zeros(capacity),
            arrays.statistics[SCORE + "context"],
        )

    def merge(self, population: Arrays, statistics: Arrays, events: int, codes: int) -> None:
        """Fold in the statistics of so many events."""
        if not self.in_use:
            return
        learned, sums = (
            self._select(population, self._population(1)),
            self._select(statistics, self._sums(1)),
        )
        learned["seen"] += events
        for name, stage in self._stages.items():
            if stage.size:
                tables = (
                    learned[f"{name}.offsets"],
                    learned[f"{name}.history"],
                    sums[f"{name}.counts"],
                )
                correction.merge_contexts(*tables, codes, _PRIOR_OUTCOMES, _FADE)
                model = (
                    learned[f"{name}.weights"],
                    learned[f"{name}.model"],
                    sums[f"{name}.slopes"],
                )
                correction.merge_weights(*model, *stage.prior(), events, int(learned["seen"][0]))
        if self.offers:
            known = (
                learned["means"],
                learned["sampled"],
                learned["squares"],
                learned["deviations"],
            )
            _merge_offers(*known, sums[LARGEST + "slots"])

    def longest_period(self) -> float:
        """The most seconds between merges: a morning's sales should count by afternoon."""
        return _LONGEST_PERIOD_SECONDS if self.in_use else math.inf

    def forget_code(self, population: Arrays, code: int) -> None:
        """Clear what was learned of a code, since it now stands for another label."""
        learned = self._select(population, self._population(1))
        for name in learned:
            if name.endswith(("offsets", "history", "means", "sampled")):
                learned[name][..., code] = 0.0

    def summary(self, losses: Array, population: Arrays) -> dict[str, Any]:
        """The log-loss before and after correction, each offer's effect, each family's share."""
        learned, importance = self._select(population, self._population(1)), dict[str, float]()
        for name, stage in self._stages.items():
            for f, family in enumerate(stage.families, stage.dense):
                weight, curvature = learned[f"{name}.weights"][f], learned[f"{name}.model"][f, f]
                gain = weight * weight * curvature
                importance[family.about] = importance.get(family.about, 0.0) + gain
        whole = sum(importance.values()) or 1.0
        offers = {}
        for o, name in enumerate(self.offers):
            first, deviation = FIRST_OFFER + PER_OFFER * o, float(learned["deviations"][o])
            effect = float(learned["arrival.weights"][first : first + PER_OFFER].sum())
            offers[name] = {
                "deviation": deviation,
                "log_odds_per_unit": effect / deviation if deviation else 0.0,
            }
        blend, issued = (losses[[step.BLEND, step.ISSUED]] / max(losses[step.EVENTS], 1)).tolist()
        shares = {
            about: float(share / whole) for about, share in importance.items() if about != "label"
        }
        return {
            "blend_log_loss": blend,
            "issued_log_loss": issued,
            "offers": offers,
            "shares": shares,
        }

    def _population(self, capacity: int) -> Layout:
        width, offers = _padded(capacity), len(self.offers)
        layout: Layout = dict.fromkeys(("means", "sampled"), (np.float64, (offers, width)))
        layout |= {"squares": (np.float64, (offers, 2)), "deviations": (np.float64, (offers,))}
        for name, stage in self._stages.items():
            layout[f"{name}.offsets"] = (np.float32, (stage.rows, width))
            layout[f"{name}.history"] = (np.float32, (stage.rows, 2, width))
            layout[f"{name}.weights"] = (np.float32, (_padded(stage.size),))
            layout[f"{name}.model"] = (np.float64, (stage.size + 1, stage.size))
        return layout | {"seen": (np.int64, (1,))}

    def _state(self, capacity: int) -> Layout:
        width, offered = _padded(capacity), bool(self.offers)
        return {
            "clock": (np.float64, (4,)),
            "rows": (np.int32, (len(self._stages["issue"].families),)),
            "references": (np.float32, (len(self.offers), PER_OFFER - 1, capacity)),
            "residuals": (np.float32, (width * offered,)),
            "tilt": (np.float32, (2, LANES * offered)),
        }

    def _sums(self, capacity: int) -> Layout:
        shapes: dict[str, tuple[int, ...]] = {
            LARGEST + "slots": (len(self.offers), capacity, _SLOTS)
        }
        for name, stage in self._stages.items():
            shapes[f"{name}.counts"] = (stage.rows, _padded(capacity))
            shapes[f"{name}.slopes"] = (stage.size + 1, _padded(stage.size))
        return {name: (np.int64, shape) for name, shape in shapes.items()}

    def _named(self, layout: Layout) -> Layout:
        """The layout under its stored names. It is empty if context is not in use."""
        return {self._prefix + name: entry for name, entry in layout.items() if self.in_use}

    def _select(self, arrays: Arrays, layout: Layout) -> Arrays:
        """The arrays of this layout, from among the channel's, under their short names."""
        if not self.in_use:
            return zeros(layout)
        return {name: arrays[self._prefix + name] for name in layout}


def _padded(size: int) -> int:
    """The size rounded up to a whole number of vectors."""
    return -(-size // LANES) * LANES


@kernel
def _merge_offers(
    means: Array, sampled: Array, squares: Array, deviations: Array, slots: Array
) -> None:
    """Update each label's mean offer from the sample, and the deviation around the means."""
    for o in range(len(slots)):
        for k in range(slots.shape[1]):
            for slot in slots[o, k]:
                if not slot:
                    continue
                miss = value_of(slot) - means[o, k]
                if squares[o, 1] > 30.0 and sampled[o, k] > 5.0 and deviations[o]:
                    miss = min(max(miss, -30.0 * deviations[o]), 30.0 * deviations[o])
                if sampled[o, k]:
                    squares[o, 1] = min(squares[o, 1] + 1.0, _OFFER_MEMORY)
                    squares[o, 0] += (min(miss * miss, 1e200) - squares[o, 0]) / squares[o, 1]
                sampled[o, k] = min(sampled[o, k] + 1.0, _OFFER_MEMORY)
                means[o, k] += miss / sampled[o, k]
        deviations[o] = np.sqrt(squares[o, 0])
