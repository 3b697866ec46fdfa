"""Names that stand for nobody in particular, such as the one customer id that all guests get."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamcat.formats.advice import FOR_FILES, Advice
from streamcat.formats.names import shown

_WORDS = (
    "guest guests anonymous anon unknown unidentified unregistered undefined unassigned walk-in"
    " walkin walk_in n/a (none) (null) (not_set) (not set) 00000000-0000-0000-0000-000000000000"
)
PLACEHOLDERS = frozenset(
    spelling
    for word in re.findall(r"\(.*?\)|\S+", _WORDS)
    for spelling in (word, word.upper(), word.title())
)


def is_filler(name: str) -> bool:
    """Whether an id is a word such as `guest`, or a number such as 0, -1 or 999-99-9999."""
    return name in PLACEHOLDERS or bool(re.fullmatch(r"-1|[0-]+|9[9-]{3,}|[?.*xX-]+", name))


def placeholders_among(names: Sequence[str], rows: NDArray[np.integer]) -> list[str]:
    """The entities that seem to stand for many people, given how many rows each has.

    A number such as 0 is often a real id, so it counts only if it has far more rows than the rest.

    >>> placeholders_among(["0", "guest", *"abcdef"], np.array([90, 1, 2, 2, 2, 3, 3, 3]))
    ['0', 'guest']
    """
    far_more = 10 * np.median(rows) if len(names) > 5 else np.inf
    crowded = np.flatnonzero((rows > far_more) & (rows >= rows.max(initial=0) / 2)).tolist()
    return [
        names[i] for i in crowded if is_filler(names[i]) and names[i] not in PLACEHOLDERS
    ] + sorted(PLACEHOLDERS.intersection(names))


def pooling_notice(name: str, advice: Advice = FOR_FILES) -> str:
    """What to tell a user whose events have such a name."""
    return (
        f"the entity {shown(name)} may stand for many people, whose events are pooled as one;"
        f" if so, {advice.nobody}"
    )
