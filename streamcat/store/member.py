"""What a shard's state holds besides its own entities: its side of all that the shards share.

A served shard and the learner exchange journal entries, which the gateway carries:

1. `Exchange` has a shard adopt the learner's last `Bulletin`, and seal its next lesson.
2. `Learn` has the learner take that lesson, unless its number shows that it already has.
3. The learner's next bulletin confirms the number, and the shard then drops the lesson.

So each lesson is learned exactly once, whoever dies, and a shard's results follow from its own
journal. A replay calls `lessons`, `learn`, `learned`, `adopt` and `hear` at fixed places instead.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from streamcat.channels.layout import Array, stable_hash
from streamcat.engine.codec import pack, unpack
from streamcat.engine.core import EngineCore
from streamcat.risk.waiting.cases import TOLD
from streamcat.risk.waiting.judged import joined
from streamcat.sharing.lessons import without
from streamcat.sharing.parties import MOST_TOLD
from streamcat.sharing.risk import Learned, Lesson, SharedRisk

_KEPT_TOLD = 4 * MOST_TOLD  # verdicts that the learner keeps for a shard that is away


class Place(NamedTuple):
    """Which part of a sharded state this one is. The gateway's `shard` is None."""

    shard: int | None
    shards: int

    def __str__(self) -> str:
        part = "the gateway" if self.shard is None else f"shard {self.shard}"
        return f"{part} of {self.shards} shards"


class Sealed(NamedTuple):
    """A shard's lessons, one for each risk, on their way to the learner."""

    number: int
    events: int  # all that the shard has had
    lessons: list[Lesson]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> Self:
        """The inverse of packing one."""
        return cls(plain[0], plain[1], list(map(Lesson.from_plain, plain[2])))

    def without(self, entity: str) -> "Sealed":
        """The same without an entity's events."""
        key = stable_hash(entity)
        lessons = [one._replace(taught=without(one.taught, key)) for one in self.lessons]
        return self._replace(lessons=lessons)


class Bulletin(NamedTuple):
    """The learner's answer to one shard. Its lists have an item for each risk."""

    taken: int  # the number of the shard's latest lesson that has been learned
    learned: list[Learned]
    told: list[Array]  # the other shards' verdicts at parties
    told_from: int  # how many the learner had been told before these, over all risks
    told_upto: int
    missed: int  # those before `told_from` that the shard lacks, and that are no longer kept

    @classmethod
    def from_plain(cls, plain: list[Any]) -> Self:
        """The inverse of packing one."""
        learned, told = [Learned(*own) for own in plain[1]], [own.view(TOLD) for own in plain[2]]
        return cls(plain[0], learned, told, *plain[3:])


