"""Guessing what a log's columns are for, from its first rows."""

import dataclasses
import re
import shlex
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamcat.errors import InputError
from streamcat.logs import arrays
from streamcat.logs.columns.dates import AmbiguousDatesError
from streamcat.logs.columns.labels import as_text
from streamcat.logs.columns.numbers import Numbers
from streamcat.logs.columns.times import Times
from streamcat.logs.format import LogFormat
from streamcat.logs.formats.detect import kind_of, read_chunks
from streamcat.logs.formats.xes import TRACE
from streamcat.logs.output import StrPath
from streamcat.logs.reader import Notice, Request, find_columns, shown
from streamcat.logs.source import Source, display_name, naming
from streamcat.values.limits import MAX_CHANNELS

_SAMPLE_ROWS = 50_000
_SAMPLE_CELLS = 2_000_000

# Words in a column's name that hint at its use.
_ENTITY = (
    "entity subject patient customer client user case household account device machine sensor"
    " host session record bed id"
)
_TIME = "time timestamp datetime date ts t epoch"
_CALENDAR = "year month week day hour minute"
_COUNT = "count counts n num number quantity qty total cases"
_CODE = "id code state status type class category label"
_LONG_NAME = "channel signal metric variable parameter param measure measurement item name key tag"
_LONG_VALUE = "value val reading result"


class Guess(NamedTuple):
    """What one column could be."""

    name: str
    kind: str | None  # categorical, count or bins; None to leave it out
    why: str
    edges: tuple[float, ...] = ()


@dataclass(frozen=True)
class Suggestion:
    """A way to read a log."""

    how: LogFormat
    guesses: list[Guess]
    rows: int  # that were looked at
    doubt: str | None  # what the user must still settle about the dates

    def named(self, kind: str | None) -> list[Guess]:
        """The columns of one kind."""
        return [guess for guess in self.guesses if guess.kind == kind]

    def flags(self) -> str:
        """The suggestion as it would be typed in a shell."""
        given = {
            "--entity": self.how.entity,
            "--time": self.how.time,
            "--long": ",".join(self.how.long or ()),
            "--categorical": ",".join(self._typeable("categorical")),
            "--count": ",".join(self._typeable("count")),
        }
        pairs = [(flag, value) for flag, value in given.items() if value and value.isprintable()]
        pairs += [
            ("--bins", f"{guess.name}={','.join(f'{edge:.15g}' for edge in guess.edges)}")
            for guess in self.named("bins")
            if guess.name in self._typeable("bins")
        ]
        return " ".join(f + ("=" if v[0] == "-" else " ") + shlex.quote(v) for f, v in pairs)

    def _typeable(self, kind: str) -> list[str]:
        return [g.name for g in self.named(kind) if g.name.isprintable() and "," not in g.name]


def suggest(path: StrPath, how: LogFormat, notice: Notice = lambda _: None) -> Suggestion:
    """Look at the start of a log. Whatever `how` already says is kept."""
    with ExitStack() as stack, naming(display_name(path)):
        columns, delimiter = _sample(Source(path, stack), how, notice)
        rows = len(next(iter(columns.values())))

        def take(*names: str) -> list[pa.Array]:
            header = list(columns)
            return [columns.pop(header[i]) for i in find_columns(names, header).values()]

        time = how.time or next((n for n, c in columns.items() if _is_time(n, c, how)), None)
        times = take(*LogFormat(time=time).time_columns) if time else []
        long = how.long or _long_columns(columns)
        pair = take(*long) if long else []
        entity = how.entity or _entity(columns, needed_as_channel=not long)
        who = arrays.distinct(take(entity)[0])[1] if entity else np.zeros(rows, np.int32)
    series = {name: (column, who) for name, column in columns.items()}
    if pair:
        names, codes = arrays.distinct(pair[0])
        series = {
            name: (pair[1].filter(arrays.to_arrow(codes == i)), who[codes == i])
            for i, name in enumerate(names[: 4 * MAX_CHANNELS].to_pylist())
        }
    guesses = [_guess(name, *own, how, delimiter) for name, own in series.items()]
    for i in [i for i, guess in enumerate(guesses) if guess.kind][MAX_CHANNELS:]:
        guesses[i] = Guess(guesses[i].name, None, f"over the limit of {MAX_CHANNELS} channels")
    how = dataclasses.replace(how, entity=entity, time=time, long=long)
    return Suggestion(how, guesses, rows, _read_times(times[0], how)[1] if times else None)


def _sample(
    source: Source, how: LogFormat, notice: Notice
) -> tuple[dict[str, pa.Array], str | None]:
    parts: list[tuple[dict[str, pa.Array], int]] = []
    rows = cells = 0
    kind, delimiter = kind_of(source, how), None
    for chunk in read_chunks(kind, Request(source, how, notice)):
        flat = {n: as_text(c) for n, c in chunk.columns.items() if not pa.types.is_nested(c.type)}
        parts.append((flat, len(chunk.rows)))
        rows, cells = rows + len(chunk.rows), cells + len(chunk.rows) * len(flat)
        delimiter = chunk.delimiter
        if rows >= (100 if source.is_pipe and kind != "parquet" else _SAMPLE_ROWS):
            break
        if cells >= _SAMPLE_CELLS:
            break
    # An event in our own shape has its channels under their plain names too.
    names = dict.fromkeys(n for flat, _ in parts for n in flat if not n.startswith("channels."))
    if not rows or not names:
        raise InputError("it has no rows to look at")
    return {
        name: pa.concat_arrays([flat.get(name, pa.nulls(n, pa.string())) for flat, n in parts])
        for name in names
    }, delimiter


