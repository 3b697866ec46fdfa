"""An offer: a number for each label of a channel, such as its price, that comes with the event."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from streamcat.channels.layout import Arrays
from streamcat.channels.part import Encoder, Front, Part


class Offer(Part):
    """The part for one offer. It has no kernel, and only fills in its channel's input.

    `channel` names the part of the categorical channel, and `place` is this offer's index among
    that channel's offers.
    """

    def __init__(self, channel: str, place: int) -> None:
        self.channel, self.place = channel, place

    def front(self) -> Encoder:
        return _OfferEncoder(self)


class _OfferEncoder(Encoder):
    """Lays an event's offers out by the channel's codes. Unlisted labels' offers are ignored."""

    def link(self, fronts: Mapping[str, Front]) -> None:
        self._channel = cast(Encoder, fronts[cast(Offer, self.part).channel])
        self._labels: Any = None

    def inputs(self, start: int, stop: int) -> Arrays:
        offers, codes = self._column[start:stop], self._codes()
        names = offers.labels.compact()
        places = np.array([codes.get(name, 0) for name in names.values], np.int64)[names.codes]
        grid = np.full((stop - start, len(self._channel.population["ids"])), np.nan)
        grid[np.repeat(np.arange(stop - start), offers.sizes), places] = offers.numbers
        return {"value": grid}

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        row, codes = inputs["value"][0], self._codes()
        row[:] = self._blank
        for label, number in (value or {}).items():
            row[codes.get(label, 0)] = number

    def _codes(self) -> dict[str, int]:
        """The code of each label that the channel now lists."""
        if self._labels is not self._channel.labels:
            self._labels = self._channel.labels
            self._index = {label: code for code, label in enumerate(self._labels, 1)}
            self._blank = np.full(len(self._channel.population["ids"]), np.nan).data
        return self._index
