"""Writing down what was said of each event during a replay, to be judged when the log has ended.

Events go to disk. Memory holds a row for each entity and each episode, and the outcomes.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.channel import KNOWN_AT
from streamcat.config.risk import Question, RiskSettings
from streamcat.evaluation.bootstrap import bucket_of
from streamcat.evaluation.channel_scores import ChannelLosses
from streamcat.evaluation.spill import Spill
from streamcat.kernels.jit import hot
from streamcat.results.events import WILD_TIME, Results
from streamcat.results.risks import BLOCK, ID_USED_TWICE, NO_ID
from streamcat.values.batch import Batch, Column, Items, Text, is_given
from streamcat.values.keys import keys_of

MONTH = "month"  # a subgroup that needs no column

# What one risk said of an event, and what the event said of its outcome.
_SAID = np.dtype(
    [
        *(("p", "f8"), ("shadow", "f8"), ("event_id", "u8"), ("outcome", "f4")),
        *(("alert", "?"), ("blocked", "?")),
    ]
)
# A row that brought an outcome or a verdict.
ANSWER = np.dtype(
    [
        *(("row", "i8"), ("entity", "i4"), ("episode", "i4"), ("time", "f8")),
        *(("event_id", "u8"), ("value", "f4"), ("alone", "?")),
    ]
)

# An entity's `courses`.
_EPISODE, _CLOCK, _FIRST_TIME = range(3)
_FIRST_LABEL, _LABEL_STEP, _MOST_LABELS = 2.0**60, 2.0**40, 10_000


@dataclass(frozen=True)
class Plan:
    """What an evaluation is asked for."""

    risks: Sequence[RiskSettings]
    channels: Sequence[str]
    inputs: Sequence[str]  # the columns that a risk may learn from, which are searched for leaks
    amount: str | None
    against: Sequence[str]
    by: Sequence[str]
    since: float = -math.inf


class Coding:
    """Any column as numbers. A label becomes a number far beyond any reading."""

    def __init__(self) -> None:
        self.labels: dict[str, float] = {}

    def numbers(self, column: Column) -> Array:
        """NaN stands for a missing value. A basket counts as its size."""
        if isinstance(column, Items):
            return np.where(column.sizes > 0, column.sizes, np.nan)
        if not isinstance(column, Text):
            return column
        column = column.compact()
        return np.array([*map(self._number, column.values), np.nan])[column.codes]

    def name(self, number: float) -> str:
        """The value that a number stands for."""
        if not is_label(number):
            return f"{number:.15g}"
        return next((text for text, code in self.labels.items() if code == number), "other")

    def _number(self, text: str) -> float:
        if text in self.labels:
            return self.labels[text]
        try:
            if abs(number := float(text)) < 1e15 and not (
                text.startswith("0") and text[1:2].isdigit()
            ):
                return number
        except ValueError:
            pass
        code = _FIRST_LABEL + _LABEL_STEP * len(self.labels)
        return self.labels.setdefault(text, code) if len(self.labels) < _MOST_LABELS else code


def is_label(numbers: Array | float) -> Array:
    """Which of a `Coding`'s numbers stand for labels."""
    return np.asarray(numbers >= _FIRST_LABEL)


