"""Logs whose rows are not simply events: long logs, baskets and offers."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from streamcat.logs.guess import names
from streamcat.logs.guess.sample import Codes, Column, Sample, count_groups, decides
from streamcat.values.limits import MAX_CHANNELS

_MOST_NAMES = 32 * MAX_CHANNELS


def long_columns(sample: Sample) -> tuple[str, str] | None:
    """The column of channels' names and that of their values, if each row holds one value."""
    columns = [column for column in sample.columns.values() if column.fullness > 0.5]
    values = [column for column in columns if column.name.head in names.VALUE]
    if not values and len(columns) == 2 and columns[0].name.head in names.CHANNEL:
        values = columns[1:]
    # Of `value` and `valuenum`, the one in which more can be read.
    for value in sorted(values, key=_readable, reverse=True):
        keys = [column for column in columns if column is not value and _is_key(column, value)]
        if keys:
            best = max(keys, key=lambda key: (key.name.head in names.CHANNEL, key.kinds))
            return best.title, value.title
    return None


def basket_column(columns: Iterable[Column], moments: Codes) -> Column | None:
    """The items, if rows of one entity and time often hold several different ones."""
    sizes = np.bincount(moments[moments >= 0])
    if not len(sizes) or (sizes > 1).mean() < 0.2:
        return None
    items = [
        column
        for column in columns
        if _names_items(column) and count_groups(moments, column.codes) > 0.75 * column.filled
    ]
    return max(items, key=lambda column: column.fullness > 0.98, default=None)


def offer_columns(choice: Column, columns: Mapping[str, Column]) -> dict[str, list[str]]:
    """For each attribute such as `price`, its columns such as `price.LABEL`."""
    if not 1 < choice.kinds <= 254 or choice.is_numeric:
        return {}
    labels = "|".join(map(re.escape, choice.values.to_pylist()))
    offers: dict[str, list[str]] = {}
    for title, column in columns.items():
        if (found := re.fullmatch(rf"(.+?)[._ ](?:{labels})", title)) and column.is_numeric:
            offers.setdefault(found[1], []).append(title)
    return {key: own for key, own in offers.items() if len(own) >= max(2, choice.kinds / 2)}


def _names_items(column: Column) -> bool:
    name = column.name
    described = name.last in ("description", "title") and name.says(names.ITEM)
    return column.kinds > 2 and column.fullness > 0.5 and (name.head in names.ITEM or described)


def _readable(value: Column) -> float:
    """A value counts if it is a number, or a label that recurs."""
    counts = np.bincount(value.codes[value.codes >= 0])
    worded = (counts > 2)[value.codes] & (value.codes >= 0) & np.isinf(value.numbers)
    return float((np.isfinite(value.numbers) + 0.9 * worded).sum())


def _is_key(key: Column, value: Column) -> bool:
    name = key.name
    if not 1 < key.kinds <= min(key.filled / 2, _MOST_NAMES) or key.fullness < 0.9:
        return False
    if name.head in names.CHANNEL:
        return True
    if name.says(frozenset({"unit", "units", "uom", "system", "interface"})):
        return False
    if not name.says(names.CHANNEL_NAME):
        return False
    # An item and its price are no long log, and neither are readings of one kind.
    return not decides(key.codes, value.codes) and _separation(key, value) > 0.4


def _separation(key: Column, value: Column) -> float:
    """The share of the variance of the values' ranks that their key explains."""
    known = (key.codes >= 0) & ~np.isnan(value.numbers)
    numbers, groups = value.numbers[known], key.codes[known]
    _, which, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[which]
    if len(counts) < 2:  # all are words, of which each key may have its own
        return count_groups(value.codes) / max(count_groups(key.codes, value.codes), 1) - 0.5
    means = np.bincount(groups, ranks) / np.maximum(np.bincount(groups), 1)
    within = ((ranks - means[groups]) ** 2).sum() / max(len(ranks) - key.kinds, 1)
    return float(1 - within / ranks.var())
