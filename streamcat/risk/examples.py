"""The latest events that a risk has kept to learn from, with their outcomes.

Rows are only ever appended, so a fit that is given a range of them reads the same after a restart.
A verdict that is replaced is taken back by a second row with a negative weight.
"""

import numpy as np

from streamcat.channels.layout import Array
from streamcat.risk.additive import Examples
from streamcat.risk.features import Features
from streamcat.risk.scoring import CODES
from streamcat.risk.shelf import Shelf

# This layout is part of the stored format.
EXAMPLE = np.dtype(
    [("key", "u8"), ("number", "i8"), ("offset", "f8"), ("label", "f4"), ("weight", "f4")]
)


class ExampleStore:
    """The rows from `first` to `end`.

    A channel may give a label's code to another label. `born` has, for each feature that is a
    label and each code, the number of the first event at which the code meant what it means today.
    """

    def __init__(self, shelf: Shelf, table: Features, born: Array | None) -> None:
        self._table = table
        self._rows, self._features = shelf.plain("examples", EXAMPLE), shelf.features("learned")
        self.born = np.zeros((len(table.labels), CODES), np.int64) if born is None else born

    @property
    def first(self) -> int:
        """The number of the oldest row."""
        return self._rows.first

    @property
    def end(self) -> int:
        """The number that the next row will get."""
        return self._rows.end

    def append(self, rows: Array, features: Array) -> None:
        """Add records of `EXAMPLE`, with their features."""
        self._rows.append(rows)
        self._features.append(features)

    def take_back(self, numbers: Array) -> None:
        """Cancel the examples of the events with these numbers, if they are still here."""
        rows = self._rows.read(self.first, self.end)
        theirs = np.flatnonzero(np.isin(rows["number"], numbers))
        latest = {int(rows["number"][row]): row for row in theirs.tolist()}
        live = np.array([row for row in latest.values() if rows["weight"][row] > 0.0], np.int64)
        opposite = rows[live]
        opposite["weight"] *= -1.0
        self.append(opposite, self._features.pick(self.first + live))

    def read(
        self, start: int, stop: int, columns: Array | None = None, born: Array | None = None
    ) -> Examples:
        """These rows, without those that cancel each other. With `columns`, only those features."""
        start, born = max(start, self.first), self.born if born is None else born
        rows, pieces = self._rows.read(start, stop), []
        for begin in range(start, max(stop, start + 1), 2048):
            features = self._features.read(begin, min(begin + 2048, stop))
            self.blank(features, rows["number"][begin - start :][: len(features)], born)
            pieces.append(features if columns is None else features[:, columns])
        weight = rows["weight"].astype(np.float64)
        for row in np.flatnonzero(weight < 0.0).tolist():
            same = np.flatnonzero(
                (rows["number"][:row] == rows["number"][row]) & (weight[:row] > 0)
            )
            if len(same):
                weight[[same[-1], row]] = 0.0
        examples = Examples(
            np.concatenate(pieces), rows["label"].astype(np.float64), weight, rows["offset"]
        )
        return examples if weight.all() else examples.take(weight != 0.0)

    def latest(self, count: int) -> Examples:
        """So many of the latest rows, without any that take one back."""
        examples = self.read(self.end - count, self.end)
        return examples.take(examples.weight > 0.0) if (examples.weight < 0.0).any() else examples

    def yeses(self, start: int) -> float:
        """The weight of the yeses from this row on."""
        rows = self._rows.read(max(start, self.first), self.end)
        return float(rows["weight"].astype(np.float64) @ rows["label"])

    def drop_before(self, number: int) -> None:
        """Remove the older rows."""
        self._rows.drop_before(number)
        self._features.ledger.drop_before(number)

    def forget(self, key: int) -> bool:
        """Erase an entity's rows. Returns whether it had any."""
        keys = self._rows.read(self.first, self.end)["key"]
        theirs = self.first + np.flatnonzero(keys == np.uint64(key))
        self._rows.erase(theirs)
        self._features.ledger.erase(theirs)
        return len(theirs) > 0

    def blank(self, features: Array, numbers: Array, born: Array | None = None) -> None:
        """Blank the features that the settings leave out, and codes that have changed meaning."""
        born = self.born if born is None else born
        if not self._table.is_used.all():
            features[:, np.flatnonzero(~self._table.is_used)] = np.nan
        for row in np.flatnonzero(born.any(axis=1)).tolist():
            codes = features[:, self._table.labels[row]]
            codes[numbers < born[row, np.nan_to_num(codes).astype(np.int64)]] = 0.0
