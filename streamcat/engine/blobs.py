"""An entity as it is stored: the number of its schema, and then its arrays' bytes.

Most of a young entity is zeros. So a blob has a bit for each four bytes, and only the words that
are not zero. Format 1 kept them all, and lacks the mark in the schema's number.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streamcat.channels.layout import Array

_HEADER_BYTES = 2
_SPARSE = 2**15


def to_blobs(rows: Array, schema: int) -> list[bytes]:
    """From (entities, bytes).

    >>> (blob,) = to_blobs(np.array([[0] * 99 + [7]], np.uint8), schema=3)
    >>> len(blob), schema_of(blob), int(from_blobs([blob], 100).argmax())
    (12, 3, 99)
    """
    count, size = rows.shape
    lead, words = _words(size)
    table = np.zeros((count, lead + words), np.uint32)
    plain = table.view(np.uint8)
    plain[:, 4 * lead : 4 * lead + size] = rows
    kept = table != 0
    marks = np.packbits(kept[:, lead:], axis=1)
    plain[:, :_HEADER_BYTES] = list((schema | _SPARSE).to_bytes(_HEADER_BYTES, "little"))
    plain[:, _HEADER_BYTES : _HEADER_BYTES + marks.shape[1]] = marks
    kept[:, :lead] = True
    data, ends = table[kept].tobytes(), 4 * kept.sum(axis=1, dtype=np.int32).cumsum()
    return [data[start:stop] for start, stop in pairwise([0, *ends.tolist()])]


def from_blobs(blobs: Sequence[bytes], size: int) -> Array:
    """(entities, `size`) from blobs with the same `header`."""
    if not int.from_bytes(header(blobs[0]), "little") & _SPARSE:
        return _joined(blobs).reshape(len(blobs), -1)[:, _HEADER_BYTES:]
    lead, words = _words(size)
    marks = _joined([blob[_HEADER_BYTES : 4 * lead] for blob in blobs]).reshape(len(blobs), -1)
    kept = np.ones((len(blobs), lead + words), bool)
    kept[:, lead:] = np.unpackbits(marks, axis=1, count=words)
    table = np.zeros(kept.shape, np.uint32)
    table[kept] = _joined(blobs).view(np.uint32)
    return table.view(np.uint8)[:, 4 * lead : 4 * lead + size]


def header(blob: bytes) -> bytes:
    """What blobs of one schema and one form have in common."""
    return blob[:_HEADER_BYTES]


def schema_of(blob: bytes) -> int:
    """The number of its schema."""
    return int.from_bytes(header(blob), "little") % _SPARSE


def _words(size: int) -> tuple[int, int]:
    """Those of the header with its bits, and those of the arrays."""
    words = -(-size // 4)
    return -(-(8 * _HEADER_BYTES + words) // 32), words


def _joined(parts: Sequence[bytes]) -> Array:
    return np.frombuffer(b"".join(parts), np.uint8)
