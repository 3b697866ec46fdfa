"""The way of a batch through the engine. `single.py` has the quicker way of one event."""

from operator import attrgetter
from typing import Any

import numpy as np

from streamcat.channels.layout import Array, stable_hash
from streamcat.engine.assembly import assemble
from streamcat.engine.collector import Collector
from streamcat.engine.model import ALERTS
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
        self._open(batch)
        limit = self._workers.entities.limit
        size = len(batch) if len(entity.values) <= limit else limit
        score_piece = self._step if remember else self._peek
        for start in range(0, len(batch), size):
            piece = entity[start : start + size].compact() if size < len(batch) else entity
            score_piece(piece, batch.time[start : start + size], start, collector)

        outputs = collector.result()
        closed = {name: self._encoders[name].close() for name in self._model.kinds}
        results = assemble(self._population, entity, batch.time, outputs, closed)
        watching = remember and self._model.settings.alerts.drift
        if watching and (drifts := self._population.drift.update(outputs[ALERTS]["surprise"])):
            results.alerts[:] = sorted(results.alerts + drifts, key=attrgetter("row"))
        return results

    def forecast(self, event: Batch, items: int) -> dict[str, Any]:
        """Each channel's forecast for one event, of which only the time and context are known."""
        self._open(event)
        entities = self._workers.entities
        slots = entities.fetch(event.entity.values, create=False)
        work = self._work(slots, event.time, 0)._replace(key=_keys(event.entity))
        worker = int(entities.slots["worker"][slots[0]])
        (outputs,) = self._workers.pool.call("forecast", {worker: (work, items)})
        return {
            kind.channel.name: kind.forecast(outputs[name], self._encoders[name])
            for name, kind in self._model.kinds.items()
            if outputs[name]["p"][0] == 1.0  # as `report_forecast` leaves it
        }

    def _open(self, batch: Batch) -> None:
        for item in self._model.settings.inputs:
            self._encoders[item.part_name].open(batch.channels[item.name])

    def _step(self, entity: Text, time: Array, first_row: int, collector: Collector) -> None:
        """Step a piece, which starts at the batch's `first_row`, one segment at a time.

        A segment ends at a merge, or before an event that introduces a label.
        """
        population, workers = self._population, self._workers
        slots = workers.entities.fetch(entity.values, create=True).take(entity.codes)
        longest, done = workers.longest_segment(len(slots)), 0
        while done < len(slots):
            start = first_row + done
            count = population.schedule.cut(population.position, time[done:][:longest])
            if population.learns:
                count = min(count, self._admit_labels(start) - start)
            rows = slice(done, done + count)

            work = self._work(slots[rows], time[rows], start)
            outputs = workers.step(slots[rows], work, collector)
            codes = {name: outputs[name].pop("code") for name in self._model.kinds}
            for name in codes if population.learns else ():
                self._encoders[name].observe(start, codes[name])
            population.history.append(work.key, list(codes.values()))
            if risk := population.risk:
                risk.take(outputs[risk.name], work.key, population.position)
            collector.add(outputs, count)

            population.advance(count, float(work.time[-1]))
            done += count

    def _admit_labels(self, row: int) -> int:
        """Give codes to the labels that this row introduces. Returns the next row that has any."""
        encoders = self._encoders.values()
        if sum(encoder.admit(row) for encoder in encoders):  # every one must be asked
            self._population.publish()
        return min(encoder.next_newcomer() for encoder in encoders)

    def _peek(self, entity: Text, time: Array, first_row: int, collector: Collector) -> None:
        """Score each event of a piece on a copy of its entity."""
        slots = self._workers.entities.fetch(entity.values, create=False)[entity.codes]
        work = self._work(slots, time, first_row)._replace(key=_keys(entity))
        outputs = self._workers.run("peek", slots, work)
        if risk := self._population.risk:
            risk.take(outputs[risk.name])
        collector.add(outputs, len(slots))

    def _work(self, slots: Array, time: Array, start: int) -> Work:
        stop, table = start + len(slots), self._workers.entities.slots
        inputs = {name: encoder.inputs(start, stop) for name, encoder in self._encoders.items()}
        return Work(table["row"].take(slots), table["key"].take(slots), time, inputs)


def _keys(entity: Text) -> Array:
    """Each event's entity as a hash. The entity table has none for an entity that is unknown."""
    return np.array([stable_hash(name) for name in entity.values], np.uint64)[entity.codes]
