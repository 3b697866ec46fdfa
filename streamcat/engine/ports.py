"""The front's side of each channel: from a batch's column to kernel input, and back to results."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from streamcat.channels.counts.kind import CountProcessor
from streamcat.channels.counts.scores import CountScores
from streamcat.channels.labels import scores
from streamcat.channels.labels.kind import LabelProcessor
from streamcat.channels.labels.members import MEMBERS
from streamcat.channels.labels.step import JUST_LISTED
from streamcat.channels.labels.vocabulary import Vocabulary
from streamcat.channels.layout import Array, Arrays, stable_hash
from streamcat.engine.results import CountResults, LabelResults
from streamcat.engine.settings import Channel, Settings
from streamcat.values.batch import Column

_SKETCH_SIZE = 16_384  # distinct labels are counted exactly up to here, then estimated


class LabelPort:
    """A categorical or binned channel. `open` binds it to one batch at a time."""

    def __init__(self, channel: Channel, settings: Settings, details: bool) -> None:
        self.channel = channel
        self.processor = LabelProcessor(channel, settings, details)
        self.population = self.processor.new_population()
        self._max_labels = len(channel.bin_labels) or settings.max_labels
        self._has_sources = len(settings.channels) > 1
        self._vocabulary = Vocabulary()
        self.tally: Any = np.empty(0, np.uint64)  # the smallest hashes of unlisted labels
        self._index_labels()
        for label in channel.bin_labels:
            self._add(label)

    def open(self, column: Column) -> None:
        """Start on a batch's column."""
        self._column = self.channel.as_labels(column).compact()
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
        """List the label that this row introduces, if any."""
        if not self._newcomers or self._newcomers[-1] != row:
            return False
        self._just_listed = self._newcomers.pop()
        self._add(self._column.values[self._column.codes[row]])
        self._recode()
        return True

    def next_newcomer(self) -> int:
        """The next row that introduces a label, or the end of the batch."""
        return self._newcomers[-1] if self._newcomers else len(self._column)

    def values(self, start: int, stop: int) -> Arrays:
        """The processor's input for these rows."""
        if not self._label_sets or self._label_sets[-1][1] is not self.labels:
            self._label_sets.append((start, self.labels))
        picks = self._column.codes[start:stop]
        codes = self._codes[picks]
        if start == self._just_listed:
            codes[0] += JUST_LISTED
        return {"code": codes, "id": self._ids[picks]}

    def observe(self, start: int, values: Arrays, columns: Arrays) -> Array:
        """Note rows that were learned from. Returns their codes, -1 where absent."""
        codes = values["code"].copy()
        if start == self._just_listed:
            codes[0] -= JUST_LISTED
        if np.count_nonzero(codes) < len(codes):
            picks = self._column.codes[start : start + len(codes)][codes == 0]
            unlisted, counts = np.unique(picks, return_counts=True)
            labels = [self._column.values[i] for i in unlisted.tolist()]
            self._vocabulary.note_unlisted(labels, counts.tolist())
            self._sketch(self._ids[unlisted])
        return codes

    def merge(self, statistics: Arrays) -> list[int]:
        """Update the population. Returns the codes that now stand for another label."""
        self.processor.merge(self.population, statistics)
        promotions = self._vocabulary.review(statistics["outcomes"])
        if promotions:
            self._sketch(self.population["ids"][1 : 1 + len(self.labels)])
            for code, label, share in promotions:
                self.processor.replace_label(self.population, code, stable_hash(label), share)
            self._index_labels()
            self._recode()
        return [promotion.code for promotion in promotions]

    def results(self, columns: Arrays) -> LabelResults:
        """The whole batch's results."""
        label_set = np.zeros(len(self._column), np.int32)
        for start, _ in self._label_sets[1:]:
            label_set[start:] += 1
        details = {}
        if "models" in columns:
            details = {f"models.{m}": columns["models"][:, i] for i, m in enumerate(MEMBERS)}
            details["latent_mean"] = columns["latent_mean"][:, 1:]
            if not self._has_sources:
                del details["models.mtd"]
        p, sets = columns["p"], [labels for _, labels in self._label_sets]
        scored = (p, _surprise(p), columns["tail"])
        return LabelResults(self._column, *scored, columns["next"], label_set, sets, details)

    def describe(self, entity: Arrays) -> dict[str, Any] | None:
        """One entity's forecast and parameters, or None if it never had this channel."""
        if not entity["listed"]:
            return None
        state = self.processor.describe(entity, self.population)
        for key in ("next", "latent"):
            state[key] = {self.labels[code - 1]: value for code, value in state[key].items()}
        return state

    def summary(self, sums: Arrays) -> dict[str, Any]:
        """The scores since this engine started."""
        ids = np.union1d(self.tally, self.population["ids"][1 : 1 + len(self.labels)])
        distinct = len(ids)
        if distinct >= _SKETCH_SIZE:
            distinct = round((_SKETCH_SIZE - 1) * 2.0**64 / float(ids[_SKETCH_SIZE - 1]))
        entry = scores.summarise(sums, self.labels, distinct, self._has_sources)
        return entry | {"modelled": len(self.labels), "sigma": float(self.population["sigma"][0])}

    def code_names(self) -> Sequence[str]:
        """What each code from `observe` stands for."""
        return ("(other)", *self.labels)

    def snapshot(self) -> dict[str, Any]:
        """All that this port must remember."""
        return {"population": self.population, "vocabulary": dataclasses.asdict(self._vocabulary)}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """The inverse of `snapshot`."""
        self.population = snapshot["population"]
        self._vocabulary = Vocabulary(**snapshot["vocabulary"])
        self._index_labels()

    def _add(self, label: str) -> None:
        self._vocabulary.add(label)
        self.processor.add_label(self.population, stable_hash(label))
        self._index_labels()

    def _index_labels(self) -> None:
        self.labels = tuple(self._vocabulary.labels)
        self._index = {label: code for code, label in enumerate(self.labels, 1)}

    def _recode(self) -> None:
        codes = [self._index.get(value, 0) for value in self._column.values]
        self._codes = np.array([*codes, -1], np.int16)

    def _sketch(self, ids: Array) -> None:
        """Keep the smallest hashes: how densely they lie tells how many labels there are."""
        known = self.tally
        if len(known) == _SKETCH_SIZE:
            ids = ids[ids < known[-1]]
        places = np.searchsorted(known, ids)
        if len(ids) and not (places.max() < len(known) and (known[places] == ids).all()):
            self.tally = np.union1d(known, ids)[:_SKETCH_SIZE]


