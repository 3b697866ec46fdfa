"""Results as lines of JSON or CSV, put together a column at a time."""

import re
from collections.abc import Callable
from itertools import groupby
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.channels.fields import ChannelResults, Shape, nested
from streamcat.formats import arrays
from streamcat.formats.results import risk_columns
from streamcat.formats.results.table import CODED, coded_table
from streamcat.formats.spreadsheet import defuse
from streamcat.results.events import Results
from streamcat.results.risks import RiskResults

Pieces = list[str | pa.Array]

FEW_EVENTS = 200  # for which dicts are the quicker way

_ESCAPED = re.compile(rb'["\\\0-\x1f]')


def json_lines(results: Results) -> bytes:
    """A line for each of `results.to_dicts()`."""
    fields = (field for own in results.channels.values() for field in own.fields)
    if len(results) < FEW_EVENTS or any(field.detail or field.has_items for field in fields):
        return b"\n".join([*map(orjson.dumps, results.to_dicts()), b""])
    table = coded_table(results, with_risks=False)
    columns = {name: arrays.single(table[name]) for name in table.column_names}
    entries = [_json_channel(name, own, columns) for name, own in results.channels.items()]
    lines = _joined(
        *('{"entity":', _quoted(columns["entity"]), ',"n":', _numerals(columns["n"])),
        *(',"time":', _or(_numerals(columns["time"]), "null")),
        *(',"alerts":', _or(_alerts(results, _json), "[]")),
        *(',"concern":', _numerals(columns["concern"]), ',"channels":{'),
        *_comma_separated(entries, len(results)),
        "}",
        *_json_risks(results),
        _or(_each(columns["flags"], lambda flags: ',"flags":' + _json(flags.split())), ""),
        "}\n",
    )
    return arrays.uncut(lines)[0]


def csv_header(results: Results, delimiter: str) -> bytes:
    """The names of the columns of `results_table`."""
    names = coded_table(results.part(0, 1)).column_names
    return delimiter.join(map(_cell, names)).encode() + b"\n"


def csv_lines(results: Results, delimiter: str) -> bytes:
    """The rows of `results_table`, with its lists in JSON."""
    table, alerts = coded_table(results), _alerts(results, lambda own: _cell(_json(own)))
    cells = [
        alerts if name == "alerts" else _csv_cells(arrays.single(table[name]))
        for name in table.column_names
    ]
    lines = pc.binary_join_element_wise(*cells, arrays.scalar(delimiter), null_handling="replace")
    return arrays.uncut(_joined(lines, "\n"))[0]


def _json_risks(results: Results) -> Pieces:
    """`risk`, `risks` and `problems`, in the order that `Results.to_dicts` gives them."""
    by_name = {name: _json_risk(risk) for name, risk in results.every_risk().items()}
    pieces: Pieces = [',"risk":', *next(iter(by_name.values()))] if by_name else []
    for place, name in enumerate(results.risks):
        pieces += [("," if place else ',"risks":{') + f"{_json(name)}:", *by_name[name]]
    pieces += ["}"] * bool(results.risks)
    problems: dict[int, list[Any]] = {}
    for row, problem in results.risk_problems():
        problems.setdefault(row, []).append(problem)
    if problems:
        texts = (
            f',"problems":{_json(problems[row])}' if row in problems else ""
            for row in range(len(results))
        )
        pieces.append(arrays.strings(list(texts)))
    return pieces


def _json_risk(risk: RiskResults) -> Pieces:
    """What `RiskResults.to_dicts` gives."""
    columns, has_risk, words = risk.columns, ~np.isnan(risk.p), risk_columns.worded(risk)
    names = arrays.strings([_json(phrase.name) for phrase in risk.phrases])
    reasons: list[Pieces] = []
    for k, own in enumerate(words):
        numbers = columns["reasons"][:, k]
        name = names.take(arrays.to_arrow(numbers - 1, has_risk & (numbers > 0)))
        effect = _numerals(arrays.to_arrow(np.ascontiguousarray(columns["effects"][:, k])))
        reasons.append(['{"name":', name, ',"effect":', effect, ',"words":', _quoted(own), "}"])
    optional = {
        "note": arrays.blank_out(_quoted(words[0]), has_risk),
        "model": _quoted(risk_columns.models(risk)),
    }
    if "action" in columns:
        optional["action"] = _quoted(risk_columns.actions(risk))
    if "shadow" in columns:
        optional["shadow"] = _numerals(
            arrays.to_arrow(columns["shadow"], ~np.isnan(columns["shadow"]))
        )
    return [
        *('{"p":', _or(_numerals(arrays.to_arrow(risk.p, has_risk)), "null")),
        *(',"because":[', *_comma_separated(reasons, len(has_risk)), "]"),
        *(_or(_joined(f',"{key}":', text), "") for key, text in optional.items()),
        "}",
    ]


def _json_channel(name: str, channel: ChannelResults, columns: dict[str, pa.Array]) -> Pieces:
    """`"name":{...}`, with a null among its pieces where the event lacks the channel."""
    leaves: list[Pieces] = []
    for field in channel.fields:
        column = columns[f"{name}.{field.heading}"]
        if field.shape is Shape.BY_LABEL:
            leaves.append(["{", _listed(column, _label_keys(channel, column)), "}"])
        elif field.shape is Shape.LIST:
            leaves.append(["[", _listed(column), "]"])
        else:
            leaves.append([_quoted(column) if column.type == CODED else _numerals(column)])
    return [_json(name) + ":", *_object(nested(channel.fields, leaves))]


