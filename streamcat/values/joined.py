"""Many labels as one string of bytes, which is made once for all that read a batch's names."""

from collections.abc import Sequence

import numpy as np

from streamcat.values.labels import are_labels
from streamcat.values.limits import MAX_TEXT_BYTES

_FEWEST = 128  # that are quicker to check as bytes


class Joined(list[str]):
    """Labels that hold no NUL, and so can be split from their `data`. Never change them."""

    data: bytes


def join(texts: Sequence[str]) -> bytes:
    """In UTF-8, with a NUL between each two."""
    if isinstance(texts, Joined):
        return texts.data
    return "\0".join(texts).encode("utf-8", "surrogatepass")


def as_labels(values: list[str]) -> list[str] | None:
    """The same values if they `are_labels`, and `Joined` if they are many.

    >>> as_labels(["bed 1", "é"] * 100).data[:9], as_labels(["bed 1", "bed 2 "] * 100)
    (b'bed 1\\x00\\xc3\\xa9\\x00', None)
    """
    if len(values) < _FEWEST:
        return values if are_labels(values) else None
    try:
        data = "\0".join(values).encode()
    except (TypeError, UnicodeEncodeError):
        return None
    spelled = np.frombuffer(b"\0" + data + b"\0", np.uint8)
    breaks = np.flatnonzero(spelled == 0)
    if len(breaks) != len(values) + 1:
        return values if are_labels(values) else None
    edges = spelled.take(np.append(breaks[:-1] + 1, breaks[1:] - 1))  # 0 for an empty one
    plain = edges.min() > ord(" ") and edges.max() < 128 and np.diff(breaks).max() <= MAX_TEXT_BYTES
    if not (plain or are_labels(values)):
        return None
    labels = Joined(values)
    labels.data = data
    return labels
