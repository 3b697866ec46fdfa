"""One shard's side of one risk.

Shards give their labels different codes, so lessons and models travel with the labels' names.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.risk import facts as status
from streamcat.risk.budget import BINS
from streamcat.risk.fitter import chosen_as_examples
from streamcat.risk.risks import OneRisk
from streamcat.risk.scoring import CODES, MODEL_ID
from streamcat.risk.waiting.cases import TOLD
from streamcat.risk.waiting.events import EventWaiting
from streamcat.risk.waiting.judged import Judged
from streamcat.sharing.lessons import Sample, Taught, as_judged
from streamcat.sharing.parties import SharedParties

Labels = list[list[str]]  # for each feature that is a label, those of the codes 1, 2 and so on

_SHARED_STATUS = [
    *(status.NOTE, status.NOTED, status.THRESHOLD),
    *(status.BASE_RATE, status.OUTCOMES_ARE_RARE),
]
_BY_CODE = ("effects", "ranks")  # the arrays of a model that have a column for each code


class Lesson(NamedTuple):
    """What one shard has for one risk's learner."""

    layout: int  # see `SharedRisk.layout`
    taught: list[Taught]
    labels: Labels
    raised: int  # alerts
    priorities: Array  # the histogram of its events' priorities
    days: float  # of the stream's time
    told: Array  # verdicts at parties, for the other shards

    @classmethod
    def from_plain(cls, plain: list[Any]) -> Self:
        """The inverse of packing one."""
        packed = cls(*plain)
        taught = [Taught.from_plain(list(part)) for part in packed.taught]
        return packed._replace(taught=taught, told=packed.told.view(TOLD))


class Learned(NamedTuple):
    """A risk as its learner now has it. `models` is None for a shard that already has them."""

    layout: int
    ids: list[int]  # of the models
    models: Sequence[Arrays] | None  # the served one, and any shadow
    labels: Labels
    status: Array
    chance: float  # with which a no is to be chosen as an example


