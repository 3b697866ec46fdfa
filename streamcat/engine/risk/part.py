"""The workers' half of the risk model: its arrays, and how they reach the kernel."""

from typing import TYPE_CHECKING

import numpy as np

from streamcat.channels.layout import Arrays, Layout, pick, stable_hash, zeros
from streamcat.channels.part import NUMBER_INPUT, SCORE, Binding, Part
from streamcat.engine.risk import alarms, step
from streamcat.engine.risk.basis import RAMPS
from streamcat.engine.risk.features import Features
from streamcat.engine.settings import RiskSettings, Settings
from streamcat.kernels.program import Call
from streamcat.kernels.simd import LANES

if TYPE_CHECKING:
    from streamcat.engine.risk.learner import Learner


class Risk(Part):
    """Its input is the outcome. It runs after every other part."""

    def __init__(self, settings: Settings, features: Features) -> None:
        assert settings.risk
        self.settings: RiskSettings = settings.risk
        self.alerts, self.table = settings.alerts, features
        self.entity_features = features.reported + 2 * len(settings.channels)
        self.labels = [f for f, s in enumerate(features.sources) if s.feature.form == "label"]
        # Named after the features, so that a stored entity starts them afresh under others.
        self._stamp = f".{stable_hash(' '.join(features.keys())):x}"

    def front(self) -> "Learner":
        from streamcat.engine.risk.learner import Learner

        return Learner(self)

    def new_population(self) -> Arrays:
        width = self.table.width
        return zeros(
            {
                "status": (np.float64, (5,)),
                "link": (np.float64, (5,)),
                "threshold": (np.float64, (2,)),
                "ramps": (np.float32, (width // LANES, RAMPS, 3, LANES)),
                "offsets": (np.float32, (width,)),
                "effects": (np.float32, (len(self.labels), 256)),
                "typical": (np.float32, (width,)),
            }
        )

    def state_layout(self, population: Arrays) -> Layout:
        own: Layout = {
            "features": (np.float32, (self.table.width,)),
            "course": (np.float64, (4,)),
            "latest": (np.float64, (1 + 3 * step.REASONS,)),
        }
        return {name + self._stamp: entry for name, entry in own.items()} | alarms.state_layout()

    def statistics_layout(self, population: Arrays) -> Layout:
        return alarms.statistics_layout()

    def input_layout(self, population: Arrays) -> Layout:
        return NUMBER_INPUT

    def output_layout(self, population: Arrays) -> Layout:
        return {
            **dict.fromkeys(("p", "alert", "concern"), (np.float64, ())),
            **dict.fromkeys(("effects", "values"), (np.float64, (step.REASONS,))),
            "reasons": (np.int64, (step.REASONS,)),
            "facts": (np.float64, (step.FACTS,)),
            "features": (np.float32, (self.table.width,)),
        }

    def state_of(self, arrays: Arrays) -> step.State:
        """The entities' arrays, or one entity's."""
        return step.State._make(arrays[name + self._stamp] for name in step.State._fields)

    def calls_with_context(self, arrays: Binding) -> list[Call]:
        sources, sums, horizon = self.table.sources, arrays.statistics, self.settings.horizon or 0.0
        groups = np.array([*sorted({source.group for source in sources}), len(sources)])
        arguments = (
            step.Shape(self.table.reported, np.array(self.labels, np.int64), groups, horizon),
            self.state_of(arrays.state),
            pick(step.Population, arrays.population),
            alarms.Watch(
                arrays.population["threshold"],
                arrays.state["alerts"],
                sums["tally"],
                sums[SCORE + "board"],
                sums[SCORE + "totals"],
                horizon,
                int(self.alerts.cool_down),
                int(self.alerts.risk_per_1000 > 0),
            ),
            np.zeros(self.table.width, np.float32),
            arrays.events,
            arrays.outlet.signals,
            arrays.inputs["value"],
            pick(step.Output, arrays.outputs),
        )
        return [Call(step.step, arguments)]
