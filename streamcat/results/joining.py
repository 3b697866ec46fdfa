"""The results of several shards, as those of one engine."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcat.channels.fields import ChannelResults, Shape
from streamcat.channels.layout import Array
from streamcat.results.events import Results
from streamcat.results.reasons import Phrase


def in_log_order(parts: Sequence[Results], shard_of: NDArray[np.int64]) -> Results:
    """A round's results, given those of each shard in turn, and each event's shard."""
    whole = Results.concat(_alike(parts))
    sources = np.argsort(shard_of, kind="stable")  # each result's row in the round
    rows = np.empty_like(sources)
    rows[sources] = np.arange(len(sources))
    alerts = (alert._replace(row=int(sources[alert.row])) for alert in whole.alerts)
    return whole.taken(rows, sorted(alerts, key=lambda alert: alert.row))


def _alike(parts: Sequence[Results]) -> list[Results]:
    """The same results, all with one list of label sets and one of phrases, as `concat` needs."""
    channels = {
        name: _with_one_list_of_labels([part.channels[name] for part in parts])
        for name in parts[0].channels
    }
    risks = {
        name: _with_one_list_of_phrases([part.every_risk()[name] for part in parts])
        for name in parts[0].every_risk()
    }
    return [
        dataclasses.replace(
            part,
            channels={name: own[i] for name, own in channels.items()},
            risk=next((own[i] for own in risks.values()), None),
            risks={name: risks[name][i] for name in part.risks},
        )
        for i, part in enumerate(parts)
    ]


def _with_one_list_of_labels(parts: list[ChannelResults]) -> list[ChannelResults]:
    if "label_set" not in parts[0].columns:
        return parts
    # The longest come last, as they do in one engine's results.
    listed = sorted(dict.fromkeys(tuple(one) for p in parts for one in p.label_sets), key=len)
    places = {labels: place for place, labels in enumerate(listed)}
    by_label = {field.column for field in parts[0].fields if field.shape is Shape.BY_LABEL}
    widths = {name: max(part.columns[name].shape[1] for part in parts) for name in by_label}
    alike = []
    for part in parts:
        columns = {n: padded(part.columns[n], (len(part.p), width)) for n, width in widths.items()}
        renumbered = np.array([places[tuple(one)] for one in part.label_sets], np.int32)
        columns["label_set"] = renumbered[part.label_set]
        alike.append(
            dataclasses.replace(part, columns={**part.columns, **columns}, label_sets=listed)
        )
    return alike


def _with_one_list_of_phrases(parts: list[Any]) -> list[Any]:
    numbers: dict[Phrase, int] = {}
    renumbered = [
        np.array([0, *(numbers.setdefault(phrase, len(numbers) + 1) for phrase in part.phrases)])
        for part in parts
    ]
    phrases = list(numbers)
    return [
        dataclasses.replace(
            part, columns={**part.columns, "reasons": new[part.columns["reasons"]]}, phrases=phrases
        )
        for part, new in zip(parts, renumbered, strict=True)
    ]


def padded(array: Array, shape: tuple[int, ...]) -> Array:
    """The array with zeros after it, up to this shape."""
    if array.shape == shape:
        return array
    return np.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)])
