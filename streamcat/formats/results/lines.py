"""Results as JSON Lines, put together a column at a time from `pieces`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.channels.fields import ChannelResults, Shape, nested
from streamcat.formats import arrays
from streamcat.formats.results import risk_columns
from streamcat.formats.results.pieces import (
    Pieces,
    each_distinct,
    joined,
    numerals,
    only_in,
    or_else,
    spread,
    unmasked,
)
from streamcat.formats.results.table import CODED, channel_columns, coded_flags, coded_text
from streamcat.results.events import Results
from streamcat.results.risks import RiskResults

FEW_EVENTS = 200  # for which dicts are the quicker way

_ESCAPED = re.compile(rb'["\\\0-\x1f]')


def json_lines(results: Results) -> bytes:
    """A line for each of `results.to_dicts()`."""
    return b"".join(json_blocks(results, max(len(results), 1)))


def json_blocks(results: Results, rows: int) -> Iterator[bytes | memoryview]:
    """The text of `json_lines`, so many `rows` at a time.

    The risks are written for the whole batch at once, since its events share many reasons.
    """
    starts = range(0, len(results), rows)
    fields = (field for channel in results.channels.values() for field in channel.fields)
    if len(results) < FEW_EVENTS or any(field.detail or field.has_items for field in fields):
        for start in starts:
            yield b"\n".join(
                [*map(orjson.dumps, results.part(start, start + rows).to_dicts()), b""]
            )
        return
    flags = each_distinct(coded_flags(results.flags), lambda f: ',"flags":' + as_json(f.split()))
    endings = ["}", *_json_risks(results), or_else(flags, ""), "}\n"]
    for start in starts:
        part = results.part(start, start + rows)
        times = numerals(arrays.to_arrow(part.time, ~np.isnan(part.time)))
        lines = joined(
            *('{"entity":', _quoted(coded_text(part.entity))),
            *(',"n":', numerals(arrays.to_arrow(part.n)), ',"time":', or_else(times, "null")),
            *(',"alerts":', or_else(alerts_by_row(part, as_json), "[]")),
            *(',"concern":', part.concern, ',"channels":{', *_json_channels(part)),
            *(
                piece if isinstance(piece, str) else piece[start : start + rows]
                for piece in endings
            ),
        )
        yield arrays.uncut_view(lines)[0]


def _json_risks(results: Results) -> Pieces:
    """`risk`, `risks` and `problems`, in the order that `Results.to_dicts` gives them."""
    by_name = {name: _json_risk(risk) for name, risk in results.every_risk().items()}
    pieces: Pieces = [',"risk":', *next(iter(by_name.values()))] if by_name else []
    for place, name in enumerate(results.risks):
        pieces += [("," if place else ',"risks":{') + f"{as_json(name)}:", *by_name[name]]
    pieces += ["}"] * bool(results.risks)
    problems: dict[int, list[Any]] = {}
    for row, problem in results.risk_problems():
        problems.setdefault(row, []).append(problem)
    if problems:
        texts = (
            f',"problems":{as_json(problems[row])}' if row in problems else ""
            for row in range(len(results))
        )
        pieces.append(arrays.strings(list(texts)))
    return pieces


def _json_risk(risk: RiskResults) -> Pieces:
    """What `RiskResults.to_dicts` gives."""
    columns, has_risk, words = risk.columns, ~np.isnan(risk.p), risk_columns.worded(risk)
    texts = _quoted_values(words[0].dictionary)  # which all the reasons share
    quoted = [texts.take(coded.indices) for coded in words]
    names = arrays.strings([as_json(phrase.name) for phrase in risk.phrases])
    reasons: list[Pieces] = []
    for k in range(len(words)):
        numbers = columns["reasons"][:, k]
        name = names.take(arrays.to_arrow(numbers - 1, has_risk & (numbers > 0)))
        effect = columns["effects"][:, k]
        reasons.append(['{"name":', name, ',"effect":', effect, ',"words":', quoted[k], "}"])
    optional = {
        "note": arrays.blank_out(quoted[0], has_risk),
        "model": _quoted(risk_columns.models(risk)),
    }
    if "action" in columns:
        optional["action"] = _quoted(risk_columns.actions(risk))
    if "shadow" in columns:
        optional["shadow"] = numerals(
            arrays.to_arrow(columns["shadow"], ~np.isnan(columns["shadow"]))
        )
    return [
        *('{"p":', or_else(numerals(arrays.to_arrow(risk.p, has_risk)), "null")),
        *(',"because":[', *_comma_separated(reasons, len(has_risk)), "]"),
        *(or_else(joined(f',"{key}":', text), "") for key, text in optional.items()),
        "}",
    ]


def _json_channels(results: Results) -> Pieces:
    """Each channel's entry with commas between them. Only the events that have one cost time."""
    pieces: Pieces = []
    any_before = np.zeros(len(results), np.bool_)
    for name, channel in results.channels.items():
        present = ~np.isnan(channel.p)
        if not present.any():
            continue
        commas = any_before[present]
        comma = "," if commas.all() else only_in(commas, ",") if commas.any() else ""
        if present.all():
            pieces += [comma, *_json_channel(name, channel)]
        else:
            rows = np.flatnonzero(present)
            kept = replace(channel, columns={k: c[rows] for k, c in channel.columns.items()})
            pieces.append(spread(joined(comma, *_json_channel(name, kept)), present))
        any_before |= present
    return pieces


