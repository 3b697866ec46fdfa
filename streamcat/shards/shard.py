"""One shard of a replay: a whole engine with its own state, wherever it runs."""

from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamcat.engine.graph import refit
from streamcat.engine.pool import ThreadPool
from streamcat.engine.settings import Settings
from streamcat.logs import open_results
from streamcat.logs.result_files import ResultWriter
from streamcat.results.events import FLAGS, Results
from streamcat.risk.notices import warnings_of
from streamcat.shards.joining import add_tally, added_scores
from streamcat.shards.sharing import Learned, Lesson, SharedRisk
from streamcat.store.budget import Budget
from streamcat.store.opening import open_state
from streamcat.values.batch import Batch


class Plan(NamedTuple):
    """What every shard is started with. The resources are for each one."""

    shards: int
    given: dict[str, Any]  # the settings that the user has stated
    state: Path | None
    model: bytes | None  # the file that a new state starts from
    may_change: bool
    details: bool
    workers: int
    max_entities: int
    budget: Budget


class Opened(NamedTuple):
    """A shard as it starts."""

    settings: Settings
    position: int
    notices: list[str]


class Stepped(NamedTuple):
    """What comes of a shard's round. The last two have an item for each risk."""

    results: list[Results]
    lessons: list[Lesson]
    learned: list[Learned]  # only from the learner


class Totals(NamedTuple):
    """One shard's part of the summary."""

    entities: int
    alerts: Counter[str]
    flags: Any  # the events with each combination of flags
    sums: dict[str, Any]  # by the channel's part
    labels: dict[str, list[str]]
    tallies: list[Any]  # these three have an item for each risk
    waiting: list[int]
    warnings: list[list[dict[str, str]]]
    notices: list[str]


def folder_of(state: Path, shard: int) -> Path:
    """Where a shard's state lies. It is an ordinary state directory."""
    return state / f"shard-{shard}"


