"""The engine behind every door: replay, the service, the Python API and Ray all drive this one."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

from streamcat.alerts.guards import Guards
from streamcat.channels.layout import stable_hash
from streamcat.engine.batches import BatchScorer
from streamcat.engine.changes import carry_over, follow_features
from streamcat.engine.codec import pack
from streamcat.engine.entities import EntityStore, EntityTable, MemoryStore
from streamcat.engine.model import Model
from streamcat.engine.model_file import ModelFile, read_model, write_model
from streamcat.engine.model_use import lay_model_over
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.engine.population import Population
from streamcat.engine.queries import Queries
from streamcat.engine.settings import Settings
from streamcat.engine.single import EventScorer
from streamcat.engine.snapshot import read_shared, read_snapshot, write_snapshot
from streamcat.engine.workers import Workers
from streamcat.errors import SettingsError
from streamcat.ledger.cache import PageCache
from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.values.batch import Batch
from streamcat.values.checks import check_range
from streamcat.values.events import Reader

_MAX_FORECAST_ITEMS = 1000


class EngineCore:
    """Steps batches of events, or single ones. `streamcat.Engine` is its public wrapper.

    The same events, settings and seed give the same results bit for bit, whatever the batches,
    the `pool` of workers, or the number of entities allowed to stay resident. With `details`,
    results also carry each member's probability, the latent mean and the RENES label.

    It is made of the `entities` and their workers, the `population` that they share, the `guards`
    that raise alerts without a model, and the `queries` that read from all of these.

    Two things decide what an event changes. An event that is *remembered* updates its entity, and
    one that is only peeked at does not. The population learns from remembered events, unless the
    settings say that it is frozen.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        pool: Pool | None = None,
        store: EntityStore | None = None,
        max_entities: int = 2**31,
        details: bool = False,
        shared: bytes | None = None,
    ) -> None:
        """`shared` is an earlier engine's `shared_state`, whose entities are in the `store`."""
        if settings.is_empty:
            raise SettingsError(
                "there are no channels: name a categorical, binned, count or measured one"
            )
        check_range("max_entities", max_entities, 1, 2**31)
        self.pool, self._details = pool or ThreadPool(), details
        self.entities = EntityTable(self.pool, store or MemoryStore(), max_entities)
        self.pages = PageCache(self.entities.store)
        self._start(settings, read_shared(shared, settings) if shared else None)

    @property
    def position(self) -> int:
        """The number of events so far."""
        return self.population.position

    def step(self, batch: Batch) -> Results:
        """Score each event, learn from it, and forecast the entity's next one."""
        return self._score_batch(batch, remember=True)

    def peek(self, batch: Batch) -> Results:
        """What each event would score if it came next. Nothing is learned."""
        return self._score_batch(batch, remember=False)

    def score(self, entity: str, time: float, values: list[Any], remember: bool) -> dict[str, Any]:
        """`step` or `peek` for one event that `reader` has checked, with its result as a dict."""
        if not self._single.can_score(values, remember):
            batch = self.reader.batch([entity], [time], [values])
            return self._score_batch(batch, remember).to_dicts()[0]
        result, self._last_values = self._single.score(entity, time, values, remember), values
        if self.guards.any:
            self.guards.check_one(values, result, remember)
        if remember and not result["n"]:  # a verdict does not make its entity known
            self.entities.forget(entity)
        return result

    def can_recall(self, time: float, values: Sequence[Any]) -> bool:
        """Whether `recall` could follow the `score` that remembers this event."""
        population = self.population
        merges = population.schedule.is_due(population.position + 1, time)
        return not merges and self._single.can_score(values, True)

    def recall(self, result: dict[str, Any]) -> Results:
        """The result that `score` has just given, in columns, as `step` would have given it."""
        results = self._single.last_results()
        results.alerts[:] = [Alert(0, **alert) for alert in result["alerts"]]
        if not self._other_inputs:
            return results
        values = self._last_values
        inputs = {item.name: item.rule.column([values[i]]) for i, item in self._other_inputs}
        return dataclasses.replace(results, inputs=inputs)

    def forecast(self, entity: str, time: float, values: list[Any], items: int = 10) -> Any:
        """Each channel's forecast of an event with this time and these offers, were it next."""
        check_range("items", items, 1, _MAX_FORECAST_ITEMS)
        event = self.reader.batch([entity], [time], [values])
        return {"channels": self._batches.forecast(event, items)}

    def forget(self, entity: str) -> bool:
        """Drop an entity and its retained events. Returns whether it was known."""
        self.population.history.forget(stable_hash(entity))
        self.guards.drop(entity)
        for risk in self.population.risks:
            risk.front.forget(stable_hash(entity))
        return self.entities.forget(entity)

    def close(self, entity: str) -> bool:
        """End an entity's episode, so that its next event is its first. Returns whether it had one.

        Its events go on waiting for their outcome, and stay in the graphs as another entity's.
        """
        known = self.entities.forget(entity)
        self.guards.drop(entity)
        if known:
            self.population.history.close(stable_hash(entity))
            for front in (risk.front for risk in self.population.risks):
                front.waiting.close(stable_hash(entity), front.events)
        return known

    def retune(self, settings: Settings) -> list[str]:
        """Adopt other settings. Returns what is dropped or starts afresh; the rest is kept."""
        self._store_changed_entities()
        shared, scores = read_shared(self.shared_state(), self.settings), self.running_scores()
        notes = carry_over(shared, self.population.model, Model(settings, self._details))
        self.entities = EntityTable(self.pool, self.entities.store, self.entities.limit)
        self._start(settings, shared)
        if not notes:
            self.resume_scores(scores)
        return notes

    def model_file(self, shadow: bool = False) -> bytes:
        """What the population and the risks have learned, with the settings, as a file's bytes."""
        return write_model(self.population, self.entities.total, shadow)

    def use_model(self, file: bytes) -> list[str]:
        """Change to the model in a file. Returns what could not be taken from it, in sentences.

        Entities and waiting events go on. A file that is refused changes nothing.
        """
        return self.adopt(read_model(file))

    def adopt(self, model: ModelFile) -> list[str]:
        """`use_model`, for a file that has been read. Its arrays become the engine's."""
        model.check_fits(self.settings)
        self._store_changed_entities()
        shared, scores = read_shared(self.shared_state(), self.settings), self.running_scores()
        notes = lay_model_over(shared, model, self.settings)
        self.entities = EntityTable(self.pool, self.entities.store, self.entities.limit)
        self._start(self.settings, shared)
        self.resume_scores(scores)
        return notes

    def running_scores(self) -> Any:
        """A copy of the sums behind a summary, for the engine that takes over from this one."""
        tallies = {name: front.tally for name, front in self.population.settled_fronts().items()}
        return copy.deepcopy((self._workers.statistics(scores=True), tallies))

    def resume_scores(self, running: Any) -> None:
        """Go on from another engine's `running_scores`."""
        (sums, tallies), fronts = copy.deepcopy(running), self.population.fronts
        self._workers.set_statistics(sums, scores=True)
        for name in tallies.keys() & fronts.keys():
            fronts[name].tally = tallies[name]

    def shared_state(self) -> bytes:
        """Everything but the settings and the entities. The keys are part of the stored format.

        The ledgers' changed pages go into the entities' store, and belong with this state.
        """
        return pack(self.shared_parts())

    def shared_parts(self) -> dict[str, Any]:
        """What `shared_state` packs. Its arrays are the engine's own, valid until the next call."""
        return {
            **self.population.snapshot(),
            "entities": self.entities.total,
            "schemas": self.entities.schemas,
            "statistics": self._workers.statistics(),
            "guards": self.guards.snapshot(),
            "pages": self.pages.snapshot(),
        }

    def snapshot(self) -> bytes:
        """The whole state of an engine that has no state directory."""
        store = self.entities.store
        assert isinstance(store, MemoryStore), "a durable engine takes checkpoints instead"
        self._store_changed_entities()
        return write_snapshot(self.settings, self.shared_state(), store.entities)

    @classmethod
    def restore(cls, snapshot: bytes, **options: Any) -> Self:
        """An engine that goes on exactly where `snapshot` was taken."""
        settings, shared, entities = read_snapshot(snapshot)
        return cls(settings, store=MemoryStore(entities), shared=shared, **options)

    def _start(self, settings: Settings, shared: dict[str, Any] | None) -> None:
        """Build everything that depends on the settings, and fill it from any stored state."""
        model = Model(settings, self._details)
        self.settings, self.reader = settings, Reader(settings.inputs)
        self._workers = Workers(self.pool, self.entities)
        limit, self.pages = (
            self.pages.limit,
            PageCache(self.entities.store, shared and shared.get("pages")),
        )
        self.pages.limit = limit
        if shared:
            follow_features(shared, model)
        self.population = Population(model, self._workers, self.pages, shared)
        self.pages.delete_unopened()
        stored_guards = shared and shared.get("guards")
        self.guards = Guards(settings.alerts, settings.inputs, stored_guards, settings.words)
        self._other_inputs = list(enumerate(settings.inputs))[len(settings.channels) :]
        self.queries = Queries(self.population, self._workers)
        self._batches = BatchScorer(self.population, self._workers)
        self._single = EventScorer(self.population, self._workers)
        if shared:
            self.entities.total = shared["entities"]
            self.entities.schemas = [list(map(tuple, schema)) for schema in shared["schemas"]]
        self.pool.start(model)
        self.population.publish()
        if shared:
            self._workers.set_statistics(shared["statistics"], scores=False)

    def _score_batch(self, batch: Batch, remember: bool) -> Results:
        assert len(batch), "a batch has at least one event"
        results = self.guards.check(batch, self._run_models(batch, remember), remember)
        if remember and results.is_verdict is not None and not results.n.all():
            self._drop_strangers(results)
        if not (self._other_inputs or batch.marks):
            return results
        inputs = {item.name: batch.channels[item.name] for _, item in self._other_inputs}
        return dataclasses.replace(results, inputs=inputs, marks=batch.marks)

    def _run_models(self, batch: Batch, remember: bool) -> Results:
        if len(batch) == 1 and not batch.marks:
            values = [batch.channels[item.name].tolist()[0] for item in self.settings.inputs]
            if self._single.can_score(values, remember):
                entity, time = batch.entity.values[batch.entity.codes[0]], float(batch.time[0])
                return self._single.score_in_columns(entity, time, values, remember)
        return self._batches.score(batch, remember)

    def _drop_strangers(self, results: Results) -> None:
        """A verdict does not make its entity known, unless that has had an event since."""
        codes, has_events = results.entity.codes, results.n > 0
        for code in set(codes[~has_events].tolist()) - set(codes[has_events].tolist()):
            self.entities.forget(results.entity.values[code])

    def _store_changed_entities(self) -> None:
        self.entities.begin_copy(self.entities.store.put)
        self.entities.copy_pending()
