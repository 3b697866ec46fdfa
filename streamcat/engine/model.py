"""The parts that the settings ask for, and how their arrays fit together."""

from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from streamcat.alerts.rules import AlertRules
from streamcat.channels.context.covariates import Covariate
from streamcat.channels.context.offers import Offer
from streamcat.channels.kind import Kind, Trigger
from streamcat.channels.layout import Arrays, Layout, buffers, zeros
from streamcat.channels.part import Part
from streamcat.channels.registry import KINDS
from streamcat.channels.signals import Signals, SignalWriter
from streamcat.config.channel import COVARIATE, OFFER
from streamcat.engine.arrivals import Arrivals
from streamcat.engine.settings import Settings
from streamcat.risk.features import Features, padded
from streamcat.risk.part import Options, Risk

ENTITY, ALERTS = "entity", "alerts"  # the parts that are no channel's

Parts = dict[str, Arrays]  # each part's arrays, by its name

# How a stored entity's bytes divide: the part, name, dtype and shape of each array. After
# a change of settings, an array whose items have moved also has the place and the blank of each.
Schema = list[tuple[Any, ...]]


class Model:
    """The parts of the model: the entity's clock, each input, the alert rules and the risks.

    It holds settings and no state, so every worker has a copy. `parts` are in the order in which
    they run, each under the name that its arrays are stored by. `kinds` are those of the channels.
    """

    def __init__(self, settings: Settings, details: bool) -> None:
        self.settings = settings
        self.kinds: dict[str, Kind] = {
            channel.part_name: KINDS[channel.kind](channel, settings.model_options, details)
            for channel in settings.channels
        }
        owned = [(kind, trigger) for kind in self.kinds.values() for trigger in kind.triggers()]
        self.triggers: list[tuple[Kind, Trigger]] = sorted(owned, key=lambda pair: pair[1].order)
        rules = AlertRules(settings.alerts, [trigger for _, trigger in self.triggers])
        inputs: dict[str, Part] = dict(self.kinds)
        for place, name in enumerate(settings.covariates):
            inputs[f"{COVARIATE}:{name}"] = Covariate(name, place)
        for part, kind in self.kinds.items():
            for place, name in enumerate(settings.offers.get(kind.channel.name, ())):
                inputs[f"{OFFER}:{name}"] = Offer(part, place)
        self.parts: dict[str, Part] = {ENTITY: Arrivals(len(self.kinds)), **inputs, ALERTS: rules}
        reported = {name: part.features() for name, part in inputs.items()}
        sizes = [len(features) for features in reported.values()]
        self._first_features = dict(zip(reported, accumulate(sizes, initial=0), strict=False))
        self._reported = sum(sizes)
        options = Options(
            len(settings.parties),
            bool(settings.amount),
            settings.frozen,
            settings.shadow,
            settings.seed,
        )
        self.risks: dict[str, Risk] = {}
        for risk in settings.risks:
            words = (
                settings.words if risk is settings.risk else replace(settings.words, outcome=None)
            )
            table = Features(
                risk, words, settings.channels, reported, settings.parties, settings.amount
            )
            self.risks[risk.part_name] = Risk(risk, settings.alerts, table, options)
        self.parts |= self.risks
        self.last_parts = [name for name in self.parts if name != ENTITY and name not in inputs]

    def state_layouts(self, populations: Parts) -> dict[str, Layout]:
        """One entity's arrays."""
        return {name: part.state_layout(populations[name]) for name, part in self.parts.items()}

    def statistics_layouts(self, populations: Parts) -> dict[str, Layout]:
        """The sums that workers add to between merges."""
        return {n: part.statistics_layout(populations[n]) for n, part in self.parts.items()}

    def schema(self, populations: Parts) -> Schema:
        """How entities are stored under these populations."""
        return [
            (part, name, np.dtype(dtype).str, list(shape))
            for part, layout in self.state_layouts(populations).items()
            for name, (dtype, shape) in layout.items()
        ]

    def new_inputs(self, populations: Parts, room: int) -> Parts:
        """Buffers for the inputs of so many events."""
        parts = self.parts.items()
        inputs = {name: buffers(part.input_layout(populations[name]), room) for name, part in parts}
        for name, part in parts:
            if isinstance(part, Offer):
                inputs[name] = {"value": inputs[part.channel]["offers"][:, part.place]}
        return inputs

    def writers(self, room: int) -> dict[str, SignalWriter]:
        """New signals for so many events, and where each part reports in them."""
        scores = dict.fromkeys(("p", "surprise", "tail", "evidence"), (np.float64, (room,)))
        by_channel = zeros({**scores, "code": (np.int64, (room,))}, len(self.kinds))
        triggers = np.zeros((room, len(self.triggers), 2))
        features = np.zeros((room, padded(self._reported) if self.risks else 0), np.float32)
        signals = Signals(**by_channel, triggers=triggers, features=features)
        writers = dict.fromkeys(self.parts, SignalWriter(signals, -1, np.zeros(0, np.int64), -1))
        for j, (name, kind) in enumerate(self.kinds.items()):
            own = [self.triggers.index((kind, trigger)) for trigger in kind.triggers()]
            writers[name] = SignalWriter(signals, j, np.array(own, np.int64), -1)
        for name, first in self._first_features.items() if self.risks else ():
            writers[name] = writers[name]._replace(feature=first)
        return writers