def _says(name: str, words: str) -> bool:
    parts = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return not set(parts).isdisjoint(words.split())


def _read_times(column: pa.Array, how: LogFormat) -> tuple[arrays.Floats, str | None]:
    try:
        return Times(how, lambda _: None).read(column), None
    except AmbiguousDatesError as error:
        return Times(LogFormat(time_format="dmy"), lambda _: None).read(column), str(error)
    except InputError:
        return np.full(len(column), np.nan), None


def _is_time(name: str, column: pa.Array, how: LogFormat) -> bool:
    if column.null_count > len(column) / 10 or name.startswith("case:"):
        return False
    seconds = _read_times(column, how)[0]
    if np.isnan(seconds).mean() > 0.1:
        return False
    if arrays.matches(column[:1000], r"^[\d.,eE+-]*\d-\d|[/: a-zA-Z].*\d|\..*\.").mean() > 0.5:
        return True
    # A plain number is a time only by its name; `response_time` is a measurement.
    return name.lower() in _TIME.split() or (
        _says(name, _TIME) and float(np.nanmedian(seconds)) > 1e8
    )


def _long_columns(columns: dict[str, pa.Array]) -> tuple[str, str] | None:
    value = next((name for name in columns if name.lower() in _LONG_VALUE.split()), None)
    for word in _LONG_NAME.split() if value else ():
        for name, column in columns.items():
            few = 1 < len(arrays.distinct(column)[0]) <= min(len(column) / 2, 4 * MAX_CHANNELS)
            if few and _says(name, word):
                return name, str(value)
    return None


def _entity(columns: dict[str, pa.Array], needed_as_channel: bool) -> str | None:
    if TRACE in columns:
        return TRACE
    if len(columns) <= needed_as_channel:
        return None
    codes = {n: arrays.distinct(c)[1] for n, c in columns.items() if c.null_count < len(c) / 2}
    repeating = [name for name, own in codes.items() if own.max() + 1 <= 0.8 * len(own)]
    for word in _ENTITY.split():
        for name in repeating:
            if _says(name, word):
                return name
    for name in repeating[:1]:  # otherwise the first column, if its values are names or in blocks
        own = codes[name]
        in_blocks = np.count_nonzero(np.diff(own)) == own.max()
        named = arrays.matches(columns[name], r"\pL").mean() > 0.5
        if name == next(iter(columns)) and (in_blocks or named) and not _says(name, _CALENDAR):
            return name
    return None


def _guess(
    name: str, column: pa.Array, who: np.ndarray, how: LogFormat, delimiter: str | None
) -> Guess:
    values = arrays.distinct(column)[0]
    filled = len(column) - column.null_count
    if len(values) < 2:
        return Guess(name, None, "always the same" if filled else "always blank")
    if len(np.unique(who[arrays.is_valid(column)])) == filled:
        return Guess(name, None, "no entity has more than one value")
    examples = ", ".join(map(shown, values[:3].to_pylist()))
    labels = Guess(name, "categorical", f"{len(values):,} labels, such as {examples}")
    try:
        numbers = Numbers(how.decimal).read(column, delimiter)
    except InputError:
        numbers = Numbers("point").read(column)
    known = np.isfinite(numbers)
    numeric = known.any() and np.isinf(numbers).sum() <= 0.05 * filled
    if numeric and not arrays.matches(values, r"^0\d").any():
        return _guess_numbers(labels, numbers[known], who[known])
    if len(values) > max(0.9 * filled, 20):
        return Guess(name, None, "nearly every value is different")
    if np.isfinite(_read_times(column.drop_null()[:1000], how)[0]).all() and not numeric:
        return Guess(name, None, "a date or time")
    return labels


def _guess_numbers(labels: Guess, numbers: arrays.Floats, who: np.ndarray) -> Guess:
    name, kinds = labels.name, len(np.unique(numbers))
    span = f"from {numbers.min():g} to {numbers.max():g}"
    order = np.argsort(who, kind="stable")
    steps = np.diff(numbers[order])[np.diff(who[order]) == 0]
    whole = (numbers == np.floor(numbers)).mean() > 0.98 and (numbers >= 0).mean() > 0.95
    if name.lower() in _CALENDAR.split():
        return Guess(name, None, "part of a date")
    if whole and len(steps) > 5 and (steps > 0).mean() > 0.98:
        return Guess(name, None, "it only rises, like a row number")
    if whole and _says(name, _COUNT):
        return Guess(name, "count", f"whole numbers {span}")
    if whole and ((kinds <= 6 and numbers.max() < 10) or _says(name, _CODE)):
        return labels
    low, middle = np.quantile(numbers, [0.05, 0.5])
    if whole and low <= middle / 3:  # a measurement, such as a pulse, stays far from zero
        return Guess(name, "count", f"whole numbers {span}")
    thirds = np.quantile(numbers, [1 / 3, 2 / 3], method="nearest")
    edges = sorted({float(f"{edge:.3g}") for edge in thirds})
    if len(edges) < len(set(thirds)):
        edges = sorted(set(thirds.tolist()))
    return Guess(name, "bins", f"numbers {span}, cut into thirds", tuple(edges))
