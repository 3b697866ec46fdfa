"""Events in columns: the engine's only input."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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
        index: dict[str, int] = {}
        codes = []
        for part in parts:
            recode = [index.setdefault(value, len(index)) for value in part.values]
            codes.append(np.array([*recode, -1], np.int32)[part.codes])
        return cls(list(index), np.concatenate(codes))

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


Column = Text | NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Batch:
    """Events in arrival order, already checked by whichever door they came through.

    Every event has an entity. `time` is in seconds. `channels` holds every configured channel:
    `Text` for a categorical one, and numbers for a binned or count one. NaN is a missing number,
    and a count is whole and from 0 to `limits.MAX_COUNT`.
    """

    entity: Text
    time: NDArray[np.float64]
    channels: dict[str, Column]

    @classmethod
    def concat(cls, parts: Sequence["Batch"]) -> "Batch":
        """One batch after another."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            Text.concat([part.entity for part in parts]),
            np.concatenate([part.time for part in parts]),
            {name: concat([part.channels[name] for part in parts]) for name in parts[0].channels},
        )

    def compact(self) -> "Batch":
        """The same events, holding no text that they do not use."""
        channels = {n: c.compact() if isinstance(c, Text) else c for n, c in self.channels.items()}
        return Batch(self.entity.compact(), self.time, channels)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Selection) -> "Batch":
        channels = {name: column[rows] for name, column in self.channels.items()}
        return Batch(self.entity[rows], self.time[rows], channels)


class Problem(NamedTuple):
    """Why a value, or a whole event, was rejected."""

    row: int
    column: str
    reason: str


def concat(parts: Sequence[Column]) -> Column:
    """Join columns of one kind."""
    texts = [part for part in parts if isinstance(part, Text)]
    return Text.concat(texts) if texts else np.concatenate(parts)  # type: ignore[arg-type]
