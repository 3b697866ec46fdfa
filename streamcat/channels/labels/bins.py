"""A binned channel: a number, cut into labels at given edges."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from streamcat.channels.labels.encoder import LabelEncoder
from streamcat.channels.labels.kind import Labels
from streamcat.channels.layout import Array
from streamcat.channels.part import Encoder
from streamcat.errors import SettingsError
from streamcat.values.batch import Text
from streamcat.values.checks import numbers_in
from streamcat.values.limits import MAX_LABELS
from streamcat.values.rules import NUMBER


class Bins(Labels):
    """Its labels are known from the start, so none is ever unlisted."""

    setting = "bins"
    flag_help = ("HR=60,100", "a number, cut at these edges")
    rule = NUMBER

    @classmethod
    def read_flag(cls, flags: list[str]) -> Any:
        return numbers_in(flags, "--bins", "its edges, such as HR=60,100")

    @classmethod
    def read_setting(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise SettingsError("bins must map each channel to its edges, such as HR = [60, 100]")
        return {name: _edges(name, edges) for name, edges in given.items()}

    def front(self) -> Encoder:
        return _BinEncoder(self)


class _BinEncoder(LabelEncoder):
    def is_new(self, value: Any) -> bool:
        return False

    def put(self, value: Any, inputs: Mapping[str, Any], learn: bool) -> Any:
        label = self.labels[bisect_right(self._kind.channel.edges, value)]
        return super().put(label if value == value else None, inputs, learn)


def bin_labels(edges: Sequence[float]) -> tuple[str, ...]:
    """Names of the bins. A value on an edge belongs to the bin above it."""
    if not edges:
        return ()
    written = [f"{edge:.15g}" for edge in edges]
    inner = [f"{low} to <{high}" for low, high in pairwise(written)]
    return (f"<{written[0]}", *inner, f">={written[-1]}")


def cut(numbers: Array, edges: Sequence[float], labels: Sequence[str]) -> Text:
    """Each number's bin."""
    bins = np.searchsorted(edges, numbers, side="right").astype(np.int32)
    bins[np.isnan(numbers)] = -1
    return Text(labels, bins)


def _edges(name: str, edges: Any) -> tuple[float, ...]:
    try:
        numbers = () if isinstance(edges, str) else tuple(map(float, edges))
    except (TypeError, ValueError):
        numbers = ()
    rising = all(low < high for low, high in pairwise(numbers))
    if not (0 < len(numbers) < MAX_LABELS and rising and all(map(math.isfinite, numbers))):
        raise SettingsError(
            f"bins for {name!r} need 1 to {MAX_LABELS - 1} rising numbers, not {edges!r}"
        )
    return numbers
