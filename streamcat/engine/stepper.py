"""The way of events through the engine: in batches or alone, between merges."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np

from streamcat.channels.fields import ChannelResults
from streamcat.channels.layout import Array, stable_hash
from streamcat.channels.part import Encoder
from streamcat.engine.alerts.drift import Drift
from streamcat.engine.alerts.guards import Guards
from streamcat.engine.alerts.reasons import explain
from streamcat.engine.entities import EntityTable
from streamcat.engine.history import History
from streamcat.engine.model import ALERTS, ENTITY, Model, Parts, part_name
from streamcat.engine.parts import Collector, add_up, interleave
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.engine.results import Alert, Results
from streamcat.engine.risk.model import RiskModel
from streamcat.engine.runner import Work
from streamcat.engine.schedule import Schedule
from streamcat.engine.settings import Settings
from streamcat.engine.shard import ROOM
from streamcat.engine.single import SingleEvent
from streamcat.values.batch import Batch, Text
from streamcat.values.checks import check_range
from streamcat.values.events import Reader

_MAX_ITEMS = 1000
_PASSING = ("code", "facts", "features")  # outputs that the front takes, and no result holds
_CACHE_BYTES = 2**23  # of entities, beyond which fetching them from memory is felt


class Stepper:
    """The half of `Engine` that every event passes through."""

    def __init__(self, pool: Pool, entities: EntityTable, details: bool) -> None:
        self.pool, self.entities, self._details = pool, entities, details

    def _build(self, settings: Settings, guarded: Any) -> None:
        """Everything as it is before the first event, but for the stored state of the guards."""
        self.settings, self.reader = settings, Reader(settings.inputs)
        self.position = 0  # events so far
        self._model = Model(settings, self._details)
        self._schedule = Schedule(self._model.parts.values())
        self._fronts = {name: part.front() for name, part in self._model.parts.items()}
        for front in self._fronts.values():
            front.link(self._fronts)
        self._encoders = {
            n: cast(Encoder, self._fronts[n]) for n in map(part_name, settings.inputs)
        }
        self._newness = [encoder.is_new for encoder in self._encoders.values()]
        self._risk = (
            RiskModel(next(reversed(self._encoders)), self._encoders) if settings.risk else None
        )
        self._history = History(settings.graph.retain_events, len(settings.channels))
        self._drift = Drift()
        self.guards = Guards(settings, guarded)
        self._singles: dict[tuple[int, bool], SingleEvent] = {}  # by worker, and whether it learns

    def step(self, batch: Batch) -> Results:
        """Score each event, learn from it, and forecast the entity's next one."""
        return self.guards.check(batch, self._run(batch, learn=True), learn=True)

    def peek(self, batch: Batch) -> Results:
        """What each event would score if it came next. Nothing is learned."""
        return self.guards.check(batch, self._run(batch, learn=False), learn=False)

    def score(self, entity: str, time: float, values: list[Any], learn: bool) -> dict[str, Any]:
        """`step` or `peek` for one event that `reader` has checked, with its result as a dict."""
        if not self._fits_alone(values, learn):
            batch = self.reader.batch([entity], [time], [values])
            return (self.step if learn else self.peek)(batch).to_dicts()[0]
        single, key, shown = self._run_alone(entity, time, values, learn)
        result = single.result(entity, time, shown)
        self._scored = (single, entity, time, shown)
        if single.has_alerts():
            alerts = self._results_alone(single, entity, time, shown).alerts
            result["alerts"] = [alert.to_dict() for alert in alerts]
        if learn and (drift := self._finish_alone(single, key, time)):
            result["alerts"].append(drift.to_dict())
        if self.guards.any:
            self.guards.check_one(values, result, learn)
        return result

    def can_recall(self, time: float, values: Sequence[Any]) -> bool:
        """Whether `recall` could follow the `score` that learns from this event."""
        return not self._schedule.is_due(self.position + 1, time) and self._fits_alone(values, True)

    def recall(self, result: dict[str, Any]) -> Results:
        """The result that `score` has just given, as `step` would have given it."""
        results = self._results_alone(*self._scored)
        results.alerts[:] = [Alert(0, **alert) for alert in result["alerts"]]
        return results

    def forecast(self, entity: str, time: float, values: list[Any], items: int = 10) -> Any:
        """Each channel's forecast of an event with this time and these offers, were it next."""
        check_range("items", items, 1, _MAX_ITEMS)
        batch = self.reader.batch([entity], [time], [values])
        for item, encoder in zip(self.settings.inputs, self._encoders.values(), strict=True):
            encoder.open(batch.channels[item.name])
        slots = self.entities.fetch([entity], create=False)
        work = self._work(slots, batch.time, 0)._replace(key=np.array([stable_hash(entity)], "u8"))
        worker = int(self.entities.slots["worker"][slots[0]])
        (columns,) = self.pool.call("forecast", {worker: (work, items)})
        channels = {
            kind.channel.name: kind.forecast(columns[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
            if columns[name]["p"][0] == 1.0
        }
        return {"channels": channels}

    def _fits_alone(self, values: Sequence[Any], learn: bool) -> bool:
        """Whether `SingleEvent` can take it: the shards are here, and no array must grow."""
        if learn:
            for is_new, value in zip(self._newness, values):  # noqa: B905, which would be felt
                if is_new(value):
                    return False
        return type(self.pool) is ThreadPool

    def _run_alone(
        self, entity: str, time: float, values: Sequence[Any], learn: bool
    ) -> tuple[SingleEvent, int, list[Any]]:
        worker, row, key = self.entities.fetch_one(entity, learn)
        single = self._singles.get((worker, learn))
        if single is None or single.runner.stale:
            runner = cast(ThreadPool, self.pool).shards[worker].runner(learn)
            single = SingleEvent(runner, self._model, self._encoders, self._risk)
            self._singles[worker, learn] = single
        return single, key, single.run(row, key, time, values, learn)

    def _results_alone(self, single: SingleEvent, entity: str, time: float, shown: Any) -> Results:
        values, columns = zip(self._model.kinds, shown, strict=False), single.columns()
        closed = {name: self._encoders[name].close_one(value) for name, value in values}
        if self._risk:
            self._risk.take(columns[self._risk.name])
        return self._results(Text.of([entity]), np.array([time]), columns, closed)

    def _finish_alone(self, single: SingleEvent, key: int, time: float) -> Alert | None:
        """What the front learns from a single event. Returns any alert of drift."""
        self._history.append_one(key, single.codes)
        single.teach(key, self.position)
        reason = self.settings.alerts.drift and self._drift.update_one(single.surprise[0])
        self.position += 1
        if self._schedule.is_due(self.position, time):
            self._merge(time)
        return Alert(0, "drift", None, reason) if reason else None

    def _run(self, batch: Batch, learn: bool) -> Results:
        assert len(batch), "a batch has at least one event"
        if len(batch) == 1:
            values = [batch.channels[item.name].tolist()[0] for item in self.settings.inputs]
            if self._fits_alone(values, learn):
                entity, time = batch.entity.values[batch.entity.codes[0]], float(batch.time[0])
                single, key, shown = self._run_alone(entity, time, values, learn)
                results = self._results_alone(single, entity, time, shown)
                if learn and (drift := self._finish_alone(single, key, time)):
                    results.alerts.append(drift)
                return results

        entities = batch.entity.compact()
        columns = self._in_pieces(batch, entities, self._learn if learn else self._try)
        closed = {name: self._encoders[name].close() for name in self._model.kinds}
        results = self._results(entities, batch.time, columns, closed)
        watching = learn and self.settings.alerts.drift
        if watching and (drifts := self._drift.update(columns[ALERTS]["surprise"])):
            results.alerts[:] = sorted(results.alerts + drifts, key=lambda alert: alert.row)
        return results

    def _in_pieces(
        self, batch: Batch, entity: Text, action: Callable[[Text, Array, int, Collector], None]
    ) -> Parts:
        """Apply `action` to pieces of the batch whose entities can all be resident at once."""
        for item, encoder in zip(self.settings.inputs, self._encoders.values(), strict=True):
            encoder.open(batch.channels[item.name])
        size = len(batch) if len(entity.values) <= self.entities.limit else self.entities.limit
        collector = Collector(len(batch))
        for start in range(0, len(batch), size):
            piece = entity[start : start + size].compact() if size < len(batch) else entity
            action(piece, batch.time[start : start + size], start, collector)
        return collector.result()

    def _results(self, entity: Text, time: Array, columns: Parts, closed: Any) -> Results:
        channels = {}
        for name, kind in self._model.kinds.items():
            own, label_sets = closed[name]
            columns[name].pop("code", None)
            spelled = self._encoders[name].spell(columns[name] | own)
            results = ChannelResults(kind.results, kind.all_fields(), spelled, label_sets)
            channels[kind.channel.name] = results
        alerts = explain(columns[ALERTS], channels, self._model)
        n, flags = columns[ENTITY]["n"], columns[ENTITY]["flags"].astype(np.uint8)
        concern, risk, key = columns[ALERTS]["concern"], None, columns[ENTITY]["key"]
        if self._risk:
            risk, raised = self._risk.results(columns[self._risk.name])
            concern = np.maximum(concern, columns[self._risk.name]["concern"])
            alerts = sorted(raised + alerts, key=lambda alert: alert.row)
        return Results(entity, n, time, flags, concern, channels, alerts, risk, key)

    def _learn(self, entity: Text, time: Array, offset: int, collector: Collector) -> None:
        """Step segments in which the population model is frozen.

        A segment ends at a merge, or before an event that introduces a label.
        """
        slots = self.entities.fetch(entity.values, create=True).take(entity.codes)
        start, encoders = offset, self._encoders.values()
        # Otherwise a lone worker's columns are copied straight from its buffers, in the cache.
        most = len(slots) if self._sorts() or type(self.pool) is not ThreadPool else ROOM
        while start < offset + len(slots):
            if sum(encoder.admit(start) for encoder in encoders):
                self._reshape()
            ends = (encoder.next_newcomer() for encoder in encoders)
            due = self._schedule.cut(self.position, time[start - offset :][:most])
            stop = min(start + due, *ends)
            rows = slice(start - offset, stop - offset)

            work = self._work(slots[rows], time[rows], start)
            columns = self._step(slots[rows], work, collector)
            for name in self._model.kinds:
                self._encoders[name].observe(start, columns[name]["code"])
            self._history.append(work.key, [columns[n].pop("code") for n in self._model.kinds])
            if self._risk:
                self._risk.take(columns[self._risk.name], work.key, self.position)
            collector.add(columns, stop - start)

            self.position, start = self.position + stop - start, stop
            if self._schedule.is_due(self.position, float(work.time[-1])):
                self._merge(float(work.time[-1]))

    def _try(self, entity: Text, time: Array, offset: int, collector: Collector) -> None:
        slots = self.entities.fetch(entity.values, create=False)[entity.codes]
        keys = np.array([stable_hash(name) for name in entity.values], np.uint64)[entity.codes]
        columns = self._spread("peek", slots, self._work(slots, time, offset)._replace(key=keys))
        if self._risk:
            self._risk.take(columns[self._risk.name])
        collector.add(columns, len(slots))

    def _work(self, slots: Array, time: Array, start: int) -> Work:
        inputs = {
            n: encoder.inputs(start, start + len(slots)) for n, encoder in self._encoders.items()
        }
        table = self.entities.slots
        return Work(table["row"].take(slots), table["key"].take(slots), time, inputs)

    def _step(self, slots: Array, work: Work, collector: Collector) -> Parts:
        """Workers that are here write a long segment's columns straight into the batch's."""
        if len(slots) > ROOM and self._sorts():
            pool = cast(ThreadPool, self.pool)
            runner = pool.shards[0].runner(learn=True)
            if not runner.has_items:
                columns = collector.reserve(runner.outputs, len(slots), _PASSING)
                pool.step_together(work, self.entities.slots["worker"].take(slots), columns)
                return columns
        return self._spread("step", slots, work)

    def _spread(self, method: str, slots: Array, work: Work) -> Parts:
        """Have each worker run its own events, and put the columns back in order."""
        if self.pool.size == 1:
            return cast(Parts, self.pool.call(method, {0: (work,)})[0])
        shares = dict(self.entities.by_worker(slots))
        answers = self.pool.call(method, {w: (work.take(picks),) for w, picks in shares.items()})
        return interleave(answers, list(shares.values()))

    def _sorts(self) -> bool:
        """Whether the workers are here, and gain by picking their events out in their own order."""
        large = len(self.entities) * self.entities.row_bytes > _CACHE_BYTES
        return type(self.pool) is ThreadPool and (large or self.pool.size > 1)

    def _statistics(self, scores: bool = False) -> Parts:
        return add_up(self.pool.call("statistics", self._everyone(scores)))

    def _merge(self, time: float) -> None:
        statistics = self._statistics()
        reassigned = {name: front.merge(statistics[name]) for name, front in self._fronts.items()}
        for index, name in enumerate(self._model.kinds):
            self._history.unlist(index, reassigned[name])
            if self._risk and reassigned[name]:
                self._risk.learner.unlist(name, reassigned[name])
        self.pool.tell("begin_period", self._everyone(self._populations()))
        most = min(front.most_events() for front in self._fronts.values())
        self._schedule.begin(self.position, time, most)

    def _reshape(self) -> None:
        """Tell the workers of a new label, for which the arrays may have to grow."""
        schema = self._model.schema(self._populations())
        if [schema] != self.entities.schemas[-1:]:
            self.entities.copy_pending()  # a checkpoint under way knows only the earlier schemas
            self.entities.schemas.append(schema)
        self.pool.tell("publish", self._everyone(self._populations()))

    def _populations(self) -> Parts:
        return {name: front.population for name, front in self._fronts.items()}

    def _everyone(self, *arguments: Any) -> dict[int, tuple[Any, ...]]:
        return dict.fromkeys(range(self.pool.size), arguments)
