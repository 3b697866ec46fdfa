"""Writing a row for each entity, as JSON Lines, CSV or Parquet."""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import orjson
import pyarrow as pa

from streamcat.channels.fields import Shape
from streamcat.channels.registry import KINDS
from streamcat.config.risk import are_named
from streamcat.engine.settings import Settings
from streamcat.errors import InputError
from streamcat.formats.spreadsheet import defuse
from streamcat.logs.output import atomic_output

Row = dict[str, Any]
Pages = Iterable[list[Row]]


class _Column(NamedTuple):
    name: str
    type: pa.DataType
    path: tuple[str, ...]  # the keys that lead to its value in a row
    convert: Callable[[Any], Any] = lambda value: value

    def of(self, row: Any) -> Any:
        for key in self.path:
            if (row := row.get(key)) is None:
                return None
        return self.convert(row)


def write_listing(path: str, settings: Settings, pages: Pages) -> None:
    """Write in the format that the suffix names. The file appears whole or not at all."""
    columns = list(_columns(settings))
    writers: dict[str, Callable[[IO[bytes], Pages], None]] = {
        **dict.fromkeys((".jsonl", ".ndjson", ".json", ""), _write_lines),
        ".csv": partial(_write_delimited, ",", columns),
        ".tsv": partial(_write_delimited, "\t", columns),
        ".parquet": partial(_write_parquet, columns),
    }
    write = writers.get(Path(path).suffix.lower())
    if write is None:
        raise InputError(f"cannot tell the format of {path}: end it in .jsonl, .csv or .parquet")
    with ExitStack() as stack:
        file: IO[bytes] = sys.stdout.buffer
        if path != "-":
            file = stack.enter_context(stack.enter_context(atomic_output(path)).open("wb"))
        write(file, pages)


def _columns(settings: Settings) -> Iterator[_Column]:
    """Named as in a table of results."""
    yield _Column("entity", pa.string(), ("entity",))
    yield _Column("n", pa.int64(), ("n",))
    yield from (_Column(name, pa.float64(), (name,)) for name in ("time", "concern"))
    if settings.risk:
        yield _Column("risk.p", pa.float64(), ("risk", "p"))
    for channel in settings.channels:
        for field in KINDS[channel.kind].fields:
            name = f"{channel.name}.{field.heading}"
            path = ("channels", channel.name, *field.key.split("."))
            if field.key == "next" and field.shape not in (Shape.NUMBER, Shape.WHOLE):
                yield _Column(f"{name}_labels", pa.string(), path, lambda own: _json(list(own)))
                yield _Column(name, pa.list_(pa.float64()), path, lambda own: list(own.values()))
            elif field.key.startswith("next"):
                yield _Column(name, pa.from_numpy_dtype(field.dtype), path)
    for risk in settings.risks if are_named(settings.risks) else ():
        yield _Column(f"risks.{risk.title}.p", pa.float64(), ("risks", risk.title, "p"))


def _write_lines(file: IO[bytes], pages: Pages) -> None:
    for rows in pages:
        file.writelines(orjson.dumps(row) + b"\n" for row in rows)


def _write_delimited(delimiter: str, columns: list[_Column], file: IO[bytes], pages: Pages) -> None:
    def write(rows: Iterable[Iterable[Any]]) -> None:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows(map(_cell, row) for row in rows)
        file.write(text.getvalue().encode())

    write([[column.name for column in columns]])
    for rows in pages:
        write([column.of(row) for column in columns] for row in rows)


def _write_parquet(columns: list[_Column], file: IO[bytes], pages: Pages) -> None:
    from pyarrow.parquet import ParquetWriter

    schema = pa.schema([(column.name, column.type) for column in columns])
    with ParquetWriter(file, schema) as writer:
        for rows in filter(None, pages):
            writer.write_table(pa.table([list(map(c.of, rows)) for c in columns], schema=schema))


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return _json(value)
    return defuse(value) if isinstance(value, str) else value


def _json(value: Any) -> str:
    return orjson.dumps(value).decode()