def _object(tree: dict[str, Any]) -> Pieces:
    pieces: Pieces = []
    for key, node in tree.items():
        pieces.append(("," if pieces else "{") + _json(key) + ":")
        pieces += _object(node) if isinstance(node, dict) else node
    return [*pieces, "}"]


def _label_keys(channel: ChannelResults, forecast: pa.Array) -> pa.Array:
    """`"label":` for each probability in the lists of `forecast`."""
    used, which = np.unique(channel.label_set.clip(0), return_inverse=True)
    sets = [channel.label_sets[i] if len(forecast.values) else () for i in used.tolist()]
    keys = arrays.strings([_json(label) + ":" for labels in sets for label in labels])
    starts = np.cumsum([0, *map(len, sets)])[which]
    offsets = arrays.to_numpy(forecast.offsets, np.int32)
    places = np.repeat(starts - offsets[:-1], np.diff(offsets)) + np.arange(offsets[-1])
    return keys.take(arrays.to_arrow(places))


def _comma_separated(entries: list[Pieces], size: int) -> Pieces:
    """Pieces that join the entries which are not null."""
    pieces: Pieces = []
    any_before = np.zeros(size, np.bool_)
    for own in entries:
        is_full = all(isinstance(piece, str) or not piece.null_count for piece in own)
        if is_full and (not pieces or any_before.all()):  # which saves copying it twice
            pieces += ["," * bool(pieces), *own]
            any_before[:] = True
            continue
        entry = _joined(*own)
        present = arrays.is_valid(entry)
        comma = any_before & present
        pieces += [arrays.cut(b"," * len(comma), np.cumsum(comma)), _or(entry, "")]
        any_before |= present
    return pieces


def _csv_cells(column: pa.Array) -> pa.Array:
    if column.type == CODED:
        return _each(column, _cell)
    if column.type == pa.string():
        return _each(pc.dictionary_encode(column), _cell)
    if not pa.types.is_list(column.type):
        return _numerals(column)
    if column.type.value_type == pa.string():
        return arrays.strings([items and _cell(_json(items)) for items in column.to_pylist()])
    return arrays.blank_out(_joined('"[', _listed(column), ']"'), ~arrays.is_valid(column))


def _each(coded: pa.Array, write: Callable[[str], str]) -> pa.Array:
    """Write each distinct text once."""
    used = pc.dictionary_encode(coded.indices)
    texts = coded.dictionary.take(used.dictionary).to_pylist()
    return arrays.strings(list(map(write, texts))).take(used.indices)


def _quoted(coded: pa.Array) -> pa.Array:
    """Text as JSON, without a Python step for each value unless some need escapes."""
    if _ESCAPED.search(arrays.uncut(coded.dictionary)[0]):
        return _each(coded, _json)
    return _joined('"', coded.dictionary, '"').take(coded.indices)


def _alerts(results: Results, write: Callable[[object], str]) -> pa.Array:
    by_row: dict[int, list[dict[str, Any]]] = {}
    for alert in results.alerts:
        by_row.setdefault(alert.row, []).append(alert.to_dict())
    raised = np.zeros(len(results), np.bool_)
    raised[list(by_row)] = True
    texts = arrays.strings(list(map(write, by_row.values())))
    return texts.take(arrays.to_arrow(np.cumsum(raised) - 1, raised))


def _listed(lists: pa.Array, keys: pa.Array | None = None) -> pa.Array:
    """The numbers of each list with commas between them, each after its key if there are any."""
    items = _numerals(lists.values)
    items = items if keys is None else _joined(keys, items)
    return pc.binary_join(pa.ListArray.from_arrays(lists.offsets, items), arrays.scalar(","))


def _numerals(numbers: pa.Array) -> pa.Array:
    """The shortest text that reads back as each number; orjson finds it faster than Arrow."""
    if numbers.type != pa.float64() or not len(numbers):
        return numbers.cast(pa.string())
    listed = orjson.dumps(arrays.to_numpy(numbers, np.float64), option=orjson.OPT_SERIALIZE_NUMPY)
    stops = np.append(np.flatnonzero(np.frombuffer(listed, np.uint8) == ord(",")), len(listed) - 1)
    text = arrays.cut(listed[1:-1].replace(b",", b""), stops - np.arange(1, len(stops) + 1))
    return arrays.blank_out(text, ~arrays.is_valid(numbers))


def _joined(*pieces: str | pa.Array) -> pa.Array:
    """The pieces one after another in each row, or null if any of them is."""
    columns: list[Any] = []
    for is_text, run in groupby(pieces, lambda piece: isinstance(piece, str)):
        alike = list(run)
        columns += [arrays.scalar("".join(alike))] if is_text else alike
    return pc.binary_join_element_wise(*columns, arrays.scalar(""))


def _or(text: pa.Array, otherwise: str) -> pa.Array:
    return pc.coalesce(text, arrays.scalar(otherwise)) if text.null_count else text


def _json(value: object) -> str:
    return orjson.dumps(value).decode()


def _cell(text: str) -> str:
    if text.isalnum():
        return text
    text = defuse(text)
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in '",;\t\r\n') else text