class Shard:
    """Its methods are called one at a time, in order, starting with `open`."""

    def __init__(self) -> None:
        self._stack, self._outputs, self._is_saved = ExitStack(), ExitStack(), False
        self._writer: ResultWriter | None = None

    def open(self, plan: Plan, shard: int) -> Opened:
        """Open or create the shard's state."""
        notices: list[str] = []
        self._state = state = self._stack.enter_context(
            open_state(
                plan.state and folder_of(plan.state, shard),
                plan.given,
                pool=ThreadPool(plan.workers),
                max_entities=plan.max_entities,
                budget=plan.budget,
                change_settings=notices.append if plan.may_change else None,
                tentative=plan.may_change,
                details=plan.details,
            )
        )
        self._plan, self._shard = plan, shard
        self._alerts, self._flags = Counter[str](), np.zeros(1 << len(FLAGS), np.int64)
        self._closed: set[str] = set()
        return Opened(state.settings, state.engine.position, notices)

    def begin(self, is_new: bool, out: Path | None, details: bool) -> list[Learned]:
        """Get ready for the first round. With `out`, write this shard's results to that file."""
        engine = self._state.engine
        if is_new and self._plan.model:
            engine.use_model(self._plan.model)
        population, place = engine.population, (self._shard, self._plan.shards)
        self._risks = [SharedRisk(risk, population.encoders, *place) for risk in population.risks]
        self._details = details
        if out:
            self._writer = self._outputs.enter_context(open_results(out, engine.settings))
        return [] if self._shard else [risk.learn([]) for risk in self._risks]

    def step(
        self,
        share: Sequence[Batch | str],
        lessons: Sequence[Sequence[Lesson]],
        learned: Sequence[Learned],
        yeses: Sequence[Sequence[Any]],
        wants_results: bool,
    ) -> Stepped:
        """Learn from every shard's `lessons` if given any, adopt `learned`, and score a share.

        `yeses` are those of every shard's lessons, which all the shards get.
        """
        by_risk = zip(self._risks, zip(*lessons, strict=True), strict=False)
        taught = [risk.learn(own) for risk, own in by_risk]
        for risk, news in zip(self._risks, learned, strict=False):
            risk.adopt(news)
        for risk, own_yeses in zip(self._risks, zip(*yeses, strict=True), strict=False):
            risk.hear(own_yeses)
        every = []
        for step in share:
            if isinstance(step, str):
                self._closed.update([step] * self._state.engine.close(step))
                continue
            results = self._state.load(step)
            self._alerts.update(alert.kind for alert in results.alerts)
            self._flags += np.bincount(results.flags, minlength=len(self._flags))
            if self._writer:
                self._writer.write(results if self._details else results.without_details())
            every += [results] * wants_results
        return Stepped(every, [risk.lesson() for risk in self._risks], taught)

    def totals(self) -> Totals:
        """What this shard adds to the summary."""
        engine = self._state.engine
        population, sums = engine.population, engine.running_scores()[0]
        fronts = [risk.front for risk in population.risks]
        gone = sum(engine.queries.describe(name) is None for name in self._closed)
        return Totals(
            *(engine.entities.total + gone, self._alerts, self._flags),
            {name: sums[name] for name in population.model.kinds},
            {name: list(population.encoders[name].labels) for name in population.model.kinds},
            [front.tally for front in fronts],
            [len(front.waiting) for front in fronts],
            [warnings_of(front) for front in fronts],
            engine.guards.notices(engine.queries.listed()),
        )

    def summarise(self, totals: Sequence[Totals]) -> dict[str, Any]:
        """As the learner, word all the shards' totals as the summary's channels and risks."""
        engine = self._state.engine
        population, channels = engine.population, {}
        for name, kind in population.model.kinds.items():
            sums = added_scores([t.sums[name] for t in totals], [t.labels[name] for t in totals])
            channels[kind.channel.name] = kind.summary(sums, population.encoders[name])
        for i, risk in enumerate(population.risks):
            for other in totals[1:]:
                add_tally(risk.front.tally, other.tallies[i])
        risks = engine.queries.risk_summaries()
        entries = risks.get("risks", {"": risks.get("risk")}).values() if risks else ()
        for i, entry in enumerate(entries):
            entry["waiting"] = sum(own.waiting[i] for own in totals)
            for shard, own in enumerate(totals):
                told = {warning["kind"] for warning in entry["warnings"]}
                fresh = (warning for warning in own.warnings[i] if warning["kind"] not in told)
                entry["warnings"] += [
                    w | {"message": f"In shard {shard}: {w['message']}"} for w in fresh
                ]
        return {"channels": channels, **risks}

    def graph(self) -> dict[str, Any] | None:
        """Fit and store a graph of this shard's entities."""
        engine = self._state.engine
        if not (engine.position and engine.settings.channels):
            return None
        graph = refit(self._state.retained(), engine.settings.graph, spread=engine.pool.map)
        return self._state.add_graph(graph.to_dict() | {"position": engine.position}, False)

    def persistence(self) -> dict[str, Any]:
        """`Queries.persistence`, for a report."""
        return self._state.engine.queries.persistence()

    def notes(self) -> dict[str, bytes]:
        """What the state knows from earlier files of messages."""
        return self._state.cursors.notes.named()

    def save(self, notes: dict[str, Any]) -> int:
        """Finish the shard's file of results, and store its state. Returns its position."""
        self._outputs.close()
        if self._plan.state:
            self._state.cursors.record([notes, []])
            self._state.checkpoint()
        self._is_saved = True
        return self._state.engine.position

    def close(self) -> None:
        """Let go of the state. Without a `save`, a new state and an unfinished file are removed."""
        error = None if self._is_saved else RuntimeError("the replay has not finished")
        for stack in (self._outputs, self._stack):
            stack.__exit__(RuntimeError if error else None, error, None)
