"""What the value of an outcome means: yes, no, or not known. Every door reads it by this rule."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamcat.values.batch import Column, Text

_NO = {"f", "false", "n", "no", "none", "neg", "negative"}
_UNKNOWN = {"", "-", "?", "na", "n/a", "nan", "null", "unknown"}


@lru_cache(maxsize=1024)
def read_outcome(text: str | None) -> float:
    """1 for yes, 0 for no, NaN if it is not known. A number above 0, or any other text, is yes.

    >>> [read_outcome(text) for text in ("0.0", "No", "died", "2", "NA")]
    [0.0, 0.0, 1.0, 1.0, nan]
    """
    if text is None or (word := text.strip().lower()) in _UNKNOWN:
        return math.nan
    try:
        return float(float(word.replace(",", ".")) > 0.0)
    except ValueError:
        return float(word not in _NO)


def read_outcomes(column: Column) -> NDArray[np.float64]:
    """`read_outcome` of each value in a column of text or of numbers."""
    if isinstance(column, Text):
        return np.array([*map(read_outcome, column.values), math.nan])[column.codes]
    numbers = np.asarray(column)
    return np.where(np.isnan(numbers), math.nan, numbers > 0.0)
