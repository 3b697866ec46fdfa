"""Cutting the events into subgroups by a column's values, or by month."""

from itertools import pairwise

import numpy as np

from streamcat.channels.layout import Array
from streamcat.evaluation.recording import Coding, is_label

_MOST_GROUPS = 24
_MOST_NUMBERS = 12  # distinct ones, beyond which a column of numbers is cut into quarters
_MOST_MONTHS = 36  # beyond which they are joined into years


class Subgroups:
    """The groups that suit the counts of a column's values. Without a `coding`, it holds months."""

    def __init__(self, values: Array, counts: Array, coding: Coding | None) -> None:
        """`values` are distinct, in order, and not NaN."""
        self._edges: Array | None = None
        self._values = values
        if coding is None and len(values) > _MOST_MONTHS:
            years = np.unique(values // 12)
            self._edges, self.names = 12 * years[1:], [f"{1970 + year:.0f}" for year in years]
        elif coding is None:
            self.names = [f"{1970 + month // 12:.0f}-{1 + month % 12:02.0f}" for month in values]
        elif len(values) > _MOST_NUMBERS and not is_label(values).any():
            quartiles = np.searchsorted(counts.cumsum(), counts.sum() * np.array([0.25, 0.5, 0.75]))
            self._edges = np.unique(values[np.maximum(quartiles, 1)])
            edges = [f"{edge:.6g}" for edge in self._edges]
            inner = [f"{low} to <{high}" for low, high in pairwise(edges)]
            self.names = [f"<{edges[0]}", *inner, f">={edges[-1]}"]
        else:
            self._values = np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_GROUPS]])
            self.names = [coding.name(value) for value in self._values]
        self.names += ["(others)", "(blank)"]

    def in_order(self) -> list[tuple[int, str]]:
        """Each group's place and name: numbers by size, and labels by the alphabet."""
        named = list(enumerate(self.names))
        has_labels = self._edges is None and is_label(self._values).any()
        return [*sorted(named[:-2], key=lambda pair: pair[1]), *named[-2:]] if has_labels else named

    def of(self, values: Array) -> Array:
        """Each value's place among the `names`."""
        others = len(self.names) - 2
        if self._edges is not None:
            places = np.searchsorted(self._edges, values, "right")
        else:
            places = np.searchsorted(self._values, values)
            places = np.where(np.append(self._values, np.nan)[places] == values, places, others)
        return np.where(np.isnan(values), others + 1, places)
