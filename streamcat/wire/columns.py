"""Columnar batches on the wire, in both directions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.channel import Channel
from streamcat.results.columnar import encode_items, encode_text
from streamcat.values.batch import Batch, Column, Items, Marks, Problem, Text
from streamcat.values.events import unknown_channel
from streamcat.values.joined import as_labels
from streamcat.values.limits import MAX_ITEMS
from streamcat.values.marks import ALL_MARKS, UNUSABLE, read_marked
from streamcat.values.rules import NUMBER, OFFERS, Rule, Unusable, as_text, as_time
from streamcat.wire.refusal import Refusal

MAX_PROBLEMS = 1000  # that a reply lists


def write_columns(batch: Batch) -> dict[str, Any]:
    """The `batch` field of a request."""

    def column(values: Column) -> Any:
        if isinstance(values, Items):
            return encode_items(values)
        return encode_text(values) if isinstance(values, Text) else values.astype("<f8").tobytes()

    channels = {name: column(values) for name, values in batch.channels.items()}
    plain = {"entity": column(batch.entity), "time": column(batch.time), "channels": channels}
    if marks := {name: m.tobytes() for name, m in sorted(batch.marks.items()) if m.any()}:
        plain["marks"] = marks
    return plain


def read_columns(
    plain: Any, channels: Sequence[Channel], max_events: int
) -> tuple[Batch, list[Problem], list[int]]:
    """Like `batch_from_events`, for the `batch` field of a request."""
    if not (isinstance(plain, dict) and isinstance(plain.get("channels"), dict)):
        raise Refusal("bad_message", "batch must be a map with entity and a map of channels")
    problems: list[Problem] = []
    entity = _text(plain.get("entity"), "entity", None, problems)
    size, given = len(entity), plain["channels"]
    if size > max_events:
        raise Refusal("too_large", f"a batch may have {max_events:,} events at most")
    dropped = np.flatnonzero(entity.codes < 0).tolist()
    blank = sorted(set(dropped) - {problem.row for problem in problems})[:MAX_PROBLEMS]
    problems += [Problem(row, "entity", "the event has no entity") for row in blank]

    time = _numbers(plain.get("time"), "time", size, NUMBER, as_time, problems)
    columns: dict[str, Column] = {}
    marks = _given_marks(plain.get("marks"), channels, size)
    for channel in channels:
        columns[channel.name] = _channel(given.get(channel.name), channel, size, marks, problems)
    others = [name for name in given if name not in columns]
    for name in (channel.name for channel in channels if channel.rule == OFFERS):
        if keys := [key for key in others if isinstance(key, str) and key.startswith(f"{name}.")]:
            columns[name] = _offers({key: given[key] for key in keys}, name, size, problems)
            others = sorted(set(others).difference(keys), key=str)
    problems += [unknown_channel(0, name, columns) for name in others[:8]]
    batch, listed = Batch(entity, time, columns, marks), sorted(p for p in problems if p.reason)
    return batch[entity.codes >= 0] if dropped else batch, listed, dropped


def _given_marks(plain: Any, channels: Sequence[Channel], size: int) -> Marks:
    if plain is None:
        return {}
    if not isinstance(plain, dict):
        raise Refusal("bad_message", "marks must map channels to binary data, a byte an event")
    marks: Marks = {}
    for name in (channel.name for channel in channels if channel.name in plain):
        marks[name] = _buffer(plain[name], "u1", f"marks.{name}")
        marks[name] &= ALL_MARKS
        _check_length(f"marks.{name}", len(marks[name]), size)
    return marks


def _channel(plain: Any, channel: Channel, size: int, marks: Marks, problems: list[Problem]) -> Any:
    """One channel's column. Its bounds and its rejected values are added to `marks`."""
    name, rule, faults = channel.name, channel.rule, list[Problem]()
    column: Any
    if rule.many:
        column = _items(plain, name, size, rule, faults)
    elif rule.text:
        column = _text(plain, name, size, faults)
    else:
        column = _numbers(plain, name, size, rule, rule.read, faults)
    if faults and name not in marks:
        marks[name] = np.zeros(size, np.uint8)
    may_be_bounds = isinstance(column, np.ndarray) and isinstance(plain, list)
    for row, _, reason in faults:
        mark, fault = UNUSABLE, reason or None
        if may_be_bounds:
            column[row], mark, fault = read_marked(channel, plain[row])
        marks[name][row] |= mark
        if fault:
            problems.append(Problem(row, name, fault))
    return column


