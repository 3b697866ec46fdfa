"""What the engine learns across entities, and the merges by which it learns it."""

from typing import Any, cast

from streamcat.alerts.drift import Drift
from streamcat.channels.part import Encoder
from streamcat.engine.history import History
from streamcat.engine.model import Model, Parts
from streamcat.engine.schedule import Schedule
from streamcat.engine.workers import Workers
from streamcat.risk.model import RiskModel


class Population:
    """The half of the model that all entities share, and the stream's place in time.

    Each part of the model has a `Front`, which sees every event in order and keeps that part's
    population arrays. Workers only read those arrays, and add what they see to their statistics.
    When the `schedule` says so, `merge` folds the statistics into the arrays.

    If `learns` is false, the population is frozen. Entities go on, but merges change nothing and
    new labels get no code.
    """

    def __init__(self, model: Model, workers: Workers) -> None:
        settings = model.settings
        self.model, self._workers = model, workers
        self.learns = True
        self.position = 0  # the number of events so far
        self.schedule = Schedule(model.parts.values())
        self.fronts = {name: part.front() for name, part in model.parts.items()}
        for front in self.fronts.values():
            front.link(self.fronts)
        # The fronts of the parts that take a value from each event, in the order of the inputs.
        self.encoders = {
            item.part_name: cast(Encoder, self.fronts[item.part_name]) for item in settings.inputs
        }
        self.risk = RiskModel(model.risk_name, self.encoders) if model.risk_name else None
        self.history = History(settings.graph.retain_events, len(settings.channels))
        self.drift = Drift()

    @property
    def arrays(self) -> Parts:
        """Each part's population arrays."""
        return {name: front.population for name, front in self.fronts.items()}

    def publish(self) -> None:
        """Hand the arrays to the workers, at the start and whenever a new label has widened any."""
        self._workers.publish(self.arrays, self.model.schema(self.arrays))

    def advance(self, events: int, time: float) -> None:
        """Count stepped events, the last of which had this time. Merge if that is now due."""
        self.position += events
        if self.schedule.is_due(self.position, time):
            if self.learns:
                self._merge()
            self._workers.begin_period(self.arrays)
            most_events = min(front.most_events() for front in self.fronts.values())
            self.schedule.begin(self.position, time, most_events)

    def snapshot(self) -> dict[str, Any]:
        """Everything that `restore` needs. The keys are part of the stored format."""
        return {
            "position": self.position,
            "merge_at": self.schedule.merge_at,
            "period": [self.schedule.began_at, self.schedule.began_time],
            "born": self.schedule.born,
            "fronts": {name: front.snapshot() for name, front in self.fronts.items()},
            "history": self.history.snapshot(),
            "drift": self.drift.snapshot(),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        """Go on from a `snapshot`. A part that it lacks starts afresh."""
        self.position, self.schedule.merge_at = stored["position"], stored["merge_at"]
        self.schedule.began_at, self.schedule.began_time = stored["period"]
        self.schedule.born = stored.get("born", 0)
        for name in stored["fronts"].keys() & self.fronts.keys():
            self.fronts[name].restore(stored["fronts"][name])
        self.history.append(stored["history"]["keys"], list(stored["history"]["codes"]))
        self.drift = Drift(stored["drift"])

    def _merge(self) -> None:
        statistics = self._workers.statistics()
        reassigned = {name: front.merge(statistics[name]) for name, front in self.fronts.items()}
        # A code that now stands for another label must lose what was known of the earlier one.
        for index, name in enumerate(self.model.kinds):
            self.history.unlist(index, reassigned[name])
            if self.risk and reassigned[name]:
                self.risk.learner.unlist(name, reassigned[name])
