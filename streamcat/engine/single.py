"""One event at a time, without making an array: into a runner's buffers, and out as a dict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, take
from streamcat.channels.part import Encoder
from streamcat.engine.model import ALERTS, ENTITY, Model, Parts
from streamcat.engine.results import flag_names
from streamcat.engine.risk.model import RiskModel
from streamcat.engine.runner import Runner


class SingleEvent:
    """The first row of a runner's buffers, through memoryviews, which are the quickest way."""

    def __init__(
        self, runner: Runner, model: Model, encoders: Mapping[str, Encoder], risk: RiskModel | None
    ) -> None:
        self.runner, self._risk = runner, risk
        self.codes = runner.signals.code[:, 0]
        self._row, self._key, self._time = map(_view, runner.events[:3])
        self._puts = [
            (encoder.put, {key: _view(a) for key, a in runner.inputs[name].items() if a.ndim < 3})
            for name, encoder in encoders.items()
        ]
        views = {
            part: {name: _view(array) for name, array in own.items()}
            for part, own in runner.outputs.items()
        }
        self._channels = [
            (
                kind.channel.name,
                views[name]["p"],
                encoders[name].entry_maker(kind.all_fields(), views[name]),
                encoders[name],
            )
            for name, kind in model.kinds.items()
        ]
        self._n, self._flags = views[ENTITY]["n"], views[ENTITY]["flags"]
        self._concern = views[ALERTS]["concern"]
        self._risks = views[risk.name] if risk else {}
        self._raised, self.surprise = views[ALERTS]["raised"], views[ALERTS]["surprise"]

    def run(self, row: int, key: int, time: float, values: Sequence[Any], learn: bool) -> list[Any]:
        """Step the event. Returns its values as a result shows them."""
        self._row[0], self._key[0], self._time[0] = row, key, time
        pairs = zip(self._puts, values)  # noqa: B905, since `strict` would cost 2% of the event
        shown = [put(value, inputs, learn) for (put, inputs), value in pairs]
        self.runner.program.run(1)
        return shown

    def result(self, entity: str, time: float, shown: list[Any]) -> dict[str, Any]:
        """What `Results.to_dicts` would give, but for the alerts."""
        channels = {}
        for (name, p, make, encoder), value in zip(self._channels, shown):  # noqa: B905
            if p[0] >= 0.0:
                channels[name] = make(0, value, encoder.labels)
        result = {
            "entity": entity,
            "n": self._n[0],
            "time": time if time == time else None,
            "alerts": [],
            "concern": self._concern[0],
            "channels": channels,
        }
        if self._risk:
            own = self._risks
            result["concern"] = max(self._concern[0], own["concern"][0])
            reasons = (own["reasons"][0], own["effects"][0], own["values"][0])
            result["risk"] = self._risk.entry(own["p"][0], *reasons)
        if self._flags[0]:
            result["flags"] = flag_names(self._flags[0])
        return result

    def has_alerts(self) -> bool:
        """Whether any rule, or the risk, raised one."""
        return bool(self._raised[0] or (self._risk and self._risks["alert"][0] > 0.0))

    def teach(self, key: int, position: int) -> None:
        """Give the risk model the event to learn from."""
        if self._risk:
            facts, features = self._risks["facts"][0], np.array(self._risks["features"][0])
            self._risk.learner.take_one(key, position, facts.tolist(), features)

    def columns(self) -> Parts:
        """What `Runner.run` would give."""
        outputs = self.runner.outputs.items()
        return {p: {n: a.copy() for n, a in take(own, slice(1)).items()} for p, own in outputs}


def _view(array: Array) -> Any:
    """Something whose item 0 is the array's first number, or its first row."""
    return array.data if array.ndim == 1 else [array[0].data]
