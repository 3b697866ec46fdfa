"""The outcome as an input: yes, no, or not known yet."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, cast

import numpy as np

from streamcat.channels.part import Encoder
from streamcat.values.batch import Column, Text

_NO = {"f", "false", "n", "no", "none", "neg", "negative"}
_UNKNOWN = {"-", "?", "na", "n/a", "nan", "null", "unknown"}


@lru_cache(maxsize=1024)
def read_outcome(text: str | None) -> float:
    """1 for yes, 0 for no, NaN if it is not known. A number above 0, or any other text, is yes.

    >>> [read_outcome(text) for text in ("0.0", "No", "died", "2", "NA")]
    [0.0, 0.0, 1.0, 1.0, nan]
    """
    if text is None or (word := text.lower()) in _UNKNOWN:
        return math.nan
    try:
        return float(float(word.replace(",", ".")) > 0.0)
    except ValueError:
        return float(word not in _NO)


class OutcomeEncoder(Encoder):
    """Gives the kernel `read_outcome` of each value."""

    def open(self, column: Column) -> None:
        text = cast(Text, column)
        super().open(np.array([*map(read_outcome, text.values), math.nan])[text.codes])

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        inputs["value"][0] = read_outcome(value)
