"""The sums behind a summary: each shard gives its own, and the learner words them all together."""

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from streamcat.channels.layout import Array, Arrays
from streamcat.engine.codec import pack, unpack
from streamcat.engine.collector import LARGEST
from streamcat.engine.core import EngineCore
from streamcat.results.joining import padded
from streamcat.risk.notices import warnings_of
from streamcat.risk.tally import Tally

Document = dict[str, Any]

_LATEST = ("first_answer", "last_with_values", "longest_lateness", "days")  # of a `Tally`
_COUNTERS = ("problems", "guessed_words")


class Totals(NamedTuple):
    """Plain data and arrays, so that it can travel."""

    sums: dict[str, Arrays]  # these two go by the channel's part
    labels: dict[str, list[str]]
    tallies: list[Document]  # these three have an item for each risk
    waiting: list[int]
    warnings: list[list[dict[str, str]]]

    def packed(self) -> bytes:
        """For a message."""
        return zlib.compress(pack(self), 1)

    @classmethod
    def unpacked(cls, packed: bytes) -> Self:
        """The inverse of `packed`."""
        return cls(*unpack(zlib.decompress(packed)))


def totals_of(engine: EngineCore, shard: int) -> Totals:
    """One shard's."""
    population, sums = engine.population, engine.running_scores()[0]
    fronts = [risk.front for risk in population.risks]
    place = f"In shard {shard}: " * bool(shard)
    return Totals(
        {name: sums[name] for name in population.model.kinds},
        {name: list(population.encoders[name].labels) for name in population.model.kinds},
        [
            vars(front.tally) | {n: list(getattr(front.tally, n).items()) for n in _COUNTERS}
            for front in fronts
        ],
        [len(front.waiting) for front in fronts],
        [[w | {"message": place + w["message"]} for w in warnings_of(front)] for front in fronts],
    )


def added(totals: Sequence[Totals]) -> Totals:
    """Those of several shards, the learner's first, as one. It has the learner's labels."""
    labels, sums = totals[0].labels, {}
    for name in labels:
        sums[name] = _added_sums([t.sums[name] for t in totals], [t.labels[name] for t in totals])
    tallies, waiting, warnings = (zip(*(own[k] for own in totals), strict=True) for k in (2, 3, 4))
    return Totals(
        sums,
        labels,
        [reduce(_added_tallies, each) for each in tallies],
        list(map(sum, waiting)),
        [list({w["kind"]: w for own in each[::-1] for w in own}.values()) for each in warnings],
    )


def summary_of(engine: EngineCore, totals: Totals) -> Document:
    """The channels and the risks of a summary, given the learner's engine."""
    population = engine.population
    channels = {
        kind.channel.name: kind.summary(totals.sums[name], population.encoders[name])
        for name, kind in population.model.kinds.items()
    }
    fronts = [risk.front for risk in population.risks]
    own_tallies = [front.tally for front in fronts]
    try:
        for front, plain in zip(fronts, totals.tallies, strict=True):
            front.tally = _tally(plain)
        risks = engine.queries.risk_summaries()
    finally:
        for front, tally in zip(fronts, own_tallies, strict=True):
            front.tally = tally
    entries = risks.get("risks", {"": risks.get("risk")}).values() if risks else ()
    for entry, waiting, warnings in zip(entries, totals.waiting, totals.warnings, strict=True):
        told = {warning["kind"] for warning in entry["warnings"]}
        entry["warnings"] += [warning for warning in warnings if warning["kind"] not in told]
        entry["waiting"] = waiting
    return {"channels": channels, **risks}


def _tally(plain: Document) -> Tally:
    tally = Tally(0)
    vars(tally).update(plain, **{name: _counter(plain[name]) for name in _COUNTERS})
    return tally


def _counter(pairs: Sequence[Sequence[Any]]) -> Counter[Any]:
    counter = Counter[Any]()
    for key, count in pairs:
        counter[key] += count
    return counter


def _added_tallies(first: Document, second: Document) -> Document:
    both = {n: max(own, second[n]) if n in _LATEST else own + second[n] for n, own in first.items()}
    return both | {"since": first["since"]}


def _added_sums(sums: Sequence[Arrays], labels: Sequence[Sequence[str]]) -> Arrays:
    """One channel's. The curves of single labels are kept for those that the first shard lists."""
    total = {}
    for name, first in sums[0].items():
        arrays = [own[name] for own in sums]
        if name == "ranks":
            pairs = zip(arrays, labels, strict=True)
            arrays = [_by_first_labels(array, own, labels[0], len(first)) for array, own in pairs]
        shape = tuple(np.max([array.shape for array in arrays], axis=0).astype(int))
        combine = np.maximum if LARGEST in name else np.add
        total[name] = reduce(combine, (padded(array, shape) for array in arrays))
    return total


def _by_first_labels(array: Array, labels: Sequence[str], first: Sequence[str], size: int) -> Array:
    codes = {label: code for code, label in enumerate(first, 1)}
    moved = np.zeros((size, *array.shape[1:]), array.dtype)
    for code, label in enumerate(labels, 1):
        if label in codes:
            moved[codes[label]] = array[code]
    return moved
