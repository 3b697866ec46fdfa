"""The latest events as codes: all that a Granger graph is refitted from."""

from typing import Any, NamedTuple

import numpy as np

from streamcat.channels.layout import Array

_EPISODE_BITS = np.uint64(12)


class Retained(NamedTuple):
    """Events in stream order, ready for `granger.fit_graph`."""

    names: list[str]
    labels: list[list[str]]
    codes: Array  # (events, channels), -1 where absent
    entity: Array
    weights: Array | None


class History:
    """A ring of the last `size` events.

    Pairwise counts are not sufficient for the MTD likelihood, so a refit needs whole patterns of
    lagged values. The ring yields them for any lag, entity or rate of forgetting, at a few bytes
    an event.
    """

    def __init__(self, size: int, channels: int) -> None:
        self._keys = np.zeros(size, np.uint64)
        self._codes = np.zeros((channels, size), np.int16)
        self._appended = 0
        self._key_view, self._by_event = self._keys.data, self._codes.T  # quicker for one event

    def append(self, keys: Array, codes: list[Array]) -> None:
        """Add events, given each channel's codes."""
        size, done = len(self._keys), 0
        while done < len(keys):
            start = self._appended % size
            count = min(len(keys) - done, size - start)
            self._keys[start : start + count] = keys[done : done + count]
            for ring, column in zip(self._codes, codes, strict=True):
                ring[start : start + count] = column[done : done + count]
            done, self._appended = done + count, self._appended + count

    def append_one(self, key: int, codes: Array) -> None:
        """Add one event."""
        place = self._appended % len(self._keys)
        self._key_view[place], self._by_event[place] = key, codes
        self._appended += 1

    def unlist(self, channel: int, codes: list[int]) -> None:
        """These codes now stand for other labels, so their past events join code 0."""
        ring = self._codes[channel, : self._appended]
        for code in codes:
            ring[ring == code] = 0

    def close(self, key: int) -> None:
        """Set an entity's events apart from those to come, by counting up in its key's top bits."""
        own = self._keys << _EPISODE_BITS == np.uint64(key) << _EPISODE_BITS
        self._keys[own] += np.uint64(1) << np.uint64(64) - _EPISODE_BITS

    def forget(self, key: int) -> None:
        """Blank an entity's events, those of its closed episodes too."""
        gone = self._keys << _EPISODE_BITS == np.uint64(key) << _EPISODE_BITS
        self._keys[gone], self._codes[:, gone] = 0, -1

    def snapshot(self) -> dict[str, Any]:
        """Copies of the keys and codes, oldest first."""
        shift, count = -self._appended, self._appended
        if count <= len(self._keys):
            return {"keys": self._keys[:count].copy(), "codes": self._codes[:, :count].copy()}
        return {"keys": np.roll(self._keys, shift), "codes": np.roll(self._codes, shift, axis=1)}
