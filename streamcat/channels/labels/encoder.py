"""The encoder of a categorical channel, which turns labels into the codes that kernels read."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamcat.channels.kind import Kind
from streamcat.channels.labels.step import JUST_LISTED
from streamcat.channels.labels.vocabulary import Vocabulary
from streamcat.channels.layout import Array, Arrays, Layout, stable_hash
from streamcat.channels.part import Encoder
from streamcat.values.batch import Column, Text

_SKETCH_SIZE = 16_384  # distinct labels are counted exactly up to here, then estimated


class LabelModel(Kind):
    """The model of a channel with labels, as far as its `LabelEncoder` has to change it."""

    @abstractmethod
    def add_label(self, population: Arrays, label_id: int) -> None:
        """Give the label with this hash the next code, and widen the arrays if need be."""

    @abstractmethod
    def replace_label(self, population: Arrays, code: int, label_id: int, share: float) -> None:
        """Hand a code to the label with this hash, which had this share of the unlisted events."""

    @abstractmethod
    def fit_population(self, population: Arrays) -> None:
        """Bring the arrays of a restored population to the sizes that the settings now need."""


class LabelEncoder(Encoder):
    """Keeps a categorical channel's vocabulary and population, and gives labels their codes.

    A label goes to the kernel as its code and its *id*, a stable hash. The id lets an entity notice
    that a code has since passed to another label. `tally` keeps the smallest ids of unlisted
    labels, from which `distinct_labels` estimates their number. `Encoder` says when each method is
    called.
    """

    labels: tuple[str, ...]

    def __init__(self, kind: LabelModel) -> None:
        super().__init__(kind)
        self._kind = kind
        self._max_labels = kind.most_codes(kind.channel, kind.options)
        self._vocabulary = Vocabulary()
        self.tally = np.empty(0, np.uint64)
        self._index_labels()
        for label in kind.channel.bin_labels:
            self._add(label)

    def state_layout_after(self, column: Column) -> Layout:
        new = len(set(column.values) - self._index.keys()) if isinstance(column, Text) else 0
        labels = min(len(self.labels) + new, self._max_labels)
        room = max(len(self.population["ids"]), 1 << labels.bit_length())
        return self._kind.state_layout(self.population | {"ids": np.zeros(room)})

    def open(self, column: Column) -> None:
        self._column = self._kind.channel.as_labels(column).compact()
        # Each lookup table ends with the entry for a missing value, which code -1 reads.
        self._ids = np.array([*map(stable_hash, self._column.values), 0], np.uint64)
        self._recode()
        self._newcomers: list[int] = []  # rows that introduce a label, last first
        room = self._max_labels - len(self.labels)
        if room and np.count_nonzero(self._codes) < len(self._codes):
            values, rows = np.unique(self._column.codes, return_index=True)
            self._newcomers = np.sort(rows[self._codes[values] == 0])[:room][::-1].tolist()
        self._just_listed = -1
        self._label_sets: list[tuple[int, tuple[str, ...]]] = []  # each with its first row

    def admit(self, row: int) -> bool:
        if not self._newcomers or self._newcomers[-1] != row:
            return False
        self._just_listed = self._newcomers.pop()
        self._add(self._column.values[self._column.codes[row]])
        return True

    def next_newcomer(self) -> int:
        return self._newcomers[-1] if self._newcomers else len(self._column)

    def inputs(self, start: int, stop: int) -> Arrays:
        if not self._label_sets or self._label_sets[-1][1] is not self.labels:
            self._label_sets.append((start, self.labels))
        if self._coded_for is not self.labels:
            self._recode()
        picks = self._column.codes[start:stop].astype(np.intp)
        codes = self._codes.take(picks)
        if start == self._just_listed:
            codes[0] += JUST_LISTED
        return {"code": codes, "id": self._ids.take(picks)}

    def observe(self, start: int, codes: Array) -> None:
        if np.count_nonzero(codes) < len(codes):
            picks = self._column.codes[start : start + len(codes)][codes == 0]
            unlisted, counts = np.unique(picks, return_counts=True)
            labels = [self._column.values[i] for i in unlisted.tolist()]
            self._vocabulary.note_unlisted(labels, counts.tolist())
            self._sketch(self._ids[unlisted])

    def close(self) -> tuple[dict[str, Any], list[tuple[str, ...]]]:
        label_set = np.zeros(len(self._column), np.int32)
        for start, _ in self._label_sets[1:]:
            label_set[start:] += 1
        sets = [labels for _, labels in self._label_sets]
        return {"value": self._column, "label_set": label_set}, sets

    def is_new(self, value: Any) -> bool:
        return value not in self._index and len(self.labels) < self._max_labels

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        known = self._index.get(value)
        if known is None:
            known = 0, stable_hash(value)
            if learn:
                self._vocabulary.note_unlisted([value], [1])
                self._sketch(np.array(known[1:], np.uint64))
        inputs["code"][0], inputs["id"][0] = known
        return value

    def close_one(self, shown: Any) -> tuple[dict[str, Any], list[tuple[str, ...]]]:
        return {"value": Text.of([shown]), "label_set": np.zeros(1, np.int32)}, [self.labels]

    def merge(self, statistics: Arrays) -> list[int]:
        super().merge(statistics)
        promotions = self._vocabulary.review(statistics["outcomes"])
        if promotions:
            self._sketch(self.population["ids"][1 : 1 + len(self.labels)])
            for code, label, share in promotions:
                self._kind.replace_label(self.population, code, stable_hash(label), share)
            self._index_labels()
        return [promotion.code for promotion in promotions]

    def distinct_labels(self) -> int:
        """How many different labels there have been since this engine started."""
        ids = np.union1d(self.tally, self.population["ids"][1 : 1 + len(self.labels)])
        if len(ids) < _SKETCH_SIZE:
            return len(ids)
        return round((_SKETCH_SIZE - 1) * 2.0**64 / float(ids[_SKETCH_SIZE - 1]))

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"vocabulary": self._vocabulary.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        super().restore(snapshot)
        self._kind.fit_population(self.population)
        self._vocabulary = Vocabulary.restored(snapshot["vocabulary"])
        self._index_labels()

    def _add(self, label: str) -> None:
        self._vocabulary.add(label)
        self._kind.add_label(self.population, stable_hash(label))
        self._index_labels()

    def _index_labels(self) -> None:
        """Rebuild the lookup from each listed label to its code and id."""
        self.labels = tuple(self._vocabulary.labels)
        listed = enumerate(zip(self.labels, self.population["ids"][1:].tolist(), strict=False), 1)
        self._index: dict[str | None, tuple[int, int]] = {None: (-1, 0)}  # the code and the id
        self._index |= {label: (code, label_id) for code, (label, label_id) in listed}

    def _recode(self) -> None:
        """Look up the present code of each distinct label of the open batch."""
        codes = [self._index.get(value, (0,))[0] for value in self._column.values]
        self._codes, self._coded_for = np.array([*codes, -1], np.int16), self.labels

    def _sketch(self, ids: Array) -> None:
        """Add ids to `tally`, which keeps the smallest. Their density tells how many there are."""
        known = self.tally
        if len(known) == _SKETCH_SIZE:
            ids = ids[ids < known[-1]]
        places = np.searchsorted(known, ids)
        if len(ids) and not (places.max() < len(known) and (known[places] == ids).all()):
            self.tally = np.union1d(known, ids)[:_SKETCH_SIZE]
