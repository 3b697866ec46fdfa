"""Offers in logs and tables: a column of numbers for each label, such as `price.LABEL`."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.names import fold, shown
from streamcat.values.batch import Items
from streamcat.values.limits import MAX_ITEMS


def as_lists(by_label: Mapping[str, arrays.Floats], rows: int) -> pa.Array:
    """For each row, a list of the `label` and `number` of each offer that it has."""
    if len(by_label) > MAX_ITEMS:
        raise InputError(f"{len(by_label):,} labels have offers; the limit is {MAX_ITEMS:,}")
    grid = np.array(list(by_label.values())).reshape(len(by_label), rows).T
    offers = Items.from_grid(list(by_label), grid)
    labels = arrays.strings(offers.labels.values).take(arrays.to_arrow(offers.labels.codes))
    pairs = [labels, arrays.to_arrow(grid[~np.isnan(grid)])]
    return arrays.lists(pa.StructArray.from_arrays(pairs, ["label", "number"]), offers.sizes)


def near_misses(offered: Iterable[str], channels: Iterable[pa.Array]) -> Iterator[str]:
    """Columns are found whatever their case, but a label must be spelled as its channel has it."""
    labels = {label for text in channels for label in arrays.distinct(text)[0].to_pylist()}
    by_fold = {fold(label): label for label in labels}
    for label in offered:
        if label not in labels and fold(label) in by_fold:
            yield f"the offers for {shown(label)} do not apply to {shown(by_fold[fold(label)])}"
