"""The risk model as the engine uses it."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.channels.part import Encoder
from streamcat.results.alerts import Alert
from streamcat.results.risks import REASONS, RiskResults, entry
from streamcat.risk.learner import Learner
from streamcat.risk.part import Risk
from streamcat.risk.step import LIMIT, STARTED
from streamcat.risk.summary import summarise
from streamcat.risk.words import Phrasebook, alert_reason


class RiskModel:
    """Takes the outputs of the part called `name` to the learner, and into results."""

    def __init__(self, name: str, encoders: Mapping[str, Encoder]) -> None:
        self.name, self.learner = name, cast(Learner, encoders[name])
        self.book = Phrasebook(self.learner.table, encoders)

    def take(self, outputs: Arrays, key: Array | None = None, position: int = 0) -> None:
        """Take a segment's outputs before any merge. Given the events' keys, learn from them."""
        facts, features = outputs.pop("facts"), outputs.pop("features")
        self.book.resolve(outputs["p"], outputs["reasons"], outputs["values"])
        if key is not None:
            self.learner.take(key, position, facts.copy(), features.copy())

    def results(self, outputs: Arrays) -> tuple[RiskResults, list[Alert]]:
        """A batch's risks and alerts, from outputs that `take` has seen."""
        results, settings = RiskResults.of(outputs, self.book.phrases), self.learner.settings
        rows = (~np.isnan(outputs["alert"])).nonzero()[0].tolist()
        self.book.begin()
        return results, [
            Alert(r, "risk", None, alert_reason(settings, results.at(r))) for r in rows
        ]

    def entry(self, p: float, reasons: Any, effects: Any, values: Any) -> dict[str, Any]:
        """One event's `risk`, from its outputs."""
        self.book.begin()
        reasons = self.book.resolve_one(p, reasons, values)
        return entry(self.book.phrases, p, reasons, effects, values)

    def describe(self, entity: Arrays) -> dict[str, Any] | None:
        """The `risk` of an entity's last event, if that was under this model."""
        state = cast(Risk, self.learner.part).state_of(entity)
        # Under other channels an entity keeps its last chance, but neither reasons nor a note.
        if not state.course[STARTED] or (np.isnan(state.latest[0]) and not state.latest[1]):
            return None
        reasons, effects, values = state.latest[1:].reshape(3, REASONS).tolist()
        return self.entry(float(state.latest[0]), list(map(int, reasons)), effects, values)

    def concern(self, p: float | None) -> float:
        """A risk against the threshold of an alert."""
        return min(p / float(self.learner.population["status"][LIMIT]), 2.0) if p else 0.0

    def summary(self, sums: Arrays) -> dict[str, Any]:
        """See `summarise`."""
        return summarise(self.learner, sums, self.book)
