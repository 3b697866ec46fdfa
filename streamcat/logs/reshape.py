"""From the rows that a file has to the rows that its settings describe.

This comes before any value is checked. It chooses rows, renames columns, adds constants, and takes
apart the cells that hold several values, so that a `Converter` finds one column for each name.
"""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.config.sources import ENTITY_IN_PATH, SourceSettings
from streamcat.formats import arrays
from streamcat.formats.cells import Spell, basket_cell, split_items, split_pair
from streamcat.formats.columns.labels import as_text
from streamcat.formats.columns.numbers import Numbers
from streamcat.formats.messages.mapping import worded
from streamcat.formats.names import Notice, fold, shown
from streamcat.formats.returns import QUANTITY_COLUMNS, RETURNS_PASSED, without_returns
from streamcat.logs.convert import Converter
from streamcat.logs.reader import Chunk, IfPresent, naming_column
from streamcat.values.items import as_list


class Reshaper:
    """Reshapes the chunks of one table for its converter.

    `names`, `numeric` and `spell` are the converter's, under the names that the file uses.
    """

    def __init__(self, settings: SourceSettings, converter: Converter) -> None:
        self._settings, self._how, self._converter = settings, settings.how, converter
        how, self._counts, self._chosen = settings.how, Counter[str](), 0
        self._codes = {
            name: _matcher(codes) for name, codes in settings.columns.items() if how.long
        }
        channels = {fold(channel.name): channel.name for channel in converter.channels}
        self._pairs = {
            name: [channels.get(fold(part), part) for part in parts]
            for name, parts in how.pairs.items()
            if not channels.keys().isdisjoint(map(fold, parts))
        }
        made = {ENTITY_IN_PATH, *settings.constants}
        wanted = list(converter.names)
        if not how.long:
            # Where the channels are optional, the table may lack the pair and have its parts.
            for name, parts in self._pairs.items():
                needed = [one for one in wanted if one in parts and not isinstance(one, IfPresent)]
                wanted.append(name if needed else IfPresent(name))
                made.update(needed)
        renamed = {} if how.long else {name: own[0] for name, own in settings.columns.items()}
        self._column_of = {name: renamed.get(name, name) for name in wanted if name not in made}
        self._quantities = (
            [how.quantity] if how.quantity else list(map(IfPresent, QUANTITY_COLUMNS))
        )
        self._quantities *= bool(converter.baskets or how.quantity)
        others = [*(how.long or ())[2:], *settings.where, *self._quantities]
        every = [*self._column_of.values(), *others]
        self.names = list(dict.fromkeys(sorted(every, key=lambda n: isinstance(n, IfPresent))))
        self.numeric = {self._column_of.get(name, name) for name in converter.numeric}

    def spell(self, column: str) -> Spell:
        """How a typed value in this column of the file becomes text."""
        if column in self._quantities:
            return basket_cell  # it may be a list, with a number for each item
        names = (name for name, own in self._column_of.items() if own == column)
        return self._converter.spell(next(names, column))

    def reshape(self, chunk: Chunk, entity: str | None = None, count: bool = True) -> Chunk:
        """The chunk as the converter wants it. `entity` is the one that its file's name gives."""
        how, counts = self._how, self._counts if count else Counter[str]()
        for name, values in self._settings.where.items():
            chunk = chunk.where(_each(name, chunk.columns[name], _matcher(values)))
        self._chosen += len(chunk.rows)
        given = chunk.columns
        columns = given | {
            name: given[own] for name, own in self._column_of.items() if own in given
        }
        constants = {**self._settings.constants, **({ENTITY_IN_PATH: entity} if entity else {})}
        columns |= {n: pa.repeat(arrays.scalar(v), len(chunk.rows)) for n, v in constants.items()}
        chunk = dataclasses.replace(chunk, columns=columns)
        if how.entity and how.no_entity:
            is_nobody = _each(how.entity, columns[how.entity], how.no_entity.__contains__)
            counts["passed over {} rows of entities under no_entity"] += int(is_nobody.sum())
            chunk = chunk.where(~is_nobody)
        chunk = self._reshape_long(chunk) if how.long else self._reshape_wide(chunk)
        for name in (name for name in self._quantities if name in chunk.columns):
            chunk = self._without_returns(chunk, name, counts)
        return chunk

    def conclude(self, notice: Notice) -> None:
        """Say what was passed over."""
        for sentence, count in (+self._counts).items():
            notice(worded(sentence, count))
        if self._settings.where and not self._chosen:
            notice("no row has the values that are listed under where")

    def _reshape_wide(self, chunk: Chunk) -> Chunk:
        columns = dict(chunk.columns)
        for name, parts in self._pairs.items():
            if name in columns:
                columns |= zip(parts, _parts(name, columns[name], len(parts)), strict=True)
        for name in columns.keys() & self._converter.baskets:
            columns[name] = self._split(name, columns[name])
        return dataclasses.replace(chunk, columns=columns)

    def _reshape_long(self, chunk: Chunk) -> Chunk:
        key, value, *fallbacks = self._how.long or ()
        columns = dict(chunk.columns)
        if fallbacks:
            with naming_column(value):
                columns[value] = pc.coalesce(*(as_text(columns[n]) for n in (value, *fallbacks)))
        if self._codes:
            columns[key] = _mapped(key, columns[key], self._channel_of)
        if self._how.item_separator:
            is_basket = _each(key, columns[key], _matcher(self._converter.baskets))
            texts = self._split(value, columns[value]), as_text(columns[value])
            columns[value] = pc.if_else(arrays.to_arrow(is_basket), *texts)
        chunk = dataclasses.replace(chunk, columns=columns)
        for name, parts in self._pairs.items():
            chunk = _with_parts(chunk, key, value, name, parts)
        return chunk

    def _channel_of(self, code: str) -> str:
        return next((name for name, matches in self._codes.items() if matches(code)), code)

    def _split(self, name: str, column: pa.Array) -> pa.Array:
        """Joined items as the text of a list."""
        separator = self._how.item_separator
        if not separator or pa.types.is_nested(column.type):
            return column

        def listed(text: str) -> str:
            items = split_items(text, separator)
            return text if isinstance(items, str) else json.dumps(items)

        return _mapped(name, column, listed)

    def _without_returns(self, chunk: Chunk, name: str, counts: Counter[str]) -> Chunk:
        """Leave out the returns. If the column was only found by its name, just count them."""
        column = chunk.columns[name]
        if pa.types.is_nested(column.type) or arrays.matches(as_text(column), r"^\[").any():
            bought, is_return, count = self._bought_items(chunk, column)
        else:
            bought, is_return = {}, Numbers("point").read(column) < 0
            count = int(is_return.sum())
        if not self._how.quantity:
            advice = f"if they are returns, --quantity {name} leaves them out"
            counts[f"{{}} items count as bought, with a negative {shown(name)}; {advice}"] += count
            return chunk
        counts[RETURNS_PASSED] += count
        return dataclasses.replace(chunk, columns=chunk.columns | bought).where(~is_return)

    def _bought_items(
        self, chunk: Chunk, column: pa.Array
    ) -> tuple[dict[str, pa.Array], arrays.Mask, int]:
        """For listed items: the baskets, the rows with nothing bought, and the returns' count."""
        names = chunk.columns.keys() & self._converter.baskets
        cells = {name: chunk.columns[name].to_pylist() for name in names}
        is_return, count = np.zeros(len(column), np.bool_), 0
        for row, quantity in enumerate(column.to_pylist()):
            if signs := str(quantity).count("-"):
                bought = without_returns({name: cells[name][row] for name in names}, quantity)
                is_return[row], count = bought is None, count + signs
                for name, items in (bought or {}).items():
                    cells[name][row] = items
        if not count:
            return {}, is_return, 0
        return {n: arrays.strings(list(map(_list_text, cells[n]))) for n in names}, is_return, count


