"""One risk between all the shards.

Each shard lets its own events wait, and judges them. What it would learn from goes into a `Lesson`
instead. The first shard learns from every shard's lessons, in their order, and the others adopt
the `Learned` model that comes of it. Shards give their labels different codes, so both of those
travel with the labels' names.

A party, such as a terminal, has events in many shards. Its yeses are rare and say the most, so
every shard hears of those. The rest of its profile comes from the shard's own events.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.risk import facts as status
from streamcat.risk.budget import BINS
from streamcat.risk.fitter import chosen_as_examples
from streamcat.risk.risks import OneRisk
from streamcat.risk.scoring import CODES, MODEL_ID
from streamcat.risk.waiting.events import EventWaiting
from streamcat.risk.waiting.judged import Judged, joined

Labels = list[list[str]]  # for each feature that is a label, those of the codes 1, 2 and so on

_SHARED_STATUS = [
    *(status.NOTE, status.NOTED, status.THRESHOLD),
    *(status.BASE_RATE, status.OUTCOMES_ARE_RARE),
]
_BY_CODE = ("effects", "ranks")  # the arrays of a model that have a column for each code


class Taught(NamedTuple):
    """A `Judged` with the features of only those events that become examples."""

    facts: Array
    label: Array
    firsts: Array
    features: Array
    chance: float  # with which a no was chosen


class Lesson(NamedTuple):
    """What one shard has for one risk's learner since its last round."""

    taught: list[Taught]
    labels: Labels
    raised: int  # alerts
    priorities: Array  # the histogram of its events' priorities
    events: int  # all that the shard has had
    yeses: Array | None  # the cases that have become yes, if the risk has parties


class Learned(NamedTuple):
    """A risk as its learner now has it. `models` is None if they have not changed."""

    models: tuple[Arrays, Arrays] | None  # the served one, and any shadow
    labels: Labels
    status: Array
    chance: float


class SharedRisk:
    """One shard's side of one risk. It is the `outbox` of that risk's front."""

    def __init__(self, risk: OneRisk, encoders: Any, shard: int, shards: int) -> None:
        self._risk, self._shard, self._shards = risk, shard, shards
        table = risk.front.part.table
        self._features = table.labels
        self._encoders = [encoders[table.sources[f].part] for f in table.labels]
        self._chance = risk.front.fitter.chance_of_a_no
        self._taught: list[Taught] = []
        self._raised, self._priorities, self._days = 0, np.zeros(BINS), 0.0
        self._sent: tuple[Any, ...] = ()  # what tells the last models that were sent from others
        self._models: tuple[Arrays, Arrays] | None = None  # the learner's, with its codes
        self._translated: tuple[Labels, Labels] | None = None
        risk.front.outbox, waiting = self, risk.front.waiting
        has_parties = risk.front.part.parties and shards > 1
        self._cases = waiting if has_parties and isinstance(waiting, EventWaiting) else None
        self._take_yeses()  # from now on they are kept

    def take(self, judged: Judged) -> None:
        """Keep events that this shard has judged, for the learner."""
        facts = judged.facts.copy()
        own_numbers = judged.facts["number"]
        facts["number"] = own_numbers * self._shards + self._shard  # unlike any other shard's
        places = chosen_as_examples(facts, judged.label, self._chance)
        features = np.array(judged.features(places))
        self._risk.front.fitter.examples.blank(features, own_numbers[places])
        self._taught.append(Taught(facts, judged.label, judged.firsts, features, self._chance))

    def spend(self, raised: int, priorities: Array, days: float) -> None:
        """Keep a period's alerts, since the budget is all the shards' together."""
        self._raised, self._priorities = self._raised + raised, self._priorities + priorities
        self._days += days

    def lesson(self) -> Lesson:
        """What has been kept since the last call."""
        counts = self._raised, self._priorities, self._risk.front.events
        lesson = Lesson(self._taught, self._labels(), *counts, self._take_yeses())
        self._taught, self._raised, self._priorities = [], 0, np.zeros(BINS)
        return lesson

    def learn(self, lessons: Sequence[Lesson]) -> Learned:
        """As the learner, take a round's lessons, which are none before the first."""
        front, labels = self._risk.front, self._labels()
        by_chance: dict[float, list[Taught]] = {}
        for lesson in lessons:
            own_codes = list(map(_codes_among, lesson.labels, labels)) if lesson.taught else []
            for taught in lesson.taught:
                for feature, codes in zip(self._features, own_codes, strict=True):
                    column = taught.features[:, feature]
                    known = ~np.isnan(column)
                    column[known] = codes[column[known].astype(np.int64)]
                by_chance.setdefault(taught.chance, []).append(taught)
        for chance, parts in by_chance.items():
            # A verdict that is taken back must find its example stored, so those go one by one.
            takes_back = any((part.facts["weight"] < 0.0).any() for part in parts)
            for group in [[part] for part in parts] if takes_back else [parts]:
                front.fitter.take(_judged(group), chance)
        if lessons:
            priorities = np.sum([one.priorities for one in lessons], axis=0)
            events, raised = sum(one.events for one in lessons), sum(one.raised for one in lessons)
            front.learn(events, raised, priorities, self._days)
            self._days = 0.0
        models = front.served, front.shadow
        ids = tuple(float(model["numbers"][MODEL_ID]) for model in models if model)
        sent = (_copy(front.served), _copy(front.shadow)) if ids != self._sent else None
        self._sent = ids
        return Learned(sent, labels, front.status.copy(), front.fitter.chance_of_a_no)

    def adopt(self, learned: Learned) -> None:
        """Score by the learner's model from now on. A label that it lacks has no effect."""
        front, labels, self._chance = self._risk.front, self._labels(), learned.chance
        if not self._shard:  # it is the learner, and may have a later model by now
            return
        front.status[_SHARED_STATUS] = learned.status[_SHARED_STATUS]
        if learned.models is None and self._translated == (labels, learned.labels):
            return
        self._models, self._translated = learned.models or self._models, (labels, learned.labels)
        assert self._models
        for target, model in zip((front.served, front.shadow), self._models, strict=True):
            for name, array in model.items():
                target[name][...] = array
            for row, codes in enumerate(map(_codes_among, labels, learned.labels) if model else ()):
                for name in _BY_CODE:
                    target[name][row] = model[name][row, codes]

    def hear(self, yeses: Sequence[Array | None]) -> None:
        """Take the `yeses` of each shard's lesson."""
        others = [
            own for shard, own in enumerate(yeses) if shard != self._shard and own is not None
        ]
        if self._cases is not None and others:
            every = joined(others)
            self._cases.hear_yeses(every[np.argsort(every["verdict_time"], kind="stable")])

    def _take_yeses(self) -> Array | None:
        return None if self._cases is None else self._cases.take_yeses()

    def _labels(self) -> Labels:
        return [list(encoder.labels) for encoder in self._encoders]


def _codes_among(labels: list[str], others: list[str]) -> Array:
    """For each code of these labels, the label's code among the others, or 0."""
    theirs, codes = {label: code for code, label in enumerate(others, 1)}, np.zeros(CODES, np.int64)
    codes[1 : len(labels) + 1] = [theirs.get(label, 0) for label in labels]
    return codes


def _judged(parts: list[Taught]) -> Judged:
    label, firsts, features = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("label", "firsts", "features")
    )
    facts = joined([part.facts for part in parts])
    return Judged(facts, label, firsts, np.zeros(0), lambda _: features)


def _copy(model: Arrays) -> Arrays:
    return {name: array.copy() for name, array in model.items()}
