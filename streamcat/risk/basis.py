"""The columns of the additive model: ramps between a number's quantiles, and common labels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.channels.part import Feature
from streamcat.kernels.jit import hot

RAMPS = 8  # at most, for one feature
_QUANTILES = {
    False: np.array([0.01, 0.25, 0.75, 0.99]),
    True: np.array([0.01, 0.1, 0.25, 0.5, 0.7, 0.8, 0.87, 0.93, 0.99]),
}
_KNOT_SLACK = 0.08  # of the values
_FEWEST_VALUES = 12
_FEWEST_OF_A_LABEL, _MOST_LABELS = 4, 32


class Basis(NamedTuple):
    """Column c rises from 0 to 1 as its feature goes from `start[c]` to `end[c]`, less `base[c]`.

    Where those are equal it is 1 for that label. Any column is 0 where its feature is missing.
    """

    feature: Array
    start: Array
    end: Array
    base: Array  # which makes it 0 at the feature's middle

    @classmethod
    def blank(cls) -> "Basis":
        """No columns."""
        return cls(np.zeros(0, np.int64), *np.zeros((3, 0), np.float32))

    def design(self, features: Array) -> Array:
        """(rows, 1 + columns) float32, the first of which is the intercept's."""
        design = np.empty((len(features), 1 + len(self.feature)), np.float32)
        _fill(np.ascontiguousarray(features), *self, design)
        return design

    def expressed_in(self, old: "Basis", present: Array) -> Array:
        """T such that this design is about the old one times T: exactly so at the old knots.

        `present` is the share of rows that have each feature.
        """
        same = old.feature[:, None] == self.feature
        at_start = self._at(old.start) * (old.end > old.start)[:, None] * same
        rise = self._at(old.end) * same - at_start
        # Between the old knots the two differ, and so do they at the middle, where the old is 0.
        firsts = np.r_[True, old.feature[1:] != old.feature[:-1]][: len(old.feature)]
        at_middle = firsts @ at_start + old.base @ rise
        return np.block(
            [[1.0, at_middle * present[self.feature]], [np.zeros((len(rise), 1)), rise]]
        )

    def _at(self, values: Array) -> Array:
        """Every column's height at each of these values, whichever feature they are of."""
        alike = self._replace(feature=np.zeros_like(self.feature))
        return alike.design(values.astype(np.float32)[:, None])[:, 1:]


@hot
def _fill(
    features: Array, feature: Array, start: Array, end: Array, base: Array, design: Array
) -> None:
    zero, one = np.float32(0.0), np.float32(1.0)
    for i in range(len(features)):
        design[i, 0], row = one, design[i, 1:]
        for c in range(len(feature)):
            row[c] = features[i, np.uint32(feature[c])]
        for c in range(len(feature)):
            x = row[c]
            rise = (x - start[c]) / (end[c] - start[c])
            rise = zero if rise < zero else one if rise > one else rise
            rise = rise if end[c] > start[c] else one if x == start[c] else zero
            row[c] = zero if np.isnan(x) else rise - base[c]


def choose_basis(features: Array, kinds: Sequence[Feature], middles: Array, old: Basis) -> Basis:
    """A basis for rows like these, which keeps the `old` knots of a feature while they serve.

    A feature without a middle gets its median in `middles`.
    """
    columns: list[tuple[int, float, float]] = []
    ordered = np.sort(np.ascontiguousarray(features.T), axis=1)
    for f, (kind, size) in enumerate(zip(kinds, (~np.isnan(ordered)).sum(axis=1), strict=False)):
        values, own = ordered[f, :size], old.feature == f
        known = sorted({*old.start[own].tolist(), *old.end[own].tolist()})
        if size >= _FEWEST_VALUES and values[0] < values[-1]:
            if kind.form == "label":
                known = list(dict.fromkeys([*known, *_common(values)]))[:_MOST_LABELS]
            else:
                known = _knots(values, _QUANTILES[kind.fine], known)
                middles[f] = values[size // 2] if np.isnan(middles[f]) else middles[f]
        ends = zip(known, known, strict=True) if kind.form == "label" else pairwise(known)
        columns += [(f, *pair) for pair in ends]
    feature, start, end = np.array(columns, np.float32).reshape(-1, 3).T.copy()
    basis = Basis(feature.astype(np.int64), start, end, np.zeros(len(start), np.float32))
    return basis._replace(base=basis.design(middles[None].astype(np.float32))[0, 1:])


def _knots(values: Array, quantiles: Array, old: list[float]) -> list[float]:
    """At the quantiles of sorted values. Moving knots blurs what is known, so it needs a cause."""
    new = sorted(set(values[(quantiles * (len(values) - 1)).round().astype(int)].tolist()))
    new = new if len(new) > 1 else [float(values[0]), float(values[-1])]
    if old:
        ranks = [values.searchsorted(np.array(own, np.float32)) / len(values) for own in (new, old)]
        misses = np.abs(ranks[0][:, None] - ranks[1]).min(axis=1)
        beyond = (values < old[0]).mean() + (values > old[-1]).mean()
        if misses.max() < _KNOT_SLACK and beyond < _KNOT_SLACK:
            return old
    return new if min(np.diff(new)) > 1e-30 else old


def _common(codes: Array) -> list[int]:
    counts = np.bincount(codes.astype(np.int64))
    counts[0] = 0  # it stands for any label without a code
    commonest = np.argsort(-counts, kind="stable")
    return list(commonest[counts[commonest] >= _FEWEST_OF_A_LABEL].tolist())