def _text(plain: Any, name: str, size: int | None, problems: list[Problem]) -> Text:
    if plain is None and size is not None:
        return Text([], np.full(size, -1, np.int32))
    if isinstance(plain, list):
        values, codes = plain, np.arange(len(plain), dtype=np.int32)
    elif isinstance(plain, dict) and isinstance(plain.get("values"), list):
        values, codes = plain["values"], _buffer(plain.get("codes"), "<i4", name)
        if len(codes) and not -1 <= codes.min() <= codes.max() < len(values):
            raise Refusal("bad_message", f"the codes of {name} must be -1 or index its values")
    else:
        raise Refusal("bad_message", f"{name} must be an array, or a map of values and codes")
    _check_length(name, len(codes), size)
    if (labels := as_labels(values)) and len(set(values)) == len(values):
        return Text(labels, codes)

    faults: list[Problem] = []
    clean = Text.of(_convert(values, name, as_text, faults))
    reasons = {fault.row: fault.reason for fault in faults}
    rows = np.flatnonzero(np.isin(codes, list(reasons))).tolist()
    problems += [Problem(row, name, reasons[codes[row]]) for row in rows]
    return Text(clean.values, np.append(clean.codes, np.int32(-1))[codes])


def _items(plain: Any, name: str, size: int, rule: Rule, problems: list[Problem]) -> Column:
    if isinstance(plain, dict):
        faults: list[Problem] = []
        labels = _text(plain, name, None, faults)
        sizes = _buffer(plain.get("sizes"), "<i4", name).astype(np.int64)
        numbers = None if rule.text else _buffer(plain.get("numbers"), "<f8", name)
        _check_length(name, len(sizes), size)
        lengths = {len(labels), int(sizes.sum()), len(labels if numbers is None else numbers)}
        if len(lengths) > 1 or sizes.min(initial=0) < 0:
            raise Refusal("bad_message", f"the sizes of {name} must add up to its items")
        column = Items(labels, sizes, numbers)
        if _is_tidy(column):
            return column
        given = Text(plain["values"], _buffer(plain["codes"], "<i4", name))
        plain = _rows(Items(given, sizes), numbers)
    elif not isinstance(plain, list | None):
        raise Refusal(
            "bad_message", f"{name} must be an array, or a map of values, codes and sizes"
        )
    rows = [None] * size if plain is None else plain
    _check_length(name, len(rows), size)
    return rule.column(_convert(rows, name, rule.read, problems))


def _is_tidy(column: Items) -> bool:
    """The usual case: nothing is missing, repeated or over a limit."""
    codes, owner = column.labels.codes, np.repeat(np.arange(len(column)), column.sizes)
    finite = column.numbers is None or np.isfinite(column.numbers).all()
    if not finite or codes.min(initial=0) < 0 or column.sizes.max(initial=0) > MAX_ITEMS:
        return False
    return bool(np.diff(np.sort(owner * len(column.labels.values) + codes)).all())


def _rows(labels: Items, numbers: Array | None) -> list[Any]:
    """Each row as a single event would give it."""
    rows = labels.tolist()
    if numbers is None:
        return rows
    rest = iter(numbers.tolist())
    return [{str(label or ""): next(rest) for label in row or ()} for row in rows]


def _offers(given: dict[str, Any], name: str, size: int, problems: list[Problem]) -> Items:
    """From a column for each label, such as `price.LABEL`."""
    labels = _convert([key.removeprefix(f"{name}.") for key in given], name, as_text, [])
    if len(set(labels) - {None}) < len(labels) or len(labels) > MAX_ITEMS:
        raise Refusal("bad_message", f"{name} needs distinct labels, {MAX_ITEMS:,} at most")
    grid = [
        _numbers(plain, key, size, NUMBER, NUMBER.read, problems) for key, plain in given.items()
    ]
    return Items.from_grid(labels, np.column_stack(grid))


def _numbers(
    plain: Any,
    name: str,
    size: int,
    rule: Rule,
    convert: Callable[[Any], Any],
    problems: list[Problem],
) -> Array:
    if plain is None:
        return np.full(size, np.nan)
    if isinstance(plain, list):
        _check_length(name, len(plain), size)
        return np.array(_convert(plain, name, convert, problems), np.float64)
    numbers = _buffer(plain, "<f8", name)
    _check_length(name, len(numbers), size)
    given = numbers.copy()
    if rejected := rule.reject(numbers):
        rows, faults = sorted(rejected), list[Problem]()
        _convert(given[rows[:MAX_PROBLEMS]].tolist(), name, convert, faults)
        problems += [fault._replace(row=rows[fault.row]) for fault in faults]
        problems += [Problem(row, name, "") for row in rows[MAX_PROBLEMS:]]  # marked, not listed
    numbers[np.isnan(numbers)] = np.nan  # one bit pattern for all that are missing
    return numbers


def _convert(
    values: list[Any], name: str, convert: Callable[[Any], Any], problems: list[Problem]
) -> list[Any]:
    converted = []
    for row, value in enumerate(values):
        try:
            converted.append(convert(value))
        except Unusable as error:
            converted.append(convert(None))
            problems.append(Problem(row, name, str(error)))
    return converted


def _buffer(plain: Any, dtype: str, name: str) -> Array:
    width = np.dtype(dtype).itemsize
    if not isinstance(plain, bytes) or len(plain) % width:
        raise Refusal("bad_message", f"{name} needs binary data in items of {width} bytes")
    return np.frombuffer(plain, dtype).copy()


def _check_length(name: str, length: int, size: int | None) -> None:
    if size is not None and length != size:
        raise Refusal("bad_message", f"{name} has {length:,} values, and entity has {size:,}")
