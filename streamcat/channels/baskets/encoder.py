"""The encoder of a basket channel, which turns items' names into tags and tags back into names."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from streamcat.channels.baskets import catalogue, counting, learning
from streamcat.channels.baskets.catalogue import Catalogue
from streamcat.channels.baskets.population import (
    CODE_BITS,
    CODE_MASK,
    GENERATION,
    BasketPopulation,
    Sums,
)
from streamcat.channels.fields import Entry, EntryMaker, Field
from streamcat.channels.layout import ITEM, Array, Arrays, pick
from streamcat.channels.part import Encoder, Part
from streamcat.values.batch import Column, Items, Text

TAG, CHANCE = ITEM + "tag", ITEM + "chance"

_SHORTEST_PERIOD = 48  # events
_CODES_PER_EVENT = 96  # a merge visits every item, so a larger catalogue merges less often


class BasketEncoder(Encoder):
    """Keeps a basket channel's catalogue and population, and updates them at each merge.

    New items get their tags one segment of a batch at a time, so that a merge never sees an item
    before the event that brings it. The `Encoder` class says when each method is called.
    """

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.catalogue, self._ledger = Catalogue(), learning.new_ledger(self._capacity)
        self.open(Items.of([]))

    def most_events(self) -> float:
        return max(_SHORTEST_PERIOD, len(self.catalogue.names) // _CODES_PER_EVENT)

    def open(self, column: Column) -> None:
        assert isinstance(column, Items)
        self._column = column.compact()
        self._retired: dict[int, str] = {}  # during this batch, whose results may list them
        self._starts = np.append(0, column.sizes.cumsum())
        self._look_up()
        self._newcomers: Array | None = None  # the row of each new item, once the batch is learned

    def admit(self, row: int) -> bool:
        """Double the population's arrays if this row's new items would not fit in them."""
        if self._newcomers is None:
            self._newcomers = self._rows_of_new_items()
        self._newcomers = self._newcomers[np.searchsorted(self._newcomers, row) :]
        if self.next_newcomer() > row:
            return False
        while self.next_newcomer() == row:
            self._grow()
        return True

    def next_newcomer(self) -> int:
        """The row of the first item for which the arrays must grow."""
        assert self._newcomers is not None
        fits = self._fits(len(self._newcomers))
        spare = self._capacity - len(self.catalogue.names)
        return len(self._column) if fits else int(self._newcomers[spare])

    def inputs(self, start: int, stop: int) -> Arrays:
        labels = self._column.labels
        codes = labels.codes[self._starts[start] : self._starts[stop]]
        if self._newcomers is not None:
            for code in dict.fromkeys(codes[self._tags[codes] == 0].tolist()):
                self._tags[code] = self.catalogue.add(labels.values[code])
        return {"size": self._column.sizes[start:stop], TAG: self._tags[codes]}

    def is_new(self, value: Any) -> bool:
        if not value or self._fits(len(value)):
            return False
        return not self._fits(len(set(value).difference(self.catalogue.index)))

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        inputs["size"][0], tags, index = len(value or ()), inputs[TAG], self.catalogue.index
        for k, item in enumerate(value or ()):
            tags[k] = index.get(item) or (self.catalogue.add(item) if learn else 0)
        return value

    def close_one(self, shown: Any) -> tuple[dict[str, Any], list[tuple[str, ...]]]:
        return {"value": Items.of([shown])}, []

    def decode(self, columns: dict[str, Any]) -> dict[str, Any]:
        value, tags = columns["value"], columns.pop("next_tags")
        listed, chances = tags > 0, columns.pop("next_chances")
        distinct, codes = _distinct_tags(tags[listed], self._capacity)
        names = Text.of(self._retired.get(t) or self.catalogue.name(t) for t in distinct.tolist())
        del columns["size"], columns[TAG]
        self.open(Items.of([]))
        return columns | {
            "items": Items(value.labels, value.sizes, columns.pop(CHANCE)),
            "next": Items(names[codes], listed.sum(axis=1), chances[listed]),
        }

    def entry_maker(self, fields: tuple[Field, ...], outputs: Mapping[str, Any]) -> EntryMaker:
        def make(row: int, value: Any, _: Sequence[str]) -> Entry:
            return {
                "value": value,
                **{score: outputs[score][row] for score in ("p", "surprise", "tail")},
                "items": dict(zip(value, outputs[CHANCE], strict=False)),
                "next": self.named(outputs["next_tags"][row], outputs["next_chances"][row]),
                "next_other": outputs["next_other"][row],
            }

        return make

    def named(self, tags: Sequence[int], chances: Sequence[float]) -> dict[str, float]:
        """A forecast as a map from names to probabilities, without the retired items."""
        listed = dict(zip(map(self.catalogue.name, tags), chances, strict=True))
        listed.pop("", None)
        return listed

    def merge(self, statistics: Arrays) -> list[int]:
        if statistics["baskets"][0]:
            population, codes = pick(BasketPopulation, self.population), len(self.catalogue.names)
            learning.learn(population, self._ledger, pick(Sums, statistics), codes)
            if self.catalogue.room < catalogue.MOST_CODES // 32:
                self._retire(catalogue.MOST_CODES // 8)
            learning.publish(population, self._ledger, codes)
        return []

    def snapshot(self) -> dict[str, Any]:
        known = self.catalogue
        items = [known.names, np.array(known.tags, np.int32), np.array(known.free, np.int32)]
        return super().snapshot() | {"catalogue": items, "ledger": self._ledger}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        names, tags, free = snapshot["catalogue"]
        self.catalogue = Catalogue(names, tags.tolist(), free.tolist())
        self._ledger = snapshot["ledger"]

    @property
    def _capacity(self) -> int:
        return len(self.population["items"])

    def _rows_of_new_items(self) -> Array:
        """For each item of the batch that has no tag, the row that first holds it, in order."""
        codes = self._column.labels.codes
        untagged = np.flatnonzero(self._tags[codes] == 0)
        first_places = np.full(len(self._tags), len(codes))
        np.minimum.at(first_places, codes[untagged], untagged)
        first_places = np.sort(first_places[first_places < len(codes)])
        return np.searchsorted(self._starts, first_places, "right") - 1

    def _fits(self, new: int) -> bool:
        """Whether so many new items can be taken in without growing the arrays."""
        spare = self._capacity - len(self.catalogue.names)
        return new <= spare or self._capacity >= catalogue.MOST_CODES

    def _grow(self) -> None:
        more = self._capacity
        self.population["items"] = np.pad(self.population["items"], ((0, more), (0, 0)))
        self._ledger["counts"] = np.pad(self._ledger["counts"], ((0, 0), (0, more)))

    def _look_up(self) -> None:
        """Find the tag of each distinct item of the open batch, which is 0 for a new one."""
        names = self._column.labels.values
        self._tags = np.fromiter(
            map(self.catalogue.index.get, names, repeat(0)), np.int32, len(names)
        )

    def _retire(self, count: int) -> None:
        """Make room by dropping the items that were bought least, and least lately."""
        counts = self._ledger["counts"]
        merit = counts[counting.PURCHASES] + counts[counting.SLOWEST_VOTES]
        known = np.flatnonzero(merit)
        codes = known[np.argsort(merit[known], kind="stable")[:count]]
        retired = self.catalogue.retire(codes.tolist())
        counts[:, codes] = 0.0
        self.population["items"][codes, GENERATION] = (
            np.take(self.catalogue.tags, codes) >> CODE_BITS
        )
        if len(self._column):
            self._retired |= retired
            self._look_up()


def _distinct_tags(tags: Array, capacity: int) -> tuple[Array, Array]:
    """The distinct tags, and the place of each given tag among them.

    Many tags are told apart by their codes, without sorting, unless two of them share a code.
    """
    if len(tags) > capacity // 8:
        codes, by_code = (tags & CODE_MASK).astype(np.intp), np.zeros(capacity, np.int32)
        by_code[codes] = tags
        if np.array_equal(by_code.take(codes), tags):
            return by_code[by_code > 0], (np.cumsum(by_code > 0) - 1).take(codes)
    return np.unique(tags, return_inverse=True)