def _json_channel(name: str, channel: ChannelResults) -> Pieces:
    """`"name":{...}`, for events that all have the channel."""
    columns = dict(channel_columns(channel))
    leaves: list[Pieces] = []
    for field in channel.fields:
        column = columns[field.heading]
        if field.shape is Shape.BY_LABEL:
            leaves.append(["{", listed_numbers(column, _label_keys(channel, column)), "}"])
        elif field.shape is Shape.LIST:
            leaves.append(["[", listed_numbers(column), "]"])
        elif column.type == pa.float64():
            leaves.append([unmasked(column)])
        else:
            leaves.append([_quoted(column) if column.type == CODED else numerals(column)])
    return [as_json(name) + ":", *_object(nested(channel.fields, leaves))]


def _object(tree: dict[str, Any]) -> Pieces:
    pieces: Pieces = []
    for key, node in tree.items():
        pieces.append(("," if pieces else "{") + as_json(key) + ":")
        pieces += _object(node) if isinstance(node, dict) else node
    return [*pieces, "}"]


def _label_keys(channel: ChannelResults, forecast: pa.Array) -> pa.Array:
    """`"label":` for each probability in the lists of `forecast`."""
    used, which = np.unique(channel.label_set.clip(0), return_inverse=True)
    sets = [channel.label_sets[i] if len(forecast.values) else () for i in used.tolist()]
    keys = arrays.strings([as_json(label) + ":" for labels in sets for label in labels])
    starts = np.cumsum([0, *map(len, sets)])[which]
    offsets = arrays.to_numpy(forecast.offsets, np.int32)
    places = np.repeat(starts - offsets[:-1], np.diff(offsets)) + np.arange(offsets[-1])
    return keys.take(arrays.to_arrow(places))


def _comma_separated(entries: list[Pieces], size: int) -> Pieces:
    """Pieces that join the entries which are not null."""
    pieces: Pieces = []
    any_before = np.zeros(size, np.bool_)
    for entry in (joined(*entry) for entry in entries):
        present = arrays.is_valid(entry)
        pieces += [only_in(any_before & present, ","), or_else(entry, "")]
        any_before |= present
    return pieces


def _quoted(coded: pa.Array) -> pa.Array:
    """Dictionary-encoded text as JSON strings."""
    return _quoted_values(coded.dictionary).take(coded.indices)


def _quoted_values(texts: pa.Array) -> pa.Array:
    """Text as JSON strings, without a Python step for each value unless some need escapes."""
    if _ESCAPED.search(arrays.uncut_view(texts)[0]):
        return arrays.strings(list(map(as_json, texts.to_pylist())))
    return joined('"', texts, '"')


def alerts_by_row(results: Results, write: Callable[[object], str]) -> pa.Array:
    """What `write` makes of each event's list of alerts, or null where it has none."""
    by_row: dict[int, list[dict[str, Any]]] = {}
    for alert in results.alerts:
        by_row.setdefault(alert.row, []).append(alert.to_dict())
    raised = np.zeros(len(results), np.bool_)
    raised[list(by_row)] = True
    texts = arrays.strings(list(map(write, by_row.values())))
    return texts.take(arrays.to_arrow(np.cumsum(raised) - 1, raised))


def listed_numbers(lists: pa.Array, keys: pa.Array | None = None) -> pa.Array:
    """The numbers of each list with commas between them, each after its key if there are any."""
    items = numerals(lists.values)
    items = items if keys is None else joined(keys, items)
    return pc.binary_join(pa.ListArray.from_arrays(lists.offsets, items), arrays.scalar(","))


def as_json(value: object) -> str:
    """A value as compact JSON."""
    return orjson.dumps(value).decode()
