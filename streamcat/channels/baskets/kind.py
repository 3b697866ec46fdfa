"""A basket channel: its arrays, and how they reach the kernel."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from streamcat.channels.baskets import learning, memory, ranking, step
from streamcat.channels.baskets.encoder import CHANCE, TAG, BasketEncoder
from streamcat.channels.baskets.population import LISTED, BasketPopulation, Sums, sums_layout
from streamcat.channels.fields import SCORES, ChannelResults, Field, Shape
from streamcat.channels.kind import Feature, Kind
from streamcat.channels.layout import Arrays, Layout, pick
from streamcat.channels.part import SCORE, Binding, Encoder
from streamcat.kernels.program import Call
from streamcat.values.rules import BASKET

_FIRST_CAPACITY = 256
_NAMED_ITEMS = 3  # in an alert


class Baskets(Kind):
    """The model of a basket channel, which gives every item a probability.

    The code that it reports for graphs says how much of the basket the entity had bought before.
    """

    setting = results = "basket"
    flag_help = ("A,B", "channels that hold several items, such as a purchase")
    rule = BASKET
    fields = (
        Field("value", Shape.ITEMS),
        *SCORES,
        Field("items", Shape.BY_ITEM),
        Field("next", Shape.BY_ITEM),
        Field("next_other"),
    )

    def features(self) -> Sequence[Feature]:
        name = self.channel.name
        return [
            Feature("size", f"the last basket of {name} held "),
            Feature("usual size", f"baskets of {name} have averaged ", " items"),
            Feature("variety", f"{name} has had ", " different items"),
            Feature("surprise", f"the surprise of the last basket of {name} was "),
            Feature("repeats", "", f" of {name} has been bought before", "share"),
        ]

    def new_population(self) -> Arrays:
        return learning.new_population(_FIRST_CAPACITY)

    def state_layout(self, population: Arrays) -> Layout:
        return memory.memory_layout()

    def statistics_layout(self, population: Arrays) -> Layout:
        board = {SCORE + name: entry for name, entry in ranking.board_layout().items()}
        return sums_layout(len(population["items"])) | board

    def input_layout(self, population: Arrays) -> Layout:
        return {"size": (np.int64, ()), TAG: (np.int32, ())}

    def output_layout(self, population: Arrays) -> Layout:
        return {
            "next_tags": (np.int32, (LISTED,)),
            "next_chances": (np.float64, (LISTED,)),
            "next_other": (np.float64, ()),
            "size": (np.int64, ()),
            CHANCE: (np.float64, ()),
            TAG: (np.int32, ()),
            **({"losses": (np.int64, (len(ranking.MODELS),))} if self.details else {}),
        }

    def calls(self, arrays: Binding) -> list[Call]:
        unread = () if self.details else (np.zeros((0, len(ranking.MODELS)), np.int64),)
        arguments = (
            pick(memory.Memory, arrays.state),
            pick(BasketPopulation, arrays.population),
            pick(Sums, arrays.statistics),
            *(arrays.statistics[SCORE + name] for name in ranking.board_layout()),
            memory.new_workspace(len(arrays.population["items"])),
            arrays.events,
            *arrays.inputs.values(),
            step.Output(
                *(arrays.outputs[name] for name in self.output_layout(arrays.population)), *unread
            ),
            arrays.writer,
        )
        return [Call(step.step, arguments)]

    def front(self) -> Encoder:
        return BasketEncoder(self)

    def forecast(self, outputs: Arrays, front: Encoder) -> dict[str, Any]:
        listed = cast(BasketEncoder, front).named(outputs[TAG].tolist(), outputs[CHANCE].tolist())
        return {"next": listed, "next_other": float(outputs["next_other"][0])}

    def say(self, results: ChannelResults, row: int) -> str:
        (chances,) = results.items[row : row + 1].tolist()
        rarest = sorted(chances, key=chances.get)[:_NAMED_ITEMS]
        others = len(chances) - len(rarest)
        return ", ".join(rarest) + f" and {others:,} more" * (others > 0)

    def code_names(self, front: Encoder) -> Sequence[str]:
        return ("all new", "some repeats", "mostly repeats")

    def describe(self, entity: Arrays, front: Encoder) -> dict[str, Any] | None:
        totals = entity["totals"].tolist()
        if not totals[memory.BASKETS]:
            return None
        tags, chances = entity["next_tags"].tolist(), entity["next_chances"].tolist()
        listed = cast(BasketEncoder, front).named(tags, chances)
        return {
            "next": listed,
            "next_other": max(1.0 - sum(listed.values()), 1e-12),
            "baskets": totals[memory.BASKETS],
            "remembered": totals[memory.HELD],
        }

    def summary(self, sums: Arrays, front: Encoder) -> dict[str, Any]:
        known = len(cast(BasketEncoder, front).catalogue.index)
        scores = ranking.summarise(sums["board"], sums["counts"])
        return scores | {
            "catalogue": known,
            "about": f"{scores['items']:,} items of {known:,} kinds",
        }