def _list_text(items: object) -> str | None:
    listed = as_list(items)
    return json.dumps(list(listed), default=str) if listed is not None else basket_cell(items)


def _matcher(patterns: Iterable[str]) -> Callable[[str], bool]:
    """A test for these values, in any case. A `*` at the end of one stands for any ending."""
    folded = set(map(fold, patterns))
    starts = tuple(pattern[:-1] for pattern in folded if pattern.endswith("*"))
    return lambda text: (
        re.sub(r"(?<=\d)\.0$", "", plain := fold(text)) in folded
        or plain in folded
        or (bool(plain) and plain.startswith(starts))
    )


def _each(name: str, column: pa.Array, test: Callable[[str], bool]) -> arrays.Mask:
    """Where a column's text passes a test. A missing value is tested as empty text."""
    with naming_column(name):
        values, codes = arrays.distinct(as_text(column))
    return np.array([*map(test, values.to_pylist()), test("")], np.bool_)[codes]


def _mapped(name: str, column: pa.Array, change: Callable[[str], str | None]) -> pa.Array:
    """A column's text, with each distinct value changed."""
    with naming_column(name):
        values, codes = arrays.distinct(as_text(column))
    changed = arrays.strings(list(map(change, values.to_pylist())))
    return changed.take(arrays.to_arrow(codes, codes >= 0))


def _parts(name: str, column: pa.Array, count: int) -> list[pa.Array]:
    """A column for each number of values such as `120/80`."""
    return [
        _mapped(name, column, lambda text, i=i: split_pair(text, count)[i])  # type: ignore[misc]
        for i in range(count)
    ]


def _with_parts(chunk: Chunk, key: str, value: str, name: str, parts: Sequence[str]) -> Chunk:
    """A long log's chunk, with a row for each part after each row of the pair `name`."""
    rows = np.flatnonzero(_each(key, chunk.columns[key], _matcher([name])))
    if not len(rows):
        return chunk
    origin = np.concatenate([np.arange(len(chunk.rows)), *[rows] * len(parts)])
    order = np.argsort(origin, kind="stable")
    pairs = chunk.columns[value].take(arrays.to_arrow(rows))
    added = {
        key: [pa.repeat(arrays.scalar(part), len(rows)) for part in parts],
        value: _parts(value, pairs, len(parts)),
    }
    columns = {n: c.take(arrays.to_arrow(origin[order])) for n, c in chunk.columns.items()}
    for column, more in added.items():
        whole = pa.concat_arrays([as_text(chunk.columns[column]), *more])
        columns[column] = whole.take(arrays.to_arrow(order))
    return dataclasses.replace(chunk, columns=columns, rows=chunk.rows[origin[order]])
