"""Following a risk's features to other places, when its settings or the release have changed.

Everything that is stored by feature is stored with the features' keys. A feature that has kept its
key keeps all that is known of it. One that is new starts as missing.
"""

from collections.abc import Sequence

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.kernels.simd import LANES
from streamcat.risk.basis import RAMPS
from streamcat.risk.features import Features


class Move:
    """From the `stored` keys, of which those at `stored_labels` were labels, to today's `table`.

    `sources` has each of today's features' earlier place, and `targets` each earlier feature's
    place today. Either is -1 if there is none.
    """

    def __init__(
        self, stored: Sequence[str], stored_labels: Sequence[int], table: Features
    ) -> None:
        self.sources = places_among(stored, table.keys[: table.width])
        self.targets = places_among(table.keys[: table.width], stored)
        self._label_sources = places_among(
            [stored[f] for f in stored_labels], [table.keys[f] for f in table.labels]
        )

    def rows(self, features: Array) -> Array:
        """Rows of features, rearranged."""
        return _picked(features.T, self.sources, np.nan).T.copy()

    def by_label(self, table: Array) -> Array:
        """An array with a row for each feature that is a label, rearranged."""
        return _picked(table, self._label_sources, 0)

    def model(self, stored: Arrays) -> Arrays:
        """Some or all of the arrays of a `Scorer`, rearranged."""
        moved = dict(stored)
        for name in moved.keys() & {"offsets", "typical", "fills", "importance"}:
            moved[name] = _picked(stored[name], self.sources, 0.0)
        for name in moved.keys() & {"effects", "ranks"}:
            moved[name] = self.by_label(stored[name])
        if "ramps" in stored:
            by_feature = stored["ramps"].transpose(0, 3, 1, 2).reshape(-1, RAMPS, 3)
            in_vectors = _picked(by_feature, self.sources, 0.0).reshape(-1, LANES, RAMPS, 3)
            moved["ramps"] = in_vectors.transpose(0, 2, 3, 1).copy()
        if "split_features" in stored:
            # A split on a feature that is gone sends every event the way of a missing value.
            features, points = stored["split_features"], stored["split_points"]
            targets = self.targets[features]
            always = np.where(stored["fills"][features] > points, -np.inf, np.inf)
            moved["split_points"] = np.where(targets < 0, always, points).astype(np.float32)
            moved["split_features"] = np.maximum(targets, 0).astype(np.uint16)
        return moved


def places_among(keys: Sequence[str], wanted: Sequence[str]) -> Array:
    """The place of each wanted key among `keys`, or -1. An empty key matches nothing."""
    places = {key: place for place, key in enumerate(keys) if key}
    return np.array([places.get(key, -1) for key in wanted], np.int64)


def _picked(rows: Array, places: Array, blank: float) -> Array:
    padding = np.full((1, *rows.shape[1:]), blank, rows.dtype)
    return np.concatenate([rows, padding])[places]