class Recording:
    """Give it every batch of a replay with its results, in order."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.losses = plan, ChannelLosses(plan.channels)
        # The values of these columns hold from one of an entity's events to the next.
        held = [*plan.against, *(name for name in plan.by if name != MONTH), *plan.inputs]
        self.codings = {name: Coding() for name in held} if plan.risks else {}
        self.events = Spill(
            [
                *(("episode", "i4"), ("bucket", "i2"), ("entity", "i4"), ("has_values", "?")),
                *(("time", "f8"), ("elapsed", "f8"), ("gap", "f4"), ("amount", "f8")),
                ("is_verdict", "?"),
                ("said", _SAID, (len(plan.risks),)),
                ("named", "f8", (len(plan.against) + len(plan.by),)),
                ("inputs", "f4", (len(plan.inputs) * bool(plan.risks),)),
            ]
        )
        self.answers: list[list[Array]] = [[np.zeros(0, ANSWER)] for _ in plan.risks]
        self.episodes: list[Array] = []  # rows of each one's entity, first time and first row
        self.rows = self.episode_count = 0
        self.span = [math.inf, -math.inf]  # of the events' own times
        self.known_until = -math.inf  # when the last row arrived, if the log says
        self.order = hashlib.blake2b()  # a digest of whose event each row is
        self._entities: dict[str, int] = {}
        self._courses, self._held = np.zeros((0, 3)), np.zeros((0, len(self.codings)))

    @property
    def entities(self) -> int:
        """How many there have been."""
        return len(self._entities)

    def add(self, batch: Batch, results: Results) -> None:
        """Take the next batch."""
        rows, entity = np.zeros(len(batch), self.events.dtype), results.entity.compact()
        index = [self._entities.setdefault(name, len(self._entities)) for name in entity.values]
        rows["entity"] = np.array(index, np.int32)[entity.codes]
        rows["bucket"] = bucket_of(rows["entity"], results.key)
        self.order.update(results.key.tobytes())
        times = np.where(results.flags & WILD_TIME, np.nan, batch.time)
        self.span = [
            np.fmin.reduce(times, initial=self.span[0]),
            np.fmax.reduce(times, initial=self.span[1]),
        ]
        if KNOWN_AT in batch.channels:
            self.known_until = np.fmax.reduce(
                np.asarray(batch.channels[KNOWN_AT]), initial=self.known_until
            )
        self.losses.add(results, rows["bucket"], ~(times < self.plan.since))
        if self.plan.risks:
            rows["is_verdict"] = False if results.is_verdict is None else results.is_verdict
            rows["has_values"] = np.any(
                [is_given(batch.channels[n]) for n in self.plan.channels], axis=0
            )
            rows["amount"] = batch.channels[self.plan.amount] if self.plan.amount else np.nan
            self._follow_entities(rows, batch, times, results.n)
            self._note_risks(rows, batch, times, results)
            self.events.append(rows)
        self.rows += len(rows)

    def _follow_entities(self, rows: Array, batch: Batch, times: Array, n: Array) -> None:
        if (more := self.entities - len(self._courses)) > 0:
            padding = ((0, more + len(self._courses) // 2), (0, 0))
            self._courses, self._held = (
                np.pad(a, padding, constant_values=np.nan) for a in (self._courses, self._held)
            )
        values = np.empty((len(self.codings), len(rows)))
        for place, (name, coding) in enumerate(self.codings.items()):
            values[place] = coding.numbers(batch.channels[name])
        own, course = values.copy(), np.empty((4, len(rows)))
        is_first = (n == 1) & ~rows["is_verdict"]
        clock_times = np.where(rows["is_verdict"], np.nan, times)
        entity = rows["entity"].astype(np.int64)
        _follow(
            entity,
            is_first,
            clock_times,
            self.episode_count,
            self._courses,
            self._held,
            values,
            course,
        )
        rows["episode"] = np.nan_to_num(course[0])
        rows["time"], rows["gap"] = course[1], course[3]
        rows["elapsed"] = np.where(np.isnan(course[2]), n, course[2])
        firsts = np.flatnonzero(is_first)
        self.episodes.append(np.c_[entity[firsts], times[firsts], self.rows + firsts])
        self.episode_count += len(firsts)

        places = {name: place for place, name in enumerate(self.codings)}
        rows["inputs"] = np.clip(values[[places[name] for name in self.plan.inputs]].T, -3e38, 3e38)
        # A score for a single event says nothing of the next, and so does not hold.
        scores = own if self.plan.risks[0].question is Question.EVENT else values
        for k, name in enumerate([*self.plan.against, *self.plan.by]):
            source = scores if k < len(self.plan.against) else values
            rows["named"][:, k] = source[places[name]] if name in places else _months(rows["time"])

    def _note_risks(self, rows: Array, batch: Batch, times: Array, results: Results) -> None:
        for k, (name, risk) in enumerate(results.every_risk().items()):
            settings, columns, said = self.plan.risks[k], risk.columns, rows["said"][:, k]
            said["p"], said["outcome"] = risk.p, columns["outcome"]
            said["shadow"] = columns.get("shadow", np.nan)
            said["alert"][
                [a.row for a in results.alerts if a.kind == "risk" and (a.channel or "") == name]
            ] = True
            is_answer = columns["outcome"] == 1.0 if settings.horizon else columns["outcome"] >= 0.0
            if settings.event_id:
                is_named = ~np.isin(columns["problem"], (NO_ID, ID_USED_TWICE))
                said["event_id"] = keys_of(batch.channels[settings.event_id]) * is_named
                said["blocked"] = columns["action"] == BLOCK
                is_answer = rows["is_verdict"] & ~np.isnan(columns["outcome"])
            places = np.flatnonzero(is_answer)
            answers = np.zeros(len(places), ANSWER)
            answers["row"], answers["alone"] = self.rows + places, ~rows["has_values"][places]
            answers["time"] = np.where(np.isnan(times), rows["time"], times)[places]
            answers["event_id"], answers["value"] = (
                said["event_id"][places],
                said["outcome"][places],
            )
            answers["entity"], answers["episode"] = rows["entity"][places], rows["episode"][places]
            self.answers[k].append(answers)


def _months(times: Array) -> Array:
    """Months since 1970, in UTC."""
    is_known = np.abs(times) < 1e11
    seconds = np.where(is_known, times, 0.0).astype("datetime64[s]")
    return np.where(is_known, seconds.astype("datetime64[M]").astype(np.int64), np.nan)


@hot
def _follow(
    entities: Array,
    is_first: Array,
    times: Array,
    episode: int,
    courses: Array,
    held: Array,
    values: Array,
    out: Array,
) -> None:
    """Fill the gaps in `values` with each entity's latest, within its episode.

    The rows of `out` get each event's episode, the entity's clock, the time since the episode
    began, and the time since its last event. A late event has the time of the entity's clock.
    """
    for e in range(len(entities)):
        course, latest = courses[entities[e]], held[entities[e]]
        if is_first[e]:
            course[_EPISODE], course[_CLOCK], course[_FIRST_TIME] = episode, np.nan, np.nan
            episode += 1
        before = course[_CLOCK]
        if not (math.isnan(times[e]) or times[e] < before):
            course[_CLOCK] = times[e]
        if math.isnan(course[_FIRST_TIME]):
            course[_FIRST_TIME] = course[_CLOCK]
        out[0, e], out[1, e] = course[_EPISODE], course[_CLOCK]
        out[2, e], out[3, e] = course[_CLOCK] - course[_FIRST_TIME], course[_CLOCK] - before
        for k in range(len(latest)):
            if is_first[e] or not math.isnan(values[k, e]):
                latest[k] = values[k, e]
            values[k, e] = latest[k]
