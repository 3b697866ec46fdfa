"""The parts that the settings ask for, and how their arrays fit together."""

from typing import Any

import numpy as np

from streamcat.channels.context.covariates import Covariate
from streamcat.channels.context.offers import Offer
from streamcat.channels.kind import Kind, Trigger
from streamcat.channels.layout import Arrays, Layout, buffers, zeros
from streamcat.channels.part import Part
from streamcat.channels.registry import COVARIATE, KINDS, OFFER, Channel
from streamcat.channels.signals import Outlet, Signals
from streamcat.engine.alerts.rules import AlertRules
from streamcat.engine.arrivals import Arrivals
from streamcat.engine.risk.features import Features, padded
from streamcat.engine.risk.part import Risk
from streamcat.engine.settings import Settings

ENTITY, ALERTS = "entity", "alerts"  # the parts that are no channel's

Parts = dict[str, Arrays]  # each part's arrays, by its name

# How a stored entity's bytes divide: the part, name, dtype and shape of each array. After
# a change of settings, an array whose items have moved also has the place and the blank of each.
Schema = list[tuple[Any, ...]]


def part_name(channel: Channel) -> str:
    """Under which a channel's arrays are stored."""
    return f"{channel.kind}:{channel.name}"


class Model:
    """The stateless code that every shard runs. `parts` are in the order in which they run."""

    def __init__(self, settings: Settings, details: bool) -> None:
        self.settings = settings
        self.kinds: dict[str, Kind] = {
            part_name(channel): KINDS[channel.kind](channel, settings, details)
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
        self.features: Features | None = None
        if settings.risk:
            self.features = Features(settings, {n: part.features() for n, part in inputs.items()})
            self.parts[part_name(settings.inputs[-1])] = Risk(settings, self.features)
        self.last_parts = [name for name in self.parts if name != ENTITY and name not in inputs]

    def state_layouts(self, populations: Parts) -> dict[str, Layout]:
        """One entity's arrays."""
        return {name: part.state_layout(populations[name]) for name, part in self.parts.items()}

    def statistics_layouts(self, populations: Parts) -> dict[str, Layout]:
        """The statistics."""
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

    def outlets(self, room: int) -> dict[str, Outlet]:
        """New signals for so many events, and where each part reports in them."""
        scores = dict.fromkeys(("p", "surprise", "tail", "evidence"), (np.float64, (room,)))
        by_channel = zeros({**scores, "code": (np.int64, (room,))}, len(self.kinds))
        triggers = np.zeros((room, len(self.triggers), 2))
        features = np.zeros(
            (room, padded(self.features.reported) if self.features else 0), np.float32
        )
        signals = Signals(**by_channel, triggers=triggers, features=features)
        outlets = dict.fromkeys(self.parts, Outlet(signals, -1, np.zeros(0, np.int64), -1))
        for j, (name, kind) in enumerate(self.kinds.items()):
            own = [self.triggers.index((kind, trigger)) for trigger in kind.triggers()]
            outlets[name] = Outlet(signals, j, np.array(own, np.int64), -1)
        for name, first in self.features.first.items() if self.features else ():
            outlets[name] = outlets[name]._replace(feature=first)
        return outlets
