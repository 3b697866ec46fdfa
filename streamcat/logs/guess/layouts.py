"""Logs whose rows are not simply events: long logs, baskets and offers."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from streamcat.logs.guess import names
from streamcat.logs.guess.sample import Codes, Column, Sample, count_groups, decides
from streamcat.logs.guess.suggestion import Guess
from streamcat.values.limits import MAX_CHANNELS

_MOST_NAMES = 32 * MAX_CHANNELS


def long_columns(sample: Sample) -> list[str] | None:
    """The column of channels' names and those of their values, if each row holds one value."""
    columns = [column for column in sample.columns.values() if column.fullness > 0.5]
    every = [column for column in sample.columns.values() if _holds_values(column)]
    values = [column for column in every if column.fullness > 0.3]
    if not values and len(columns) == 2 and columns[0].name.head in names.CHANNEL:
        values = columns[1:]
    # Of `value` and `valuenum`, the one in which more can be read.
    for value in sorted(values, key=_readable, reverse=True):
        keys = [column for column in columns if column is not value and _is_key(column, value)]
        if keys:
            best = max(keys, key=lambda key: (key.name.head in names.CHANNEL, key.kinds))
            # Such as the `text_value` of the rows that have no `numeric_value`.
            more = (c for c in every if c is not best and (c.codes >= 0)[value.codes < 0].any())
            return [best.title, value.title, *(column.title for column in more)]
    return None


def basket_column(columns: Iterable[Column], moments: Codes) -> Column | None:
    """The items, if rows of one entity and time often hold several different ones."""
    sizes = np.bincount(moments[moments >= 0])
    if not len(sizes) or (sizes > 1).mean() < 0.2:
        return None
    items = [
        column
        for column in filter(_names_items, columns)
        if count_groups(moments, column.codes) > 0.75 * (column.codes[moments >= 0] >= 0).sum()
    ]
    return max(items, key=lambda column: column.fullness > 0.98, default=None)


def list_guesses(sample: Sample) -> Iterator[Guess]:
    """A list of plain values is a basket. In a list of objects, only the key of the items is."""
    members = defaultdict[str, list[str]](list)
    for title in sample.lists:
        owners = (name for name in sample.lists_of_objects if title.startswith(f"{name}."))
        members[max(owners, key=len, default=title)].append(title)
    for owner, titles in members.items():
        best = max(titles, key=lambda title: _merit_as_item(title, owner))
        for title in titles:
            if title == owner or (title == best and _merit_as_item(title, owner)):
                yield Guess(title, "basket", "lists of items")
            else:
                yield Guess(title, None, "it is in a list of objects, and names no item")


def quantity_among(sample: Sample, basket: str) -> str | None:
    """The column whose negative numbers mark returns. The numbers in lists are not sampled."""
    beside = basket.rpartition(".")[0]
    listed = (t for t in sample.lists if basket in sample.lists and t.startswith(f"{beside}."))
    plain = (c.title for c in sample.columns.values() if c.is_numeric and (c.numbers < 0).any())
    return next((t for t in (*listed, *plain) if names.Name(t).head in names.QUANTITY), None)


def _merit_as_item(title: str, owner: str) -> int:
    name = names.Name(title.removeprefix(owner))
    if name.head in names.ITEM:
        return 3 + name.is_id
    of_items = any(
        word.removesuffix("s") in names.ITEM | {"line"} for word in names.Name(owner).words
    )
    return {"id": 2, "code": 2, "name": 1, "title": 1}.get(name.head, 0) * of_items


def _holds_values(column: Column) -> bool:
    name = column.name
    is_other = name.is_id or name.says(frozenset({"unit", "source", "type", "status"}))
    return not is_other and (name.head in names.VALUE or name.words[:2] == ["value", "as"])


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
