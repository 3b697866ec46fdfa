"""What the engine learns across entities, and the merges by which it learns it."""

from typing import Any, cast

from streamcat.alerts.drift import Drift
from streamcat.channels.part import Encoder, Front
from streamcat.engine.history import History
from streamcat.engine.model import Model, Parts
from streamcat.engine.schedule import Schedule
from streamcat.engine.workers import Workers
from streamcat.ledger.cache import PageCache
from streamcat.risk.front import RiskFront
from streamcat.risk.risks import Risks


class Population:
    """The half of the model that all entities share, and the stream's place in time.

    Each part of the model has a `Front`, which sees every event in order and keeps that part's
    population arrays. Workers only read those arrays, and add what they see to their statistics.
    When the `schedule` says so, `merge` folds the statistics into the arrays.

    If `learns` is false, the population is frozen. Entities go on, but merges change nothing and
    new labels get no code.
    """

    def __init__(
        self, model: Model, workers: Workers, pages: PageCache, stored: dict[str, Any] | None
    ) -> None:
        """`stored` is a `snapshot`. A part that it lacks starts afresh."""
        settings, stored_fronts = model.settings, stored["fronts"] if stored else {}
        self.model, self._workers = model, workers
        self.learns = not settings.frozen
        self.position = 0  # the number of events so far
        self.schedule = Schedule(model.parts.values())
        others = {
            name: part.front() for name, part in model.parts.items() if name not in model.risks
        }
        for front in others.values():
            front.link(others)
        for name in others.keys() & stored_fronts.keys():
            others[name].restore(stored_fronts[name])
        risks = {
            name: RiskFront(part, pages, stored_fronts.get(name))
            for name, part in model.risks.items()
        }
        self.fronts: dict[str, Front] = {**others, **risks}
        # The fronts of the parts that take a value from each event, in the order of the inputs.
        self.encoders = {
            item.part_name: cast(Encoder, others[item.part_name])
            for item in settings.encoded_inputs
        }
        self.risks = Risks(
            list(risks.values()), self.encoders, settings.inputs, settings.parties, settings.amount
        )
        self.history = History(settings.graph.retain_events, len(settings.channels))
        self.drift = Drift(stored and stored["drift"], settings.words.entities)
        if stored:
            self.position, self.schedule.merge_at = stored["position"], stored["merge_at"]
            self.schedule.began_at, self.schedule.began_time = stored["period"]
            self.schedule.born = stored.get("born", 0)
            self.history.append(stored["history"]["keys"], list(stored["history"]["codes"]))

    @property
    def arrays(self) -> Parts:
        """Each part's population arrays."""
        return {name: front.population for name, front in self.fronts.items()}

    def publish(self) -> None:
        """Hand the arrays to the workers, at the start and whenever a new label has widened any."""
        self._workers.publish(self.arrays, self.model.schema(self.arrays))

    def skip(self, verdicts: int) -> None:
        """Count rows that were lone verdicts, which bring no merge nearer."""
        self.position += verdicts
        self.schedule.skip(verdicts)

    def advance(self, events: int, time: float) -> None:
        """Count stepped events, the last of which had this time. Merge if that is now due."""
        self.position += events
        if self.schedule.is_due(self.position, time):
            self._merge()
            self._workers.begin_period(self.arrays)
            most_events = min(front.most_events() for front in self.fronts.values())
            self.schedule.begin(self.position, time, most_events)

    def settled_fronts(self) -> dict[str, Front]:
        """The `fronts`, once the risks' have been handed every event so far."""
        return self.fronts | {risk.name: risk.front for risk in self.risks}

    def snapshot(self) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        return {
            "position": self.position,
            "merge_at": self.schedule.merge_at,
            "period": [self.schedule.began_at, self.schedule.began_time],
            "born": self.schedule.born,
            "fronts": {name: front.snapshot() for name, front in self.settled_fronts().items()},
            "history": self.history.snapshot(),
            "drift": self.drift.snapshot(),
        }

    def _merge(self) -> None:
        """A frozen risk takes part too, since it still judges its events."""
        statistics, fronts = self._workers.statistics(), self.settled_fronts()
        merging = fronts if self.learns else self.model.risks
        reassigned = {name: fronts[name].merge(statistics[name]) for name in merging}
        # A code that now stands for another label must lose what was known of the earlier one.
        for index, name in enumerate(self.model.kinds):
            if codes := reassigned.get(name):
                self.history.unlist(index, codes)
                for risk in self.risks:
                    risk.front.unlist(name, codes)
