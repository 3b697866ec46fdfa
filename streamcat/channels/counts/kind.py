"""A count channel: its arrays, and how they reach the kernel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcat.channels.counts import scores, step
from streamcat.channels.fields import SCORES, ChannelResults, Field, Shape, interval
from streamcat.channels.kind import Feature, Kind, Trigger
from streamcat.channels.layout import Arrays, Layout, pick
from streamcat.channels.part import SCORE, Binding, Encoder
from streamcat.config.channel import Channel
from streamcat.config.model import ModelOptions
from streamcat.kernels.program import Call
from streamcat.regimes.live import reaction, shift
from streamcat.regimes.live.records import ENTITY, FIXED_ONE, MEMBERS, PRIOR_SUMS, REGIME
from streamcat.regimes.live.stream import COLUMNS, Entities, Shared, new_stages
from streamcat.values.rules import COUNT

_MEMBERS = ("level", "wide_level", "heavy_tail", "regimes")
_REACTION_SUMS = (reaction.TERMS + 1, reaction.TERMS)
_MEMORY = 2000.0  # the population forgets once its sums weigh more than this


class Counts(Kind):
    """The model of a count channel, which finds the entity's regime and forecasts its next count.

    The code that it reports for graphs is the likeliest regime.
    """

    setting = results = "count"
    flag_help = ("A,B", "channels that hold counts")
    rule = COUNT
    fields = (
        Field("value", Shape.WHOLE),
        *SCORES,
        *interval(Shape.WHOLE),
        Field("regime", Shape.WHOLE),
        Field("regime_p", Shape.LIST),
    )

    @classmethod
    def most_codes(cls, channel: Channel, options: ModelOptions) -> int:
        return options.states

    def detail_fields(self) -> tuple[Field, ...]:
        rivals = enumerate(scores.MODELS[1:])
        models = (Field(f"models.{name}", source="models", at=i, detail=True) for i, name in rivals)
        return *models, Field("renes", Shape.WHOLE, detail=True)

    def triggers(self) -> Sequence[Trigger]:
        wanted = self.options.alerts.regime_change and self.options.alerts.regime_per_1000
        return [Trigger(self.channel.name, "regime_change", -1)] if wanted else []

    def features(self) -> Sequence[Feature]:
        name = self.channel.name
        return [
            Feature("value", f"{name} is ", form="reading", rises=True, quotes=("since", "")),
            Feature("level", f"{name} is running near "),
            Feature("mean", f"{name} has averaged "),
            Feature("regime", f"{name} is in regime ", topic="regime", told_as="level"),
            Feature(
                "shift", f"the evidence of a shift in {name} is ", topic="regime", told_as="level"
            ),
        ]

    def say(self, results: ChannelResults, row: int) -> str:
        return f"{results.value[row]:,.0f}"

    def explain(self, trigger: Trigger, results: ChannelResults, row: int, former: int) -> str:
        before, after = results.shift[row].tolist()
        digits = 1 if max(before, after) >= 2 else 2
        if min(before, after) >= 100:
            digits = 0
        return (
            f"{self.channel.name} moved {'up' if after > before else 'down'} from about"
            f" {before:,.{digits}f} to {after:,.{digits}f}, over its last {former} counts."
        )

    def new_population(self) -> Arrays:
        """A weak prior, in which the regimes' means are spread from 1 to 10."""
        logs = np.log1p(np.geomspace(1.0, 10.0, self.options.states))
        sums = [np.ones_like(logs), logs, logs**2 + 4.0, np.full_like(logs, 0.97)]
        return {
            "regimes": 0.05 * np.stack(sums, axis=1),
            "weights": np.array([4.0, 2.0, 1.0, 3.0]),
            "reaction": np.zeros(_REACTION_SUMS),
            "reaction_slopes": np.zeros(reaction.TERMS),
            "shift": np.zeros(2),
        }

    def state_layout(self, population: Arrays) -> Layout:
        """The records of `regimes.live.records` as plain floats, and the window."""
        return {
            "entity": (np.float64, (ENTITY.itemsize // 8,)),
            "regimes": (np.float64, (self.options.states * REGIME.itemsize // 8,)),
            "window": (np.float32, (self.options.window,)),
            "reaction": (np.float32, (reaction.ROWS, reaction.TERMS)),
            "shift": (np.float32, (shift.SHIFT.itemsize // 4,)),
        }

    def statistics_layout(self, population: Arrays) -> Layout:
        """Fixed-point additions to each array of the population, and the scores."""
        board = {
            SCORE + name: entry for name, entry in scores.scores_layout(self.options.states).items()
        }
        shapes = {
            "regimes": (self.options.states, PRIOR_SUMS),
            "weights": (MEMBERS,),
            "reaction": _REACTION_SUMS,
            "shift": (2,),
        }
        return {name: (np.int64, shape) for name, shape in shapes.items()} | board

    def output_layout(self, population: Arrays) -> Layout:
        details: Layout = {
            "models": (np.float64, (len(scores.MODELS) - 1,)),
            "renes": (np.int64, ()),
        }
        return {
            "mean": (np.float64, ()),
            "quantiles": (np.int64, (3,)),
            "regime": (np.int64, ()),
            "regime_p": (np.float64, (self.options.states,)),
            "shift": (np.float64, (2,)),
            **(details if self.details else {}),
        }

    def calls(self, arrays: Binding) -> list[Call]:
        room, alerts = len(arrays.events.row), self.options.alerts
        state, population, statistics = arrays[:3]
        unwanted = {"models": np.zeros((0, 0)), "renes": np.zeros(0, np.int64)}
        records = (state["entity"].view(ENTITY)[:, 0], state["regimes"].view(REGIME))
        entities = Entities(*records, state["window"])
        model = (entities, pick(Shared, population), pick(Shared, statistics))
        arguments = (
            *model,
            reaction.Reactions(
                state["reaction"], population["reaction_slopes"], statistics["reaction"]
            ),
            new_stages(*model),
            step.Shifts(
                *(state["shift"].view(shift.SHIFT)[:, 0], population["shift"], statistics["shift"]),
                math.log(1000 / alerts.regime_per_1000) if alerts.regime_per_1000 else math.inf,
                max(alerts.warm_up, alerts.cool_down),
            ),
            pick(scores.Scores, statistics, SCORE),
            step.Scratch(np.zeros((len(COLUMNS), room)), np.zeros((2, room), np.int64)),
            arrays.events,
            arrays.inputs["value"],
            pick(step.Output, unwanted | arrays.outputs),
            arrays.writer,
        )
        return [Call(step.step, arguments)]

    def merge(self, population: Arrays, statistics: Arrays) -> None:
        """Add the new sums, and scale the old ones down so that the population can drift."""
        regimes, weights = population["regimes"], population["weights"]
        regimes *= min(_MEMORY / regimes[0, 0], 1.0)
        regimes += statistics["regimes"] / FIXED_ONE
        weights *= min(_MEMORY / weights.sum(), 1.0)
        weights += statistics["weights"] / FIXED_ONE
        moments, slopes = population["reaction"], population["reaction_slopes"]
        reaction.merge_reactions(moments, statistics["reaction"], slopes)
        rate = self.options.alerts.regime_per_1000 / 1000
        shift.tune(population["shift"], statistics["shift"], rate)

    def code_names(self, front: Encoder) -> Sequence[str]:
        return [f"regime {state}" for state in range(self.options.states)]

    def summary(self, sums: Arrays, front: Encoder) -> dict[str, Any]:
        return scores.summarise(scores.Scores(**sums))

    def describe(self, entity: Arrays, front: Encoder) -> dict[str, Any] | None:
        row = np.ascontiguousarray(entity["entity"]).view(ENTITY)[0]
        if row["events"] == 0:
            return None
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
