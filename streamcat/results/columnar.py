"""Results as plain maps of little-endian buffers, as docs/protocol.md describes them."""

from typing import Any

import numpy as np

from streamcat.channels.fields import ChannelResults, Shape
from streamcat.channels.registry import kind_named
from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.results.risks import RiskResults
from streamcat.values.batch import Items, Text

_WHOLE = {"n": "<i8", "time": "<f8", "flags": "u1", "concern": "<f8"}


def encode_text(column: Text) -> dict[str, Any]:
    """A text column as its distinct values and their codes."""
    column = column.compact()
    return {"values": column.values, "codes": column.codes.astype("<i4", copy=False).tobytes()}


def encode_items(column: Items) -> dict[str, Any]:
    """The labels of all rows as one text column, with each row's size and any numbers."""
    numbers = {} if column.numbers is None else {"numbers": _buffer(column.numbers, "<f8")}
    return encode_text(column.labels) | {"sizes": _buffer(column.sizes, "<i4"), **numbers}


def encode_results(results: Results) -> dict[str, Any]:
    """Plain data that msgpack can hold."""
    return {
        "entity": encode_text(results.entity),
        **{name: _buffer(getattr(results, name), kind) for name, kind in _WHOLE.items()},
        "channels": {name: _encode_channel(part) for name, part in results.channels.items()},
        "alerts": [{"row": alert.row, **alert.to_dict()} for alert in results.alerts],
        **({"risk": results.risk.encode()} if results.risk else {}),
        **({"risks": {n: r.encode() for n, r in results.risks.items()}} if results.risks else {}),
    }


def decode_results(plain: dict[str, Any]) -> Results:
    """The inverse of `encode_results`."""
    entity = _decode_text(plain["entity"])
    own: dict[str, Any] = {name: np.frombuffer(plain[name], kind) for name, kind in _WHOLE.items()}
    return Results(
        entity=entity,
        **own,
        channels={name: _decode_channel(c, len(entity)) for name, c in plain["channels"].items()},
        alerts=[Alert(**a) for a in plain["alerts"]],
        risk=RiskResults.decode(plain["risk"]) if "risk" in plain else None,
        risks={name: RiskResults.decode(risk) for name, risk in plain.get("risks", {}).items()},
    )


def _encode_channel(channel: ChannelResults) -> dict[str, Any]:
    plain: dict[str, Any] = {"kind": channel.kind}
    for field in channel.fields:
        column = channel.columns[field.column]
        if field.detail or field.column in plain:
            continue
        if field.shape is Shape.BY_LABEL:
            # Only these events' own label sets, so that the bytes do not depend on neighbours.
            first, last = int(channel.label_set.min()), int(channel.label_set.max())
            plain["label_sets"] = list(map(list, channel.label_sets[first : last + 1]))
            plain["label_set"] = _buffer(channel.label_set - first, "<i4")
            column = column[:, : 1 + len(channel.label_sets[last])]
        if field.has_items:
            plain[field.column] = encode_items(column)
            continue
        is_text = field.shape is Shape.LABEL
        plain[field.column] = encode_text(column) if is_text else _buffer(column, field.dtype)
    return plain


def _decode_channel(plain: dict[str, Any], events: int) -> ChannelResults:
    fields, columns = kind_named(plain["kind"]).fields, dict[str, Any]()
    for field in fields:
        if field.shape is Shape.LABEL:
            columns[field.column] = _decode_text(plain[field.column])
        elif field.has_items:
            columns[field.column] = _decode_items(plain[field.column])
        else:
            # A reply that format 1 kept has no label's own scores, only the pooled ones.
            stored = field.column if field.column in plain else field.column.removeprefix("own_")
            numbers = np.frombuffer(plain[stored], field.dtype)
            columns[field.column] = numbers.reshape(events, -1) if field.has_rows else numbers
    if "label_set" in plain:
        columns["label_set"] = np.frombuffer(plain["label_set"], "<i4")
    return ChannelResults(plain["kind"], fields, columns, plain.get("label_sets", ()))


def _decode_text(plain: dict[str, Any]) -> Text:
    return Text(plain["values"], np.frombuffer(plain["codes"], "<i4"))


def _decode_items(plain: dict[str, Any]) -> Items:
    numbers = np.frombuffer(plain["numbers"], "<f8") if "numbers" in plain else None
    return Items(_decode_text(plain), np.frombuffer(plain["sizes"], "<i4").astype(int), numbers)


def _buffer(numbers: Any, kind: str) -> memoryview:
    """msgpack takes a view as it takes bytes, which saves a copy."""
    return np.ascontiguousarray(numbers, kind).reshape(-1).view(np.uint8).data
