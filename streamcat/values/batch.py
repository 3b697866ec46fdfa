"""Events in columns: the engine's only input."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcat.values.joined import Joined

Selection = slice | NDArray[np.integer] | NDArray[np.bool_]

SOLE_ENTITY = "all"  # the entity of a log that has no entity column


@dataclass(frozen=True, slots=True)
class Text:
    """A column of text: row i holds `values[codes[i]]`, or nothing where the code is -1.

    `values` are distinct, in any order, and need not all be used.
    """

    values: Sequence[str]
    codes: NDArray[np.int32]

    @classmethod
    def of(cls, items: Iterable[str | None]) -> "Text":
        """Encode plain strings."""
        index: dict[str, int] = {}
        codes = [-1 if item is None else index.setdefault(item, len(index)) for item in items]
        return cls(list(index), np.array(codes, np.int32))

    @classmethod
    def concat(cls, parts: Sequence["Text"]) -> "Text":
        """One column after another."""
        if all(part.values is parts[0].values for part in parts):
            return cls(parts[0].values, np.concatenate([part.codes for part in parts]))
        every = cls.of(chain.from_iterable([part.values for part in parts]))
        counts, sizes = np.array([(len(part.values), len(part.codes)) for part in parts]).T
        codes = np.concatenate([part.codes for part in parts])
        places = np.where(codes < 0, -1, codes + (counts.cumsum() - counts).repeat(sizes))
        return cls(every.values, np.append(every.codes, np.int32(-1)).take(places))

    def compact(self) -> "Text":
        """The same column without unused values."""
        if len(self.values) == 1 == len(self.codes) and self.codes[0] == 0:
            return self  # a lone event, for which the search below would be felt
        used = np.zeros(len(self.values) + 1, np.bool_)
        used[self.codes] = True
        if used[:-1].all():
            return self
        recode = np.cumsum(used, dtype=np.int32) - np.int32(1)
        recode[-1] = -1
        return Text(
            [self.values[i] for i in np.flatnonzero(used[:-1]).tolist()], recode[self.codes]
        )

    def tolist(self) -> list[str | None]:
        """Plain strings, with None where the value is missing."""
        values = self.values
        return [None if code < 0 else values[code] for code in self.codes.tolist()]

    def groups(self, among: NDArray[np.bool_]) -> dict[str, NDArray[np.intp]]:
        """Each value's rows among the chosen ones, in order of first appearance."""
        rows = np.flatnonzero(among)
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        groups = np.split(rows, np.flatnonzero(np.diff(self.codes[rows])) + 1) if len(rows) else []
        return {self.values[self.codes[g[0]]]: g for g in sorted(groups, key=lambda g: g[0])}

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Selection) -> "Text":
        return Text(self.values, self.codes[rows])


