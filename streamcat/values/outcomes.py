"""What the value of an outcome means: yes, no, or not known. Every door reads it by this rule."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamcat.values.batch import Column, Text

YES, NO = 1.0, 0.0
UNKNOWN = -1.0  # the value says that the outcome is not known. A blank is NaN.

_YES = {"t", "true", "y", "yes", "pos", "positive", "detected", "present", "reactive"}
_NO = {"f", "false", "n", "no", "none", "neg", "negative", "absent", "undetected", "nonreactive"}
_NO_PREFIXES = ("no ", "not ", "non-", "non ")
_BLANK = {"", "-", "na", "n/a", "nan", "null"}
_UNKNOWN = {
    *("?", "unknown", "pending", "awaited", "inconclusive", "indeterminate", "equivocal"),
    *("not known", "not done", "not tested", "not available", "not applicable", "not recorded"),
    *("not yet known", "no result", "no data"),
}


@lru_cache(maxsize=1024)
def read_outcome(text: str | None, yes: tuple[str, ...] = ()) -> float:
    """`YES`, `NO`, `UNKNOWN`, or NaN for a blank.

    Given the values that mean `yes`, any other is no, unless it says that nothing is known.
    Otherwise a number above 0 is yes, and so is any text that is no common way to say no.

    >>> [read_outcome(text) for text in ("0.0", "Not detected", "died", "2", "Pending", "NA")]
    [0.0, 0.0, 1.0, 1.0, -1.0, nan]
    >>> [read_outcome(text, yes=("died",)) for text in ("Died", "home", "unknown")]
    [1.0, 0.0, -1.0]
    """
    word = _tidy(text or "")
    if word in map(_tidy, yes):
        return YES
    if word in _BLANK:
        return math.nan
    if word in _UNKNOWN:
        return UNKNOWN
    if yes:
        return NO
    if (number := _number(word)) is not None:
        return YES if number > 0.0 else NO
    return NO if word in _NO or word.startswith(_NO_PREFIXES) else YES


@lru_cache(maxsize=1024)
def is_guessed_yes(text: str) -> bool:
    """Whether this text counts as yes only because it is no common way to say anything else."""
    word = _tidy(text)
    return read_outcome(text) == YES and word not in _YES and _number(word) is None


def read_outcomes(column: Column, yes: tuple[str, ...] = ()) -> NDArray[np.float64]:
    """`read_outcome` of each value in a column of text or of numbers."""
    if isinstance(column, Text):
        meanings = [read_outcome(text, yes) for text in column.values]
        return np.array([*meanings, math.nan])[column.codes]
    numbers = np.asarray(column)
    return np.where(np.isnan(numbers), math.nan, numbers > 0.0)


def _tidy(text: str) -> str:
    """In lower case, with single spaces, and with each number written in one way."""
    word = " ".join(text.replace("_", " ").lower().split())
    number = _number(word)
    return word if number is None else repr(number)


def _number(word: str) -> float | None:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return None
