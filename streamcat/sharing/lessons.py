"""What a shard has for the learner, which is never more than a fixed number of bytes."""

from typing import Any, NamedTuple, Self

import numpy as np

from streamcat.channels.layout import Array
from streamcat.risk.facts import FACT
from streamcat.risk.fitter import chosen_as_examples
from streamcat.risk.waiting.judged import Judged, draws, joined

_ALL_SHARDS_BYTES = 2**24  # of one lesson from each
_LEAST_BYTES, _MOST_BYTES = 2**16, 2**22
_EMPTY: list[Any] = [[], 1.0, 0, 0]


class Taught(NamedTuple):
    """Judged events, with the features of only those that become examples."""

    facts: Array
    label: Array
    firsts: Array
    features: Array
    chance: float  # with which a no was chosen as an example

    @classmethod
    def from_plain(cls, plain: list[Any]) -> Self:
        """The inverse of packing one, which keeps no names of fields."""
        return cls(plain[0].view(FACT), *plain[1:])

    @property
    def size(self) -> int:
        """In bytes."""
        return self.facts.nbytes + self.label.nbytes + self.firsts.nbytes + self.features.nbytes

    def where(self, kept: Array) -> "Taught":
        """Only the events for which `kept` is true."""
        examples = kept[chosen_as_examples(self.facts, self.label, self.chance)]
        own = self.facts[kept], self.label[kept], self.firsts[kept], self.features[examples]
        return Taught(*own, self.chance)


class Sample:
    """The events that a shard has judged since its last lesson.

    When they outgrow the shard's allowance, a random half of the entities is left out, and again if
    need be. So the learner's work is bounded, however fast events come or long it is away.
    """

    def __init__(self, shards: int, stored: list[Any] | None = None) -> None:
        self._most_bytes = min(max(_ALL_SHARDS_BYTES // shards, _LEAST_BYTES), _MOST_BYTES)
        parts, self._share, self._salt, self.left_out = stored or _EMPTY
        self.parts = list(map(Taught.from_plain, parts))
        self._bytes = sum(part.size for part in self.parts)

    def add(self, taught: Taught) -> None:
        """Take more events."""
        kept = self._thinned(taught) if self._share < 1.0 else taught
        self.parts += [kept] * bool(len(kept.label))
        self._bytes += kept.size
        while self._bytes > self._most_bytes:
            self._share /= 2
            self._keep(list(map(self._thinned, self.parts)))

    def take(self) -> list[Taught]:
        """All that it holds. The next sample leaves out other entities."""
        parts, self._share, self._salt = self.parts, 1.0, self._salt + 1
        self._keep([])
        return parts

    def forget(self, key: int) -> None:
        """Erase an entity's events."""
        self._keep(without(self.parts, key))

    def snapshot(self) -> list[Any]:
        """What the constructor needs. It is part of the stored format."""
        return [self.parts, self._share, self._salt, self.left_out]

    def _keep(self, parts: list[Taught]) -> None:
        self.parts = [part for part in parts if len(part.label)]
        self._bytes = sum(part.size for part in self.parts)

    def _thinned(self, taught: Taught) -> Taught:
        kept = draws(taught.facts["key"], self._salt) < self._share
        self.left_out += int((~kept).sum())
        return taught.where(kept)


def without(parts: list[Taught], key: int) -> list[Taught]:
    """The same without the events of the entity that has this key."""
    return [part.where(part.facts["key"] != np.uint64(key)) for part in parts]


def as_judged(parts: list[Taught]) -> Judged:
    """Parts that have the same `chance`, as a fitter takes them."""
    label, firsts, features = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("label", "firsts", "features")
    )
    facts = joined([part.facts for part in parts])
    return Judged(facts, label, firsts, np.zeros(0), lambda _: features)
