"""Results as plain maps of little-endian buffers, as docs/protocol.md describes them."""

from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.engine.results import Alert, ChannelResults, CountResults, LabelResults, Results
from streamcat.values.batch import Text

_WHOLE = {"n": "<i8", "time": "<f8", "flags": "u1", "concern": "<f8"}
_SCORES = {"p": "<f8", "surprise": "<f8", "tail": "<f8"}
_LABELS = _SCORES | {"next": "<f8", "label_set": "<i4"}
_COUNTS = _SCORES | {
    "value": "<f8",
    "mean": "<f8",
    "quantiles": "<i8",
    "regime": "<i8",
    "regime_p": "<f8",
}
_TABLES = ("next", "quantiles", "regime_p")  # several numbers per event, row by row


def encode_text(column: Text) -> dict[str, Any]:
    """A text column as its distinct values and their codes."""
    column = column.compact()
    return {"values": column.values, "codes": column.codes.astype("<i4", copy=False).tobytes()}


def encode_results(results: Results) -> dict[str, Any]:
    """Plain data that msgpack can hold."""
    return {
        "entity": encode_text(results.entity),
        **_buffers(results, _WHOLE),
        "channels": {name: _encode_channel(part) for name, part in results.channels.items()},
        "alerts": [{"row": alert.row, **alert.to_dict()} for alert in results.alerts],
    }


def decode_results(plain: dict[str, Any]) -> Results:
    """The inverse of `encode_results`."""
    entity = _decode_text(plain["entity"])
    return Results(
        entity=entity,
        **_arrays(plain, _WHOLE, len(entity)),
        channels={name: _decode_channel(c, len(entity)) for name, c in plain["channels"].items()},
        alerts=[Alert(a["row"], a["kind"], a["channel"], a["reason"]) for a in plain["alerts"]],
    )


def _encode_channel(channel: ChannelResults) -> dict[str, Any]:
    if isinstance(channel, CountResults):
        return {"kind": "count", **_buffers(channel, _COUNTS)}
    # Only these events' own label sets, so that the bytes do not depend on their neighbours.
    first, last = int(channel.label_set[0]), int(channel.label_set[-1])
    label_sets = channel.label_sets[first : last + 1]
    own = LabelResults(
        *(channel.value, channel.p, channel.surprise, channel.tail),
        channel.next[:, : 1 + len(label_sets[-1])],
        channel.label_set - first,
        label_sets,
    )
    labels = {"value": encode_text(own.value), "label_sets": list(map(list, label_sets))}
    return {"kind": "labels", **labels, **_buffers(own, _LABELS)}


def _decode_channel(plain: dict[str, Any], events: int) -> ChannelResults:
    if plain["kind"] == "count":
        return CountResults(**_arrays(plain, _COUNTS, events))
    value, label_sets = _decode_text(plain["value"]), plain["label_sets"]
    return LabelResults(value=value, label_sets=label_sets, **_arrays(plain, _LABELS, events))


def _decode_text(plain: dict[str, Any]) -> Text:
    return Text(plain["values"], np.frombuffer(plain["codes"], "<i4"))


def _buffers(table: Any, types: dict[str, str]) -> dict[str, bytes]:
    return {n: getattr(table, n).astype(kind, copy=False).tobytes() for n, kind in types.items()}


def _arrays(plain: dict[str, Any], types: dict[str, str], events: int) -> dict[str, Any]:
    arrays: dict[str, Array] = {n: np.frombuffer(plain[n], kind) for n, kind in types.items()}
    return {n: a.reshape(events, -1) if n in _TABLES else a for n, a in arrays.items()}