class CountPort:
    """A count channel, with the methods of `LabelPort`. Its codes are its regimes."""

    def __init__(self, channel: Channel, settings: Settings, details: bool) -> None:
        self.channel = channel
        self.processor = CountProcessor(channel, settings)
        self.population = self.processor.new_population()
        self._details, self._states = details, settings.states
        self.tally: Any = CountScores()

    def open(self, column: Column) -> None:
        self._column = cast(Array, column)

    def admit(self, row: int) -> bool:
        return False

    def next_newcomer(self) -> int:
        return len(self._column)

    def values(self, start: int, stop: int) -> Arrays:
        return {"count": self._column[start:stop].copy()}

    def observe(self, start: int, values: Arrays, columns: Arrays) -> Array:
        self.tally.update(columns, values["count"])
        return columns["regime"]

    def merge(self, statistics: Arrays) -> list[int]:
        self.processor.merge(self.population, statistics)
        return []

    def results(self, columns: Arrays) -> CountResults:
        wanted = [name for name in columns if name == "renes" or name.startswith("models.")]
        return CountResults(
            self._column,
            columns["p"],
            _surprise(columns["p"]),
            *(columns["tail"], columns["mean"], columns["quantiles"]),
            *(columns["regime"], columns["regime_p"]),
            {name: columns[name] for name in wanted if self._details},
        )

    def describe(self, entity: Arrays) -> dict[str, Any] | None:
        return self.processor.describe(entity, self.population) or None

    def summary(self, sums: Arrays) -> dict[str, Any]:
        return dict(self.tally.summary())

    def code_names(self) -> Sequence[str]:
        return [f"regime {state}" for state in range(self._states)]

    def snapshot(self) -> dict[str, Any]:
        return {"population": self.population}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.population = snapshot["population"]


Port = LabelPort | CountPort


def new_port(channel: Channel, settings: Settings, details: bool) -> Port:
    """The port for a channel's kind."""
    return (CountPort if channel.kind == "count" else LabelPort)(channel, settings, details)


def _surprise(p: Array) -> Array:
    return 0.0 - np.log(p)  # not −0.0 where p is 1
