"""The way of a batch through the engine. `single.py` has the quicker way of one event."""

from operator import attrgetter
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, stable_hash
from streamcat.engine.assembly import assemble
from streamcat.engine.collector import Collector
from streamcat.engine.model import ALERTS, ENTITY
from streamcat.engine.population import Population
from streamcat.engine.runner import Work
from streamcat.engine.workers import Workers
from streamcat.results.events import Results
from streamcat.values.batch import Batch, Text


class BatchScorer:
    """Scores batches of any size, and gives each event the result that it would get alone.

    A batch is cut twice. A *piece* has no more entities than can be resident at once. Within a
    piece, a *segment* is a run of events during which the population model stays as it is.
    """

    def __init__(self, population: Population, workers: Workers) -> None:
        self._population, self._workers = population, workers
        self._model, self._encoders = population.model, population.encoders

    def score(self, batch: Batch, remember: bool) -> Results:
        """Score a batch. Unless it is to be remembered, no entity and no population changes."""
        entity, collector = batch.entity.compact(), Collector(len(batch))
        self._open(batch, remember)
        limit = self._workers.entities.limit
        size = len(batch) if len(entity.values) <= limit else limit
        score_piece = self._step if remember else self._peek
        for start in range(0, len(batch), size):
            piece = entity[start : start + size].compact() if size < len(batch) else entity
            score_piece(piece, batch.time[start : start + size], start, collector)

        outputs = collector.result()
        closed = {name: self._encoders[name].close() for name in self._model.kinds}
        results = assemble(self._population, entity, batch.time, outputs, closed, self._verdicts)
        watching = remember and self._model.settings.alerts.drift
        if watching and (drifts := self._population.drift.update(outputs[ALERTS]["surprise"])):
            results.alerts[:] = sorted(results.alerts + drifts, key=attrgetter("row"))
        return results

    def forecast(self, event: Batch, items: int) -> dict[str, Any]:
        """Each channel's forecast for one event, of which only the time and context are known."""
        self._open(event, remember=False)
        entities = self._workers.entities
        slots = entities.fetch(event.entity.values, create=False)
        work = self._work(slots, _keys(event.entity), event.time, 0, remember=False)
        worker = int(entities.slots["worker"][slots[0]])
        (outputs,) = self._workers.pool.call("forecast", {worker: (work, items)})
        return {
            kind.channel.name: kind.forecast(outputs[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
            if outputs[name]["p"][0] == 1.0  # as `report_forecast` leaves it
        }

    def _open(self, batch: Batch, remember: bool) -> None:
        for item in self._model.settings.encoded_inputs:
            self._encoders[item.part_name].open(batch.channels[item.name])
            self._encoders[item.part_name].mark(batch.marks.get(item.name))
        for risk in self._population.risks:
            risk.reader.open(batch.channels, remember)
        self._verdicts = self._population.risks.lone_verdicts(batch.channels)

    def _step(self, entity: Text, time: Array, first_row: int, collector: Collector) -> None:
        """Step a piece, which starts at the batch's `first_row`, one segment at a time.

        A segment ends at a merge, or before an event that introduces a label.
        """
        population, workers = self._population, self._workers
        slots = workers.entities.fetch(entity.values, create=True).take(entity.codes)
        keys = workers.entities.slots["key"].take(slots)
        longest, done = workers.longest_segment(len(slots)), 0
        while done < len(slots):
            start = first_row + done
            count = self._until_merge(start, time[done:][:longest])
            if population.learns and self._encoders:
                count = min(count, self._admit_labels(start) - start)
            rows = slice(done, done + count)

            work = self._work(slots[rows], keys[rows], time[rows], start, remember=True)
            outputs = workers.step(slots[rows], work, collector)
            codes = {name: outputs[name].pop("code") for name in self._model.kinds}
            for name in codes if population.learns else ():
                self._encoders[name].observe(start, codes[name])
            verdicts = None if self._verdicts is None else self._verdicts[start : start + count]
            events = slice(None) if verdicts is None else ~verdicts
            population.history.append(work.key[events], [own[events] for own in codes.values()])
            for risk in population.risks:
                risk.take(outputs[risk.name], verdicts)
                risk.finish(outputs[risk.name])
            collector.add(outputs, count)

            times = work.time[events]
            population.skip(count - len(times))
            if len(times):
                population.advance(len(times), float(times[-1]))
            done += count

    def _until_merge(self, start: int, time: Array) -> int:
        """How many of the rows from `start` on, which have these times, come before a merge."""
        schedule, position = self._population.schedule, self._population.position
        if self._verdicts is None:
            return schedule.cut(position, time)
        rows = np.flatnonzero(~self._verdicts[start : start + len(time)])
        return int(rows[schedule.cut(position, time[rows]) - 1]) + 1 if len(rows) else len(time)

    def _admit_labels(self, row: int) -> int:
        """Give codes to the labels that this row introduces. Returns the next row that has any."""
        encoders = self._encoders.values()
        if sum(encoder.admit(row) for encoder in encoders):  # every one must be asked
            self._population.publish()
        return min(encoder.next_newcomer() for encoder in encoders)

    def _peek(self, entity: Text, time: Array, first_row: int, collector: Collector) -> None:
        """Score each event of a piece on a copy of its entity."""
        slots = self._workers.entities.fetch(entity.values, create=False)[entity.codes]
        work = self._work(slots, _keys(entity), time, first_row, remember=False)
        outputs = self._workers.run("peek", slots, work)
        for risk in self._population.risks:
            risk.finish(outputs[risk.name])
        collector.add(outputs, len(slots))

    def _work(self, slots: Array, keys: Array, time: Array, start: int, remember: bool) -> Work:
        """What the workers need for the rows from `start` on. Profiles are updated on the way."""
        rows = slice(start, start + len(slots))
        inputs = {
            name: encoder.inputs(start, rows.stop) for name, encoder in self._encoders.items()
        }
        verdicts = None if self._verdicts is None else self._verdicts[rows].view(np.int8)
        if verdicts is not None:
            inputs[ENTITY] = {"is_verdict": verdicts}
        for risk in self._population.risks:
            inputs[risk.name] = risk.reader.inputs(rows, keys, time, verdicts, remember)
        return Work(self._workers.entities.slots["row"].take(slots), keys, time, inputs)


def _keys(entity: Text) -> Array:
    """Each event's entity as a hash. The entity table has none for an entity that is unknown."""
    return np.array([stable_hash(name) for name in entity.values], np.uint64)[entity.codes]