@dataclass(frozen=True, slots=True)
class Items:
    """A column with several labels in a row, such as baskets; with `numbers`, one for each.

    Row i has the next `sizes[i]` of `labels`, which are distinct. An empty row is missing.
    """

    labels: Text
    sizes: NDArray[np.int64]
    numbers: NDArray[np.float64] | None = None

    @classmethod
    def of(cls, rows: Sequence[Any], numbered: bool = False) -> "Items":
        """Encode lists of labels, or maps from labels to numbers, or None."""
        rows = [row or {} for row in rows]
        numbers = np.array([n for row in rows for n in row.values()], float) if numbered else None
        sizes = np.array(list(map(len, rows)), np.int64)
        return cls(Text.of(chain.from_iterable(rows)), sizes, numbers)

    @classmethod
    def from_grid(cls, labels: Sequence[str], grid: NDArray[np.float64]) -> "Items":
        """From a number for each row and label, NaN where there is none."""
        known = ~np.isnan(grid)
        return cls(
            Text(labels, known.nonzero()[1].astype(np.int32)), known.sum(axis=1), grid[known]
        )

    @classmethod
    def concat(cls, parts: Sequence["Items"]) -> "Items":
        """One column after another."""
        numbers = [part.numbers for part in parts if part.numbers is not None]
        return cls(
            Text.concat([part.labels for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate(numbers) if numbers else None,
        )

    def compact(self) -> "Items":
        """The same column without unused labels."""
        return Items(self.labels.compact(), self.sizes, self.numbers)

    def tolist(self) -> list[Any]:
        """The inverse of `of`."""
        labels, spans = self.labels.tolist(), pairwise([0, *self.sizes.cumsum().tolist()])
        if self.numbers is None:
            return [labels[a:b] or None for a, b in spans]
        numbers = self.numbers.tolist()
        return [dict(zip(labels[a:b], numbers[a:b], strict=True)) or None for a, b in spans]

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, rows: Selection) -> "Items":
        places = places_of(self.sizes, rows)
        numbers = None if self.numbers is None else self.numbers[places]
        return Items(self.labels[places], self.sizes[rows], numbers)


def places_of(sizes: NDArray[np.int64], rows: Selection) -> Selection:
    """Where the items of these rows are, among those of all rows end to end."""
    if isinstance(rows, slice) and rows.step is None:
        start = int(sizes[: rows.indices(len(sizes))[0]].sum())
        return slice(start, start + int(sizes[rows].sum()))
    chosen = sizes[rows]
    return np.repeat(sizes.cumsum()[rows] - chosen.cumsum(), chosen) + np.arange(chosen.sum())


Column = Text | Items | NDArray[np.float64]
Marks = dict[str, NDArray[np.uint8]]


@dataclass(frozen=True, slots=True)
class Batch:
    """Events in arrival order, already checked by whichever door they came through.

    Every event has an entity. `time` is in seconds. `channels` holds every configured channel:
    `Text` for a categorical one, `Items` for baskets and offers, and numbers for the others. NaN is
    a missing number, and a count is whole and from 0 to `limits.MAX_COUNT`.

    `marks` says which values are bounds, were rejected, or correct earlier ones: see `marks.py`.
    A channel without any mark is usually left out of it, so it is empty for most batches.
    """

    entity: Text
    time: NDArray[np.float64]
    channels: dict[str, Column]
    marks: Marks = field(default_factory=dict)

    @classmethod
    def concat(cls, parts: Sequence["Batch"]) -> "Batch":
        """One batch after another."""
        if len(parts) == 1:
            return parts[0]
        marked = dict.fromkeys(name for part in parts for name in part.marks)
        return cls(
            Text.concat([part.entity for part in parts]),
            np.concatenate([part.time for part in parts]),
            {name: concat([part.channels[name] for part in parts]) for name in parts[0].channels},
            {name: np.concatenate([part.marks_of(name) for part in parts]) for name in marked},
        )

    def marks_of(self, name: str) -> NDArray[np.uint8]:
        """The mark of each of a channel's values, which is 0 for an ordinary or missing one."""
        return self.marks[name] if name in self.marks else np.zeros(len(self), np.uint8)

    def compact(self) -> "Batch":
        """The same events, holding no text that they do not use."""
        channels = {name: compact(column) for name, column in self.channels.items()}
        return Batch(self.entity.compact(), self.time, channels, self.marks)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Selection) -> "Batch":
        channels = {name: column[rows] for name, column in self.channels.items()}
        marks = {name: column[rows] for name, column in self.marks.items()}
        return Batch(self.entity[rows], self.time[rows], channels, marks)


class Problem(NamedTuple):
    """Why a value, or a whole event, was rejected."""

    row: int
    column: str
    reason: str


def concat(parts: Sequence[Column]) -> Column:
    """Join columns of one kind."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)  # type: ignore[arg-type]
    return parts[0].concat(parts)  # type: ignore[arg-type]


def is_given(column: Column) -> NDArray[np.bool_]:
    """Which rows of a column have a value."""
    if isinstance(column, Items):
        return column.sizes > 0
    return column.codes >= 0 if isinstance(column, Text) else ~np.isnan(column)


def compact(column: Column) -> Column:
    """The same column, holding no text that it does not use."""
    return column if isinstance(column, np.ndarray) else column.compact()


def to_plain(column: Column) -> Any:
    """A column as lists and arrays, for storing."""
    if isinstance(column, Items):
        return [list(column.labels.values), column.labels.codes, column.sizes, column.numbers]
    if not isinstance(column, Text):
        return column
    values = column.values
    return [values.data if isinstance(values, Joined) else list(values), column.codes]


def from_plain(plain: Any) -> Any:
    """The inverse of `to_plain`."""
    if not isinstance(plain, list):
        return plain
    if isinstance(plain[0], bytes):
        return Text(plain[0].decode().split("\0"), plain[1])
    return Items(Text(*plain[:2]), *plain[2:]) if plain[2:] else Text(*plain)
