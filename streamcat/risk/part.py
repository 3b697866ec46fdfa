"""The workers' half of the risk model: its arrays, and how they reach the kernel."""

import numpy as np

from streamcat.channels.layout import Arrays, Layout, pick, stable_hash, zeros
from streamcat.channels.part import NUMBER_INPUT, SCORE, Binding, Part
from streamcat.config.alerts import AlertSettings
from streamcat.config.risk import RiskSettings
from streamcat.kernels.program import Call
from streamcat.kernels.simd import LANES
from streamcat.results.risks import REASONS
from streamcat.risk import alarms, step
from streamcat.risk.basis import RAMPS
from streamcat.risk.features import Features
from streamcat.risk.learner import Learner


class Risk(Part):
    """Its input is the outcome. It runs after every other part."""

    def __init__(self, settings: RiskSettings, alerts: AlertSettings, features: Features) -> None:
        self.settings, self.alerts, self.table = settings, alerts, features
        # Named after the features, so that a stored entity starts them afresh under others.
        self._stamp = f".{stable_hash(' '.join(features.keys())):x}"

    def front(self) -> Learner:
        return Learner(self, self.settings, self.alerts, self.table)

    def new_population(self) -> Arrays:
        width = self.table.width
        return zeros(
            {
                "status": (np.float64, (5,)),
                "link": (np.float64, (5,)),
                "threshold": (np.float64, (2,)),
                "ramps": (np.float32, (width // LANES, RAMPS, 3, LANES)),
                "offsets": (np.float32, (width,)),
                "effects": (np.float32, (len(self.table.labels), 256)),
                "typical": (np.float32, (width,)),
            }
        )

    def state_layout(self, population: Arrays) -> Layout:
        own: Layout = {
            "features": (np.float32, (self.table.width,)),
            "course": (np.float64, (4,)),
            "latest": (np.float64, (1 + 3 * REASONS,)),
        }
        return {name + self._stamp: entry for name, entry in own.items()} | alarms.state_layout()

    def statistics_layout(self, population: Arrays) -> Layout:
        return alarms.statistics_layout()

    def input_layout(self, population: Arrays) -> Layout:
        return NUMBER_INPUT

    def output_layout(self, population: Arrays) -> Layout:
        return {
            **dict.fromkeys(("p", "alert", "concern"), (np.float64, ())),
            **dict.fromkeys(("effects", "values"), (np.float64, (REASONS,))),
            "reasons": (np.int64, (REASONS,)),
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
            step.Shape(self.table.reported, np.array(self.table.labels, np.int64), groups, horizon),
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
            arrays.writer.signals,
            arrays.inputs["value"],
            pick(step.Output, arrays.outputs),
        )
        return [Call(step.step, arguments)]
