"""The half of a risk that sees every event in order: it lets them wait, learns, and publishes."""

import dataclasses
import math
from typing import Any, Protocol

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.channels.part import Front
from streamcat.config.risk import Question
from streamcat.ledger.cache import PageCache
from streamcat.risk import facts as status
from streamcat.risk import fairness
from streamcat.risk.budget import Budget
from streamcat.risk.clock import StreamClock
from streamcat.risk.examples import ExampleStore
from streamcat.risk.facts import ENOUGH, FACT
from streamcat.risk.fitter import Fitter
from streamcat.risk.monitor import Feed, Monitor
from streamcat.risk.moves import Move
from streamcat.risk.part import SHADOW, Risk
from streamcat.risk.publishing import write_id
from streamcat.risk.scoring import MODEL_ID, Scorer
from streamcat.risk.shelf import Shelf
from streamcat.risk.tally import Tally
from streamcat.risk.waiting.events import EventWaiting
from streamcat.risk.waiting.horizon import HorizonWaiting
from streamcat.risk.waiting.judged import Judged, Waiting
from streamcat.risk.waiting.verdicts import VerdictWaiting

_FEWEST_NEW_EVENTS = 16  # that are worth going to the events that wait
_RARE_SHARE = 0.2  # of the events being followed by an outcome
_PACE_MEMORY_EVENTS = 200_000.0


class Outbox(Protocol):
    """Takes what a risk would learn from, where one of several shards learns for them all."""

    def take(self, judged: Judged) -> None:
        """Take events whose outcome has become known."""

    def spend(self, raised: int, priorities: Array, days: float) -> None:
        """Take a period's alerts, its histogram of priorities, and its length."""


