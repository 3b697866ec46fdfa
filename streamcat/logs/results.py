"""Writing results as JSON Lines, CSV or Parquet."""

import gzip
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol, cast

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.engine.results import Results
from streamcat.engine.settings import Channel
from streamcat.errors import InputError
from streamcat.logs import arrays
from streamcat.logs.limits import BATCH_EVENTS
from streamcat.logs.output import StrPath, atomic_output, check_output
from streamcat.logs.spreadsheet import defuse
from streamcat.logs.table import coded_table, no_results

_KINDS = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet"}
_KINDS |= dict.fromkeys((".jsonl", ".ndjson", ".json", ".txt", ".out", ""), "jsonl")
_JSON_EVENTS = 256  # so few dicts stay in the cache and die young
_CSV_EVENTS = 8192


class ResultWriter(Protocol):
    """What `open_results` gives."""

    def write(self, results: Results) -> None:
        """Add the results to the output."""


@contextmanager
def open_results(
    path: StrPath,
    channels: Sequence[Channel],
    *,
    inputs: Iterable[StrPath | None] = (),
    live: bool = False,
) -> Iterator[ResultWriter]:
    """Write results in the format that the suffix names; `-` is JSON Lines on standard output.

    The file gets its name only if the block succeeds, and may be none of the `inputs`. With
    `live`, JSON Lines and CSV appear under that name at once, in whole lines.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with open_results(Path(folder, "out.csv"), [Channel("alarms", "count")]):
    ...         pass
    ...     Path(folder, "out.csv").read_text()[:39]
    'entity,n,time,alerts,flags,alarms.value'
    """
    name = Path(path).name.lower()
    kind = _KINDS.get(Path(name.removesuffix(".gz")).suffix)
    if kind is None:
        raise InputError(f"cannot tell the format of {path}: end it in .jsonl, .csv or .parquet")
    with ExitStack() as stack:
        if os.fspath(path) == "-":
            sys.stdout.flush()
            file: IO[bytes] = sys.stdout.buffer
        elif live and kind != "parquet":
            check_output(path, inputs)
            file = stack.enter_context(open(path, "wb"))
        else:
            file = stack.enter_context(stack.enter_context(atomic_output(path, inputs)).open("wb"))
        if name.endswith(".gz"):
            packed = gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0)
            file = cast(IO[bytes], stack.enter_context(packed))
        if kind == "jsonl":
            yield _JsonLines(file)
            return
        writer = _Parquet(file, stack) if kind == "parquet" else _Delimited(file, kind)
        yield writer
        writer.finish(no_results(channels))


class _JsonLines:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def write(self, results: Results) -> None:
        for start in range(0, len(results), _JSON_EVENTS):
            events = results.part(start, start + _JSON_EVENTS).to_dicts()
            self._file.write(b"\n".join([*map(orjson.dumps, events), b""]))
        self._file.flush()


class _Parquet:
    def __init__(self, file: IO[bytes], stack: ExitStack) -> None:
        self._file, self._stack = file, stack
        self._writer: Any = None
        self._held: list[pa.Table] = []  # small batches would make tiny row groups
        self._size = 0

    def write(self, results: Results) -> None:
        if len(results):
            self._held.append(coded_table(results))
            self._size += len(results)
        if self._size >= BATCH_EVENTS // 2 or len(self._held) >= 1024:
            self._flush()

    def finish(self, nothing: Results) -> None:
        if self._writer is None and not self._held:
            self._held.append(coded_table(nothing))
        if self._held:
            self._flush()

    def _flush(self) -> None:
        from pyarrow.parquet import ParquetWriter

        table = pa.concat_tables(self._held)
        if self._writer is None:
            # Probabilities neither repeat nor compress, and trying costs more than writing them.
            coded = [f.name for f in table.schema if f.type in (_CODED, pa.int64())]
            self._writer = ParquetWriter(
                self._file,
                table.schema,
                use_dictionary=coded,
                compression="none",
                write_statistics=["time"],
                store_schema=False,  # readers then see plain strings
            )
            self._stack.enter_context(self._writer)
        self._writer.write_table(table)
        self._held, self._size = [], 0


_CODED = pa.dictionary(pa.int32(), pa.string())


class _Delimited:
    def __init__(self, file: IO[bytes], kind: str) -> None:
        self._file, self._delimiter = file, "\t" if kind == "tsv" else ","
        self._started = False

    def write(self, results: Results) -> None:
        for start in range(0, len(results), _CSV_EVENTS):
            self._write(coded_table(results.part(start, start + _CSV_EVENTS)))
        self._file.flush()

    def finish(self, nothing: Results) -> None:
        if not self._started:
            self._write(coded_table(nothing))

    def _write(self, table: pa.Table) -> None:
        if not self._started:
            self._file.write(self._delimiter.join(map(_cell, table.column_names)).encode() + b"\n")
            self._started = True
        cells = [_cells(arrays.single(column)) for column in table.columns]
        lines = pc.binary_join_element_wise(
            *cells, arrays.scalar(self._delimiter), null_handling="replace"
        )
        self._file.write(arrays.uncut(_between("", lines, "\n"))[0])


def _cells(column: pa.Array) -> pa.Array:
    """A column as CSV cells, with its lists in JSON."""
    if column.type == _CODED:
        used = pc.dictionary_encode(column.indices)
        texts = column.dictionary.take(used.dictionary).to_pylist()
        return arrays.strings(list(map(_cell, texts))).take(used.indices)
    if not pa.types.is_list(column.type):
        return _numerals(column)
    if pa.types.is_struct(column.type.value_type):
        raised = np.diff(arrays.to_numpy(column.offsets, np.int32)) > 0
        alerts = column.filter(arrays.to_arrow(raised)).to_pylist()
        texts = arrays.strings([_cell(json.dumps(own, ensure_ascii=False)) for own in alerts])
        return texts.take(arrays.to_arrow(np.cumsum(raised) - 1, raised))
    lists = pa.ListArray.from_arrays(column.offsets, _numerals(column.values))
    cells = _between('"[', pc.binary_join(lists, arrays.scalar(",")), ']"')
    return arrays.blank_out(cells, ~arrays.is_valid(column))


def _numerals(numbers: pa.Array) -> pa.Array:
    """The shortest text that reads back as each number; orjson finds it faster than Arrow."""
    if numbers.type != pa.float64() or not len(numbers):
        return numbers.cast(pa.string())
    listed = orjson.dumps(arrays.to_numpy(numbers, np.float64), option=orjson.OPT_SERIALIZE_NUMPY)
    text = pc.split_pattern(arrays.cut(listed[1:-1], np.array([len(listed) - 2])), ",").values
    return arrays.blank_out(text, ~arrays.is_valid(numbers))


def _between(before: str, text: pa.Array, after: str) -> pa.Array:
    return pc.binary_join_element_wise(
        arrays.scalar(before), text, arrays.scalar(after), arrays.scalar("")
    )


def _cell(text: str) -> str:
    if text.isalnum():
        return text
    text = defuse(text)
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in '",;\t\r\n') else text
