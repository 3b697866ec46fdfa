"""A categorical channel: its arrays, and how they reach the kernel."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from streamcat.channels.context.model import Corrections
from streamcat.channels.fields import SCORES, ChannelResults, Field, Shape
from streamcat.channels.kind import Feature, Trigger
from streamcat.channels.labels import blend, members, scores, stages, step, unlisted
from streamcat.channels.labels.encoder import LabelEncoder, LabelModel
from streamcat.channels.layout import Array, Arrays, Layout, pick, stable_hash, widen, zeros
from streamcat.channels.part import LATENT, SCORE, Binding, Encoder
from streamcat.config.channel import Channel
from streamcat.config.model import ModelOptions
from streamcat.granger.online import merge_mtd, solve_mtd
from streamcat.kernels.program import Call
from streamcat.kernels.simd import LANES
from streamcat.lava import readout, stream
from streamcat.lava.population import COMMON, NOISE, SIZE, START, Prior, merge_prior
from streamcat.values.rules import LABEL

_FIRST_CAPACITY = 4
_FREQUENCY_MEMORY_EVENTS = 200_000


class Labels(LabelModel):
    """The model of a categorical channel.

    Its arrays have room for a number of codes, the *capacity*, which doubles as labels are listed.
    """

    setting = "categorical"
    flag_help = ("A,B", "channels that hold labels")
    rule = LABEL
    results = "labels"
    fields = (
        Field("value", Shape.LABEL),
        *SCORES,
        Field("next", Shape.BY_LABEL),
        Field("next_other", source="next", at=0),
        Field("own_surprise"),
        Field("own_tail"),
    )

    def __init__(self, channel: Channel, options: ModelOptions, details: bool) -> None:
        super().__init__(channel, options, details)
        self._salt = stable_hash(f"{options.seed}:{channel.name}") >> 2
        self._sources = len(options.channels) if len(options.channels) > 1 else 0
        self._source_codes = 1 + options.most_codes
        watches = enumerate(options.alerts.watch)
        self.context = Corrections(options, channel.name, wanted=not channel.edges)
        self._watches = {i: watch for i, watch in watches if watch.channel == channel.name}

    @classmethod
    def most_codes(cls, channel: Channel, options: ModelOptions) -> int:
        return len(channel.bin_labels) or options.max_labels

    def front(self) -> Encoder:
        return LabelEncoder(self)

    def detail_fields(self) -> tuple[Field, ...]:
        lanes = self._members().items()
        models = (
            Field(f"models.{name}", source="models", at=at, detail=True) for name, at in lanes
        )
        return *models, Field("latent_mean", Shape.BY_LABEL, detail=True)

    def triggers(self) -> Sequence[Trigger]:
        watches = self._watches.items()
        return [Trigger(f"{w.channel}={w.label}", "watch", i) for i, w in watches]

    def features(self) -> Sequence[Feature]:
        name = self.channel.name
        return [
            Feature("label", f"{name} is ", form="label"),
            Feature("before", f"{name} has changed from ", form="label"),
            Feature("run", f"{name} has been the same for ", " events"),
            Feature("latent", f"the latent mean of {name} is ", topic=LATENT, told_as="lead"),
            Feature("phi", f"the persistence of {name} is ", topic=LATENT, told_as="lead"),
        ]

    def forecast(self, outputs: Arrays, front: Encoder) -> dict[str, Any]:
        """The fields of `next`, without the labels to which the forecast gave no probability.

        Unless there are offers, a label that was listed after the entity's last event is still part
        of that entity's `next_other`.
        """
        entry = super().forecast(outputs, front)
        return entry | {"next": {label: p for label, p in entry["next"].items() if p}}

    def say(self, results: ChannelResults, row: int) -> str:
        return f"“{results.value.values[results.value.codes[row]]}”"

    def explain(self, trigger: Trigger, results: ChannelResults, row: int, former: int) -> str:
        watch = self._watches[trigger.order]
        listed = results.label_sets[results.label_set[row]]
        chance = results.next[row, 1 + listed.index(watch.label)]
        return f"{watch.channel} has a {chance:.0%} chance of being “{watch.label}” next."

    def new_population(self) -> Arrays:
        population = zeros(self._population_layout(_FIRST_CAPACITY))
        population["codes"][:] = 1
        population["weights"][:] = blend.START_WEIGHTS
        self._refresh(population)
        return population

    def largest_population(self) -> Arrays:
        """Blank arrays of the shapes that the population has once every code is in use."""
        codes = 1 + self.most_codes(self.channel, self.options)
        capacity = max(_FIRST_CAPACITY, 1 << (codes - 1).bit_length())
        return zeros(self._population_layout(capacity, full=not self.channel.edges))

    def state_layout(self, population: Arrays) -> Layout:
        capacity, options = len(population["ids"]), self.options
        dims = min(capacity - 1, options.latent_labels)
        return {
            "listed": (np.int64, ()),
            "ids": (np.uint64, (capacity,)),
            "next": (np.float64, (capacity,)),
            "members": (np.float32, (capacity, LANES)),
            "sources": (np.uint8, (self._sources,)),
            "tilt": (np.float32, (2, LANES)),
            **members.counts_layout(capacity),
            **stream.latent_layout(dims, options.particles, options.phi == "full"),
            **self.context.state_layout(capacity),
        }

    def statistics_layout(self, population: Arrays) -> Layout:
        capacity = len(population["ids"])
        shapes = {
            "outcomes": (capacity,),
            "pooled": population["pooled"].shape,
            "recency": population["recency"].shape,
            "latent_slopes": population["quadratic"].shape,
            "sketch": population["sketch"].shape,
            "rarities": population["rarities"].shape,
            "slopes": population["blend_model"].shape,
            "shares": population["joint"].shape,
        }
        board = {SCORE + name: entry for name, entry in scores.scores_layout(capacity).items()}
        board |= self.context.statistics_layout(capacity)
        return {name: (np.int64, shape) for name, shape in shapes.items()} | board

    def input_layout(self, population: Arrays) -> Layout:
        """The fields of `step.Input`, and the offers, which their own encoders fill in."""
        offers = (np.float64, (len(self.context.offers), len(population["ids"])))
        return {"code": (np.int16, ()), "id": (np.uint64, ()), "offers": offers}

    def output_layout(self, population: Arrays) -> Layout:
        by_label = (np.float64, (int(population["codes"][0]),))
        details: Layout = {"models": (np.float32, (LANES,)), "latent_mean": by_label}
        pooled: Layout = dict.fromkeys(("surprise", "tail"), (np.float64, ()))
        return {**pooled, "next": by_label, **(details if self.details else {})}

    def calls(self, arrays: Binding) -> list[Call]:
        return [Call(step.report_codes, (arrays.inputs["code"], arrays.writer))]

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        return [self._step(arrays, np.zeros((len(arrays.events.row), 0)))]

    def _step(self, arrays: Binding, hints: Array) -> Call:
        return stages.bind(arrays, hints, self.context, self._watches.values(), self._salt)

    def upgrade(self, name: str, stored: Array) -> Array:
        """Convert an array of format 1, which had 32-bit particles and counts as floats."""
        if name in ("own_markov", "own_deep"):
            return members.from_floats(name, stored)
        return stored >> 16 if name == "cloud" else stored

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        events = int(statistics["outcomes"].sum())
        if not events:
            return
        population["seen"] += events
        seen = int(population["seen"][0])
        population["totals"] *= np.exp(-events / _FREQUENCY_MEMORY_EVENTS)
        population["totals"] += statistics["outcomes"]
        pooled, additions = pick(members.Pooled, population), pick(members.Pooled, statistics)
        members.merge_counts(pooled, additions, population["codes"][0])
        prior, lagged = pick(Prior, population), population["lagged"]
        merge_prior(prior, lagged, statistics["latent_slopes"], events, seen)
        unlisted.merge(population, pick(unlisted.UnlistedSums, statistics), events)
        model = population["blend_model"]
        blend.merge_blend(population["weights"], model, statistics["slopes"], events, seen)
        if self._sources:
            merge_mtd(population["expected"], statistics["shares"], 0.25 * seen + 200.0)
        self.context.merge(population, statistics, events, int(population["codes"][0]))
        self._refresh(population)

    def longest_period(self) -> float:
        return self.context.longest_period()

    def code_names(self, front: Encoder) -> Sequence[str]:
        return ("(other)", *front.labels)

    def summary(self, sums: Arrays, front: Encoder) -> dict[str, Any]:
        distinct, modelled = cast(LabelEncoder, front).distinct_labels(), len(front.labels)
        entry = scores.summarise(sums, tuple(front.labels), distinct, self._members())
        about = "1 label" if entry["labels"] == 1 else f"{entry['labels']:,} labels"
        if entry["labels"] > modelled:
            about += f" (the {modelled} most frequent are modelled)"
        noises = np.exp(START[NOISE] + front.population["departures"][:, NOISE])
        sigma = float(np.sqrt(front.population["frequency"] @ noises**2))
        if self.context.in_use and entry["events"]:
            context = self.context.summary(sums["context"], front.population)
            for key in ("blend_log_loss", "issued_log_loss"):  # unlisted labels share, as elsewhere
                context[key] += scores.unlisted_loss(
                    sums["unlisted"], entry["labels"], entry["events"]
                )
            entry["context"] = context
        return entry | {"modelled": modelled, "sigma": sigma, "about": about}

    def describe(self, entity: Arrays, front: Encoder) -> dict[str, Any] | None:
        """One entity's forecast and latent parameters, or None if it never had this channel.

        A label that has lost its code since the entity's last event counts toward `next_other`.
        """
        if not entity["listed"]:
            return None
        population, names = front.population, self.code_names(front)
        listed = int(entity["listed"])
        current = entity["ids"][:listed] == population["ids"][:listed]
        forecast = {names[k]: float(entity["next"][k]) for k in range(1, listed) if current[k]}
        tracked = entity["tracks"][stream.LABEL, : entity["dims"]].tolist()
        alone = stream.Latent._make(entity[name][None] for name in stream.Latent._fields)
        found = readout.read(alone, pick(Prior, population))._asdict()
        return {
            "events": int(entity["history"][members.STEPS]),
            "next": forecast,
            "next_other": float(entity["next"][0] + entity["next"][:listed][~current].sum()),
            "latent": {
                names[code]: {
                    "mean": float(entity["expected"][d]),
                    **{key: float(found[key][0, d]) for key in ("c", "phi", "phi_sd", "sigma")},
                }
                for d, code in enumerate(tracked)
                if current[code]
            },
        }

    def add_label(self, population: Arrays, label_id: int) -> None:
        """Give the next free code to a label."""
        code = int(population["codes"][0])
        population["codes"] += 1
        self.fit_population(population)
        population["earlier_frequency"][:] = population["frequency"]
        self._start_label(population, code, label_id)
        self._refresh(population)

    def replace_label(self, population: Arrays, code: int, label_id: int, share: float) -> None:
        """Hand a code to a label that has made up `share` of the unlisted outcomes."""
        for name in ("totals", "pooled", "expected"):
            counts = population[name]
            inherited = counts[..., 0] * share
            counts[..., 0] += counts[..., code] - inherited
            counts[..., code] = inherited
        population["pooled"][code] = 0.0
        self.context.forget_code(population, code)
        self._start_label(population, code, label_id)
        self._refresh(population)

    def fit_population(self, population: Arrays) -> None:
        """Resize the population's arrays to what its codes need. Missing ones start as zeros."""
        codes, capacity = int(population["codes"][0]), len(population["ids"])
        full = codes > self.options.max_labels and not self.channel.edges
        if codes > capacity:
            capacity *= 2
        arrays = widen(population, self._population_layout(capacity, full))
        population.clear()
        population.update(arrays)

    def _start_label(self, population: Arrays, code: int, label_id: int) -> None:
        """Give a code to a label, whose latent parameters start at the channel's common values."""
        population["ids"][code], population["quadratic"][code] = label_id, 0.0
        for name in ("departures", "lagged"):
            population[name][code] = population[name][COMMON]

    def _members(self) -> dict[str, int]:
        """The lane of each member that this channel uses, by the member's name."""
        lanes = {name: lane for lane, name in enumerate(members.MEMBERS)}
        if not self._sources:
            del lanes["mtd"]
        if not self.channel.edges:
            del lanes["measured"]
        return lanes

    def _refresh(self, population: Arrays) -> None:
        """Recompute the labels' frequencies and the MTD member's table from the counts."""
        codes = int(population["codes"][0])
        mass = population["totals"][:codes] + 1.0
        # As Good and Turing reasoned, labels seen only once tell how often a new one comes.
        unseen = mass[0] - 0.5 + np.count_nonzero(mass[1:] < 2.5) / 2
        mass[0] = 1e-9 if self.channel.edges else unseen
        frequency = population["frequency"][:codes]
        frequency[:] = mass / mass.sum()
        if self._sources:
            solve_mtd(population["expected"], frequency, population["joint"])

    def _population_layout(self, capacity: int, full: bool = False) -> Layout:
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
            "departures": (np.float64, (capacity, SIZE)),
            "lagged": (np.float64, (capacity, SIZE)),
            "quadratic": (np.float64, (capacity, SIZE + 1, SIZE)),
            "weights": (np.float32, (blend.GATES, LANES)),
            "blend_model": (np.float64, (blend.GATES, LANES + 1, LANES)),
            "expected": (np.float64, mtd),
            "joint": (np.float64, mtd),
            **unlisted.population_layout(full),
            **self.context.population_layout(capacity),
        }
