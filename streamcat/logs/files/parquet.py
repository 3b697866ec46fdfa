"""A Parquet file, or a folder of them."""

import functools
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.errors import InputError
from streamcat.formats import arrays
from streamcat.formats.arrays import scalar
from streamcat.formats.columns.typed import is_of_pandas, simplified
from streamcat.formats.limits import BATCH_EVENTS, BLOCK_BYTES
from streamcat.formats.names import fold
from streamcat.logs.reader import Chunk, Request, find_columns, naming_column

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def partitions(path: str | os.PathLike[str]) -> list[Path]:
    """The files of a log in the order in which they are read: `part-2` before `part-10`.

    `open_log` reads any one of them alone, with the columns that its `key=value` folders give.

    >>> [file.name for file in partitions("visits.csv")]
    ['visits.csv']
    """
    root = Path(path)
    if not root.is_dir():
        return [root]
    files = [
        file
        for file in root.rglob("*")
        if not any(re.match(r"\.|_[^=]*$", part) for part in file.relative_to(root).parts)
        and file.is_file()
        and _is_parquet(file)
    ]
    if not files:
        raise InputError("the folder holds no Parquet files")
    return sorted(files, key=natural_order)


def read(request: Request) -> Iterator[Chunk]:
    """Rows are counted from 1 through all the files."""
    source = request.source
    parts: list[tuple[Path, Path | IO[bytes]]]
    if source.path.is_dir():
        parts = [(path, path) for path in partitions(source.path)]
    else:
        parts = [(source.path, source.seekable())]
    header: list[str] = []
    total = done = 0
    for path, content in parts:
        with _opened(path, content) as file:
            own = [*_leaves(file.schema_arrow), *_hive_values(path)]
            known = set(map(fold, header))
            header += [name for name in dict.fromkeys(own) if fold(name) not in known]
            total += file.metadata.num_rows
    names = list(find_columns(request.names, header))
    for path, content in parts:
        with _opened(path, content) as file:
            for columns, size in _batches(file, path, names, request):
                source.fraction = (done + size) / max(total, 1)
                yield table_chunk(columns, done + 1, size)
                done += size


def table_chunk(columns: dict[str, pa.Array], first: int, size: int) -> Chunk:
    """Typed columns whose rows are numbered from `first`."""

    def record(row: int) -> str:
        values = {name: cell(column, row - first) for name, column in columns.items()}
        return json.dumps(values, ensure_ascii=False, default=str)

    return Chunk(columns, np.arange(first, first + size), record)


def cell(column: pa.Array, row: int) -> Any:
    """One value, for a message."""
    try:
        return column[row].as_py()
    except (ValueError, OverflowError):  # such as a date beyond Python's
        return "?"


def _batches(
    file: Any, path: Path, names: list[str], request: Request
) -> Iterator[tuple[dict[str, pa.Array], int]]:
    leaves, hive = _leaves(file.schema_arrow), _hive_values(path)
    header = [*leaves, *(key for key in hive if key not in leaves)]
    own = {name: header[i] for name, i in find_columns(names, header, required=False).items()}
    stored = list({leaves[own[name]][0]: None for name in names if own.get(name) in leaves})
    for batch in file.iter_batches(BATCH_EVENTS, columns=stored, use_threads=False):
        columns = {}
        for name in names:
            if own.get(name) in leaves:
                top, *inner = leaves[own[name]]
                column = functools.reduce(_member, inner, batch[top])
                with naming_column(name):
                    columns[name] = simplified(column, request.spell(name), batch.field(top))
            else:  # from a folder's name, or in other files only
                columns[name] = pa.repeat(scalar(hive.get(own.get(name, ""), "")), len(batch))
        yield columns, len(batch)


@contextmanager
def _opened(path: Path, content: Path | IO[bytes]) -> Iterator[Any]:
    from pyarrow.parquet import ParquetFile

    try:  # INT96 times would be read as nanoseconds, in which the year 9999 overflows
        with ParquetFile(
            content, buffer_size=BLOCK_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us"
        ) as file:
            yield file
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        which = str(path) if content is path else "the file"
        raise InputError(f"{which} is truncated, damaged or not Parquet ({error})") from None


def _leaves(fields: Any, above: tuple[str, ...] = ()) -> dict[str, tuple[str, ...]]:
    """The path of each column, named as in JSON Lines where it is nested."""
    leaves: dict[str, tuple[str, ...]] = {}
    for field in fields:
        path = (*above, field.name)
        if pa.types.is_struct(field.type) and not is_of_pandas(field):
            leaves |= _leaves(field.type, path)
        else:
            leaves[".".join(path[1:] if above == ("channels",) else path)] = path
            if pa.types.is_struct(
                getattr(field.type, "value_type", field.type)
            ) and not is_of_pandas(field):
                leaves |= _leaves(field.type.value_type, path)  # a list of objects
    return leaves


def _member(column: pa.Array, key: str) -> pa.Array:
    """One field of a column of objects, or a list of it for each list of objects."""
    if pa.types.is_struct(column.type):
        return pc.struct_field(column, [key])
    sizes = arrays.to_numpy(column.value_lengths().cast(pa.int64()), np.int64)
    return arrays.lists(_member(column.flatten(), key), sizes)


def _hive_values(path: Path) -> dict[str, str]:
    values = {}
    for folder in path.absolute().parents:
        key, equals, value = map(unquote, folder.name.partition("="))
        if not equals:
            break
        values[key] = "" if value == _HIVE_NULL else value
    return values


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".parquet", ".pq") or file.read(4) == b"PAR1"


def natural_order(path: Path) -> list[Any]:
    """A key that sorts `part-2` before `part-10`."""
    return [int(s) if i % 2 else s for i, s in enumerate(re.split("([0-9]+)", path.as_posix()))]