class RiskFront(Front):
    """One risk's population, and everything that it is learned from.

    What it stores has two halves. The *learned* half names no entity, and is what a model file
    holds. The other is under the key `stream`: the waiting events, the examples and the clock.

    A frozen risk still judges its events, so that a summary can say how it does.
    """

    part: Risk
    tally: Tally
    outbox: Outbox | None = None

    def __init__(self, part: Risk, pages: PageCache, stored: dict[str, Any] | None) -> None:
        super().__init__(part)
        stored = stored or {}
        table, stream = part.table, stored.get("stream", {})
        self.settings, self.status = part.settings, self.population["status"]
        self.served = {name: self.population[name] for name in Scorer._fields}
        self.shadow = {
            name: self.population[SHADOW + name] for name in self.served if part.has_shadow
        }
        move = _move_to(part, stored)
        stream_move = _move_to(part, stream)

        self.events: int = stream.get("events", 0)  # so far, without lone verdicts on events
        self._judged_at: int = stream.get("judged_at", 0)
        self.clock = StreamClock(stream.get("clock", {}))
        # For each earlier place of the features, from each reason's number then to its number now.
        self.layouts: list[Array] = stream.get("layouts", [])
        born = stream.get("born")
        if stream_move:
            step = np.r_[0, stream_move.targets + 1]
            self.layouts = [*(step[layout] for layout in self.layouts), step]
            born = None if born is None else stream_move.by_label(born)
        widths = stream.get("width", table.width), table.width
        self._shelf = Shelf(pages, stream.get("ledgers", {}), widths, stream_move)
        self.waiting = self._open_waiting(stream.get("waiting", {}), stream_move)
        examples = ExampleStore(self._shelf, table, born)
        if "examples" in stream:  # from the second release
            rows, features = stream["examples"]
            examples.append(rows, stream_move.rows(features) if stream_move else features)

        has_trees = self.settings.trees is not False
        self.fitter = Fitter(table, examples, has_trees, part.seed, stored.get("fitter", {}), move)
        self.monitor = Monitor(**stored.get("monitor", {}))
        self.budget = Budget(part.alerts, part.ranks_by_amount)
        self._pace: Array = stored.get("pace", np.zeros(2))
        self.tally = Tally(self.events)
        self._restore_models(stored, move)

    @property
    def model_id(self) -> int:
        """That of the model which gives the risks, or 0 if there is none yet."""
        return int(self.served["numbers"][MODEL_ID])

    def take(self, outputs: Arrays) -> None:
        """Take the kernel's outputs for the next events. The facts are changed, and may be kept."""
        facts = outputs["facts"].reshape(-1).view(FACT)
        facts["number"] = np.arange(self.events, self.events + len(facts))
        self.events += len(facts)
        self.clock.add(facts)
        self.tally.note_arrivals(facts)
        self.waiting.add(facts, outputs)

    def merge(self, statistics: Arrays) -> list[int]:
        is_learning = not self.part.is_frozen
        if is_learning:
            fading = math.exp(-int(statistics["tally"][1]) / _PACE_MEMORY_EVENTS)
            self._pace = fading * self._pace + statistics["pace"]
            self.status[status.USUAL_GAP] = fairness.usual_gap(self._pace)
        days = 0.0
        if (
            self.events - self._judged_at >= _FEWEST_NEW_EVENTS
            or self.waiting.answers > self.monitor.answers
        ):
            now, self._judged_at = self.clock.now(), self.events
            days = self.clock.days_until(now) if self.model_id else 0.0
            self.tally.days += days
            self.clock.move_to(now)
            self._judge(now)
        raised, priorities = int(statistics["tally"][0]), statistics["priorities"]
        if self.outbox:
            self.outbox.spend(raised, priorities, days)
        else:
            self.learn(self.events, raised, priorities, days)
        return []

    def learn(self, events: int, raised: int, priorities: Array, days: float) -> None:
        """Do the learning that is due after so many events, and move the alerts' threshold."""
        is_learning, earlier_model = not self.part.is_frozen, self.model_id
        if is_learning or self.shadow:
            self.fitter.learn(events, self.shadow or self.served)
        if self.model_id != earlier_model:  # this is part of the model, so it changes only with it
            self.status[status.OUTCOMES_ARE_RARE] = self.fitter.base_rate < _RARE_SHARE
        if is_learning:
            if self.model_id:
                self.budget.spend(raised, priorities, days, self.fitter.base_rate)
            self._write_status()

    def feed(self, now: float) -> Feed:
        """Whether outcomes are arriving as they used to."""
        lateness = self.settings.maturity or self.part.patience
        return self.monitor.feed(self.waiting.answers, self.events, now, lateness)

    def unlist(self, part: str, codes: list[int]) -> None:
        """These codes of a channel now stand for other labels, which start with no effect."""
        table = self.part.table
        for row, f in enumerate(table.labels):
            if table.sources[f].part == part:
                self.fitter.unlist(f, codes, self.events)
                self.served["effects"][row, codes] = 0.0
                self.served["ranks"][row, codes] = self.served["ranks"][row, 0]
        if self.model_id:
            write_id(self.served)

    def forget(self, key: int) -> None:
        """Erase an entity's events. What the model has learned from them stays."""
        self.waiting.forget(key)
        self.clock.forget(key)
        self.fitter.forget(key, self.events)

    def learned(self, shadow: bool = False, with_examples: bool = False) -> dict[str, Any]:
        """The half that a model file holds, with the served model or the shadow."""
        own_status = self.status.copy()
        if shadow:
            own_status[status.BASE_RATE] = self.fitter.base_rate
            own_status[status.OUTCOMES_ARE_RARE] = self.fitter.base_rate < _RARE_SHARE
        return {
            "keys": self.part.table.keys,
            "labels": self.part.table.labels,
            "status": own_status,
            "served": self.shadow if shadow else self.served,
            "fitter": self.fitter.snapshot(with_examples),
            "monitor": self.monitor.for_another_stream(),
            "budget": self.budget.snapshot(),
            "pace": self._pace,
        }

    def snapshot(self) -> dict[str, Any]:
        table = self.part.table
        stream = {
            **{"keys": table.keys, "labels": table.labels, "width": table.width},
            **{"events": self.events, "judged_at": self._judged_at, "layouts": self.layouts},
            "clock": self.clock.snapshot(),
            "born": self.fitter.examples.born,
            "ledgers": self._shelf.names,
            "waiting": self.waiting.snapshot(),
        }
        whole = {
            "shadow": self.shadow,
            "monitor": dataclasses.asdict(self.monitor),
            "stream": stream,
        }
        return self.learned(with_examples=True) | whole

    def _open_waiting(self, stored: dict[str, Any], move: Move | None) -> Waiting:
        part, settings = self.part, self.settings
        for name in stored.keys() & {"rows", "loose"} if move else ():
            assert move is not None
            stored[name] = [*stored[name][:-1], move.rows(stored[name][-1])]
        if settings.question is Question.HORIZON:
            return HorizonWaiting(self._shelf, settings.horizon, part.patience, stored)
        if settings.question is Question.ENTITY:
            return VerdictWaiting(part.table.width, stored)
        sizes = part.parties, len(part.profile_places)
        return EventWaiting(self._shelf, settings, sizes, part.seed, self.status, stored)

    def _restore_models(self, stored: dict[str, Any], move: Move | None) -> None:
        """A new shadow starts as the served model, and one that is unfrozen takes its place."""
        served, shadow = stored.get("served", {}), stored.get("shadow") or stored.get("served", {})
        for target, arrays in (
            (self.served, served if self.part.is_frozen else shadow),
            (self.shadow, shadow),
        ):
            for name, array in (move.model(arrays) if move else arrays).items() if target else ():
                target[name][...] = array
        if "status" in stored:
            self.status[:] = stored["status"]
            self.budget.restore(stored["budget"])
        else:
            self._write_status()
        self.status[status.LAYOUT] = len(self.layouts)
        self.status[status.THRESHOLD] = self.budget.place(self.status[status.BASE_RATE])
        if not self.events:
            self.status[status.JUDGED_CLOCK] = np.nan

    def _judge(self, now: float) -> None:
        self.monitor.update(self.waiting.answers, self.events, now)
        silence_means_no = bool(self.settings.horizon or self.settings.maturity)
        feed = self.feed(now) if silence_means_no else Feed.FLOWING
        if feed is Feed.SUSPICIOUS:
            return
        self.status[status.JUDGED_CLOCK] = now
        for judged in self.waiting.judge(now):
            if feed is Feed.STOPPED:
                self.tally.skipped += len(judged.label)
                continue
            self.tally.note_judged(judged, self.settings.question is Question.ENTITY)
            if self.shadow or not self.part.is_frozen:
                (self.outbox or self.fitter).take(judged)

    def _write_status(self) -> None:
        counts, base_rate = self.fitter.counts, self.fitter.base_rate
        has_few_yes = counts.outcomes < ENOUGH
        self.status[status.NOTE] = status.FEW_YES if has_few_yes else status.FEW_NO
        self.status[status.NOTED] = counts.outcomes if has_few_yes else int(counts.no)
        self.status[status.BASE_RATE] = base_rate if counts.no else 0.0
        self.status[status.THRESHOLD] = self.budget.place(self.status[status.BASE_RATE])


def _move_to(part: Risk, stored: dict[str, Any]) -> Move | None:
    """How stored features have moved, if they have."""
    if stored.get("keys", part.table.keys) == part.table.keys:
        return None
    return Move(stored["keys"], stored["labels"], part.table)
