"""Matching the names of columns and fields as people write them, and quoting them in messages."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache

Notice = Callable[[str], None]
WHOLE_ROW = ""  # the column of a problem that is no one column's


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A column's name without regard to case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").casefold().split())


def words(name: str) -> list[str]:
    """The words of a column's name, in lower case.

    >>> words("patientID"), words("ICD9_CODE"), words("case:concept:name")
    (['patient', 'id'], ['icd', 'code'], ['case', 'concept', 'name'])
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def shown(value: object) -> str:
    """A user's value, short and safe for a terminal."""
    text = str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")