class Member:
    """One shard's `SharedRisk`s, and the numbers that make their exchange happen once."""

    def __init__(self, engine: EngineCore, place: Place, stored: dict[str, Any] | None) -> None:
        stored, self.place = stored or {}, place
        self._attach(engine, stored.get("risks", {}))
        self.sealed = Sealed.from_plain(stored["sealed"]) if stored.get("sealed") else None
        self._sealed_count: int = stored.get("sealed_count", 0)
        self.heard: int = stored.get("heard", 0)  # the `told_upto` of the last bulletin
        self._missed: int = stored.get("missed", 0)
        # The rest is the learner's. For each shard: its epoch, its last lesson, and its events.
        self._taken: list[list[Any]] = stored.get("taken", [["", 0, 0]] * place.shards)
        # Each item has a shard, a risk, and the verdicts that it has told.
        self._told = [(*origin, told.view(TOLD)) for *origin, told in stored.get("told", ())]
        self._told_first: int = stored.get("told_first", 0)

    def follow(self, engine: EngineCore, has_new_model: bool) -> None:
        """Go on with an engine that has rebuilt its risks, for other settings or another model."""
        stored = unpack(pack(self._snapshots()))
        for own in stored.values() if has_new_model else ():
            own["adopted"] = None
        self._attach(engine, stored)

    @property
    def has_news(self) -> bool:
        """Whether `exchange` would seal a lesson."""
        return self.sealed is None and any(risk.has_news for risk in self._risks.values())

    @property
    def model_ids(self) -> list[list[int]]:
        """For each risk, those of the learner's models that this shard has."""
        return [risk.model_ids for risk in self._risks.values()]

    def notices(self) -> list[str]:
        """A sentence for each kind of thing that the shards have not been able to share."""
        events, verdicts = np.sum([(0, 0), *(risk.left_out for risk in self._risks.values())], 0)
        sentences = {
            f"The risk has learned from a random sample that leaves out {events:,} events, since"
            " they came faster than the learner takes them, or it was away.": events,
            f"{verdicts + self._missed:,} verdicts at parties were not passed between shards, since"
            " there were too many while one was away.": verdicts + self._missed,
        }
        return [sentence for sentence, count in sentences.items() if count]

    def lessons(self) -> list[Lesson]:
        """For each risk, what has been judged since the last call."""
        return [risk.lesson() for risk in self._risks.values()]

    def learn(self, lessons: Sequence[Sequence[Lesson]], events: int) -> None:
        """As the learner, take some shards' `lessons`. `events` are those of all the shards."""
        for risk in self._risks.values():
            risk.learn([lesson for own in lessons for lesson in own], events)

    def learned(self, known_ids: Sequence[Sequence[int]]) -> list[Learned]:
        """As the learner, the news for a shard that has these `model_ids`."""
        every = [*known_ids, *[()] * len(self._risks)]
        return [risk.learned(ids) for risk, ids in zip(self._risks.values(), every, strict=False)]

    def adopt(self, learned: Sequence[Learned]) -> None:
        """Score by what the learner has `learned`."""
        for risk, news in zip(self._risks.values(), learned, strict=False):
            risk.adopt(news)

    def hear(self, told: Sequence[Array]) -> None:
        """Take what the other shards have told of each risk's parties."""
        for risk, own in zip(self._risks.values(), told, strict=False):
            risk.hear(own)

    def exchange(self, bulletin: Bulletin | None, events: int) -> None:
        """Adopt a bulletin, and seal the next lesson unless the last has yet to be learned."""
        if bulletin:
            self.adopt(bulletin.learned)
            if bulletin.told_from - bulletin.missed == self.heard:  # or else it has come twice
                self.hear(bulletin.told)
                self.heard = bulletin.told_upto
                self._missed += max(bulletin.missed, 0)
            if self.sealed and self.sealed.number == bulletin.taken:
                self.sealed = None
        if self.has_news:
            self._sealed_count += 1
            self.sealed = Sealed(self._sealed_count, events, self.lessons())

    def has_taken(self, shard: int, epoch: str, number: int) -> bool:
        """As the learner, whether a lesson has been learned. A restored shard has a new epoch."""
        known_epoch, last, _ = self._taken[shard]
        return bool(known_epoch == epoch and number <= last)

    def take(self, shard: int, epoch: str, sealed: Sealed) -> None:
        """As the learner, learn from a shard's lessons, and keep what they tell for the others."""
        self._taken[shard] = [epoch, sealed.number, sealed.events]
        self.learn([sealed.lessons], sum(events for *_, events in self._taken))
        self._told += [
            (shard, i, one.told) for i, one in enumerate(sealed.lessons) if len(one.told)
        ]
        kept = sum(len(told) for *_, told in self._told)
        while kept > _KEPT_TOLD:
            dropped = len(self._told.pop(0)[-1])
            kept, self._told_first = kept - dropped, self._told_first + dropped

    def bulletin(self, shard: int, taken: int, heard: int, known_ids: list[list[int]]) -> Bulletin:
        """As the learner, the news for a shard that has `heard` so many verdicts."""
        told = [[np.zeros(0, TOLD)] for _ in self._risks]
        upto = self._told_first
        for origin, risk, verdicts in self._told:
            if origin != shard and risk < len(told) and upto + len(verdicts) > heard:
                told[risk].append(verdicts[max(heard - upto, 0) :])
            upto += len(verdicts)
        # A shard can be ahead of a learner that was restored, and then goes back to its count.
        start = min(max(heard, self._told_first), upto)
        joined_told = list(map(joined, told))
        return Bulletin(taken, self.learned(known_ids), joined_told, start, upto, start - heard)

    def forget(self, entity: str) -> None:
        """Erase an entity's events from the lessons that have yet to be learned."""
        for risk in self._risks.values():
            risk.forget(stable_hash(entity))
        self.sealed = self.sealed and self.sealed.without(entity)

    def snapshot(self) -> dict[str, Any]:
        """What the constructor needs. The keys are part of the stored format."""
        return {
            "risks": self._snapshots(),
            **{"sealed": self.sealed, "sealed_count": self._sealed_count},
            **{"heard": self.heard, "missed": self._missed},
            **{"taken": self._taken, "told": self._told, "told_first": self._told_first},
        }

    def _snapshots(self) -> dict[str, Any]:
        return {name: risk.snapshot() for name, risk in self._risks.items()}

    def _attach(self, engine: EngineCore, stored: dict[str, Any]) -> None:
        population, (shard, shards) = engine.population, self.place
        assert shard is not None
        self._risks = {
            risk.name: SharedRisk(risk, population.encoders, shard, shards, stored.get(risk.name))
            for risk in population.risks
        }
