"""The 64-bit keys by which an event's id or a party is found, as part of the stored format."""

from itertools import repeat

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from streamcat.values.batch import Column, Text


def key_of(text: str | None, seed: int = 0) -> int:
    """The key of a text, or 0 if there is none."""
    if text is None:
        return 0
    return xxh3_64_intdigest(text.encode("utf-8", "surrogatepass"), seed) or 1


def keys_of(column: Column, seed: int = 0) -> NDArray[np.uint64]:
    """`key_of` each row of a column of text."""
    assert isinstance(column, Text), "ids and parties are read as text"
    column = column.compact() if len(column.values) > len(column) else column
    keys, count = np.zeros(len(column.values) + 1, np.uint64), len(column.values)
    try:
        digests = map(xxh3_64_intdigest, map(str.encode, column.values), repeat(seed))
        keys[:count] = np.maximum(np.fromiter(digests, np.uint64, count), np.uint64(1))
    except UnicodeEncodeError:
        keys[:count] = [key_of(text, seed) for text in column.values]
    return keys[column.codes]
