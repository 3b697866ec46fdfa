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
from streamcat.shards.layout import check_present, folder_of
from streamcat.shards.totals import Totals, summary_of, totals_of
from streamcat.sharing.risk import Learned, Lesson
from streamcat.store.budget import Budget
from streamcat.store.member import Place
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


class News(NamedTuple):
    """What a shard is told before a round."""

    lessons: list[list[Lesson]]  # every shard's, only for the learner
    events: int  # of all the shards, up to those lessons
    learned: list[Learned]  # these two have an item for each risk
    told: list[Any]


class Counts(NamedTuple):
    """One shard's part of the summary."""

    entities: int
    alerts: Counter[str]
    flags: Any  # the events with each combination of flags
    idle_rules: list[str]  # sentences, which count only if every shard has them
    notices: list[str]
    totals: Totals


class Stepped(NamedTuple):
    """What comes of a shard's round. The last two have an item for each risk."""

    results: list[Results]
    lessons: list[Lesson]
    learned: list[Learned]  # only from the learner


class Shard:
    """Its methods are called one at a time, in order, starting with `open`."""

    def __init__(self) -> None:
        self._stack, self._outputs, self._is_saved = ExitStack(), ExitStack(), False
        self._writer: ResultWriter | None = None

    def open(self, plan: Plan, shard: int, must_exist: bool) -> Opened:
        """Open or create the shard's state."""
        notices, place = list[str](), Place(shard, plan.shards)
        if plan.state and must_exist:
            check_present(plan.state, place)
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
                place=place,
            )
        )
        self._plan, self._shard = plan, shard
        self._alerts, self._flags = Counter[str](), np.zeros(1 << len(FLAGS), np.int64)
        self._closed: set[str] = set()
        self._sent_ids: list[list[int]] = []
        return Opened(state.settings, state.engine.position, notices)

    def begin(self, is_new: bool, out: Path | None, details: bool) -> list[Learned]:
        """Get ready for the first round. With `out`, write this shard's results to that file."""
        state, self._details = self._state, details
        if is_new and self._plan.model:
            state.engine.use_model(self._plan.model)
            state.member.follow(state.engine, has_new_model=True)
        if out:
            self._writer = self._outputs.enter_context(open_results(out, state.settings))
        return self._learned()

    def step(self, share: Sequence[Batch | str], news: News, wants_results: bool) -> Stepped:
        """Take in the news, and score this shard's share of a round."""
        member = self._state.member
        member.learn(news.lessons, news.events)
        learned = self._learned()
        member.adopt(news.learned)
        member.hear(news.told)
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
        return Stepped(every, member.lessons(), learned)

    def counts(self) -> Counts:
        """What this shard adds to the summary."""
        engine = self._state.engine
        gone = sum(engine.queries.describe(name) is None for name in self._closed)
        notices = engine.guards.notices(engine.queries.listed()), self._state.member.notices()
        totals = totals_of(engine, self._shard)
        return Counts(engine.entities.total + gone, self._alerts, self._flags, *notices, totals)

    def summarise(self, totals: Totals) -> dict[str, Any]:
        """As the learner, word the shards' added totals as the summary's channels and risks."""
        return summary_of(self._state.engine, totals)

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

    def finish_output(self) -> None:
        """Finish the shard's file of results."""
        self._outputs.close()

    def save(self) -> None:
        """Store the shard's state, if it has a directory."""
        if self._plan.state:
            self._state.checkpoint()
        self._is_saved = True

    def close(self) -> None:
        """Let go of the state. Without a `save`, a new state and an unfinished file are removed."""
        error = None if self._is_saved else RuntimeError("the replay has not finished")
        for stack in (self._outputs, self._stack):
            stack.__exit__(RuntimeError if error else None, error, None)

    def _learned(self) -> list[Learned]:
        """What the learner has for all the shards. A model is sent once."""
        if self._shard:
            return []
        learned = self._state.member.learned(self._sent_ids)
        self._sent_ids = [own.ids for own in learned]
        return learned