class SharedRisk:
    """It is the `outbox` of its risk's front.

    Its `layout` is a checksum of the risk's features. While the shards change their settings one
    after another, it keeps them from mistaking one feature for another.
    """

    def __init__(
        self, risk: OneRisk, encoders: Any, shard: int, shards: int, stored: dict[str, Any] | None
    ) -> None:
        """`stored` is a `snapshot`, which is passed over if the features have changed since."""
        self._risk, self._shard, self._shards = risk, shard, shards
        front = risk.front
        table, waiting = front.part.table, front.waiting
        self.layout = zlib.crc32(repr((risk.name, table.keys, bool(front.shadow))).encode())
        stored = stored if stored and stored["layout"] == self.layout else {}
        self._features = table.labels
        self._encoders = [encoders[table.sources[f].part] for f in table.labels]
        self._sample = Sample(shards, stored.get("sample"))
        self._raised, self._priorities, self._days = stored.get("spent", (0, np.zeros(BINS), 0.0))
        self._chance: float = stored.get("chance", front.fitter.chance_of_a_no)
        self._has_merged: bool = stored.get("has_merged", False)  # since the last lesson
        self._adopted = Learned(*stored["adopted"]) if stored.get("adopted") else None
        self._labels_then: Labels | None = stored.get("labels_then")  # this shard's, at adoption
        self._parties = None
        if isinstance(waiting, EventWaiting) and front.part.parties and shards > 1:
            self._parties = SharedParties(waiting, stored.get("parties"))
        front.outbox = self

    @property
    def has_news(self) -> bool:
        """Whether a lesson is worth making."""
        return self._has_merged or bool(self._parties and self._parties.has_news)

    @property
    def model_ids(self) -> list[int]:
        """Those of the learner's models that this shard has."""
        if self._shard:
            return self._adopted.ids if self._adopted else []
        front = self._risk.front
        return [int(model["numbers"][MODEL_ID]) for model in (front.served, front.shadow) if model]

    @property
    def left_out(self) -> tuple[int, int]:
        """The judged events, and the verdicts at parties, that were in no lesson."""
        return self._sample.left_out, self._parties.left_out if self._parties else 0

    def take(self, judged: Judged) -> None:
        """Keep events that this shard has judged, for the learner."""
        facts = judged.facts.copy()
        own_numbers = judged.facts["number"]
        facts["number"] = own_numbers * self._shards + self._shard  # unlike any other shard's
        places = chosen_as_examples(facts, judged.label, self._chance)
        features = np.array(judged.features(places))
        self._risk.front.fitter.examples.blank(features, own_numbers[places])
        self._sample.add(Taught(facts, judged.label, judged.firsts, features, self._chance))

    def spend(self, raised: int, priorities: Array, days: float) -> None:
        """Keep a period's alerts, since the budget is all the shards' together."""
        self._raised, self._priorities = self._raised + raised, self._priorities + priorities
        self._days, self._has_merged = self._days + days, True

    def lesson(self) -> Lesson:
        """What has been kept since the last call."""
        told = self._parties.take() if self._parties else np.zeros(0, TOLD)
        spent = self._raised, self._priorities, self._days
        self._raised, self._priorities, self._days = 0, np.zeros(BINS), 0.0
        self._has_merged = False
        return Lesson(self.layout, self._sample.take(), self._labels(), *spent, told)

    def learn(self, lessons: Sequence[Lesson], events: int) -> None:
        """As the learner, take some lessons. `events` are those of all the shards so far."""
        front, labels = self._risk.front, self._labels()
        if not (lessons := [lesson for lesson in lessons if lesson.layout == self.layout]):
            return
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
                front.fitter.take(as_judged(group), chance)
        priorities = np.sum([lesson.priorities for lesson in lessons], axis=0)
        days = sum(lesson.days for lesson in lessons) / self._shards
        front.learn(events, sum(lesson.raised for lesson in lessons), priorities, days)

    def learned(self, known_ids: Sequence[int]) -> Learned:
        """As the learner, the news for a shard that has the models with these ids."""
        front, ids = self._risk.front, self.model_ids
        models = None if ids == list(known_ids) else [_copy(front.served), _copy(front.shadow)]
        rest = self._labels(), front.status.copy(), front.fitter.chance_of_a_no
        return Learned(self.layout, ids, models, *rest)

    def adopt(self, learned: Learned) -> None:
        """Score by the learner's model from now on. A label that it lacks has no effect."""
        if learned.layout != self.layout:
            return
        front, labels, self._chance = self._risk.front, self._labels(), learned.chance
        if not self._shard:  # it is the learner, and may have a later model by now
            return
        front.status[_SHARED_STATUS] = learned.status[_SHARED_STATUS]
        if not learned.models:
            before = self._adopted
            if not before or (self._labels_then, before.labels) == (labels, learned.labels):
                return
            learned = before._replace(labels=learned.labels)
        self._adopted, self._labels_then = learned, labels
        for target, model in zip((front.served, front.shadow), learned.models or (), strict=True):
            for name, array in model.items():
                target[name][...] = array
            for row, codes in enumerate(map(_codes_among, labels, learned.labels) if model else ()):
                for name in _BY_CODE:
                    target[name][row] = model[name][row, codes]

    def hear(self, told: Array) -> None:
        """Take what other shards' lessons have `told`."""
        if self._parties:
            self._parties.hear(told)

    def forget(self, key: int) -> None:
        """Erase an entity's events from the next lesson."""
        self._sample.forget(key)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        return {
            "layout": self.layout,
            "sample": self._sample.snapshot(),
            "spent": [self._raised, self._priorities, self._days],
            "chance": self._chance,
            "has_merged": self._has_merged,
            "adopted": self._adopted,
            "labels_then": self._labels_then,
            "parties": self._parties and self._parties.snapshot(),
        }

    def _labels(self) -> Labels:
        return [list(encoder.labels) for encoder in self._encoders]


def _codes_among(labels: list[str], others: list[str]) -> Array:
    """For each code of these labels, the label's code among the others, or 0."""
    theirs, codes = {label: code for code, label in enumerate(others, 1)}, np.zeros(CODES, np.int64)
    codes[1 : len(labels) + 1] = [theirs.get(label, 0) for label in labels]
    return codes


def _copy(model: Arrays) -> Arrays:
    return {name: array.copy() for name, array in model.items()}
