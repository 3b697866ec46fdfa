"""Putting together the arrays that come from several workers or segments."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from streamcat.channels.layout import Array, corner, take
from streamcat.channels.part import LARGEST
from streamcat.engine.model import Parts


def add_up(answers: Sequence[Parts]) -> Parts:
    """The sum of the workers' statistics."""
    return _combine(
        answers, lambda name, arrays: reduce(np.maximum if LARGEST in name else np.add, arrays)
    )


def interleave(answers: Sequence[Parts], picks: Sequence[Array]) -> Parts:
    """Columns in event order, given which events each worker had."""
    if len(answers) == 1:
        return answers[0]
    places = np.concatenate(picks)
    order = np.empty_like(places)
    order[places] = np.arange(len(places))
    return {part: take(own, order) for part, own in join(answers).items()}


def join(pieces: Sequence[Parts]) -> Parts:
    """One segment's columns after another's. Those with a value per label are padded with zeros."""
    return _combine(pieces, _stack)


def _stack(_: str, arrays: list[Array]) -> Array:
    widest = arrays[-1]  # labels are only ever added
    if arrays[0].shape[1:] == widest.shape[1:]:
        return np.concatenate(arrays)
    whole = np.zeros((sum(map(len, arrays)), *widest.shape[1:]), widest.dtype)
    start = 0
    for array in arrays:
        whole[start:][corner(array.shape)] = array
        start += len(array)
    return whole


def _combine(many: Sequence[Parts], how: Callable[[str, list[Array]], Array]) -> Parts:
    if len(many) == 1:
        return many[0]
    return {
        part: {name: how(name, [one[part][name] for one in many]) for name in own}
        for part, own in many[0].items()
    }
