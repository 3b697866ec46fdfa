"""Writing results as JSON Lines, CSV or Parquet."""

import gzip
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, Protocol, cast

import numpy as np
import pyarrow as pa

from streamcat.engine.settings import Settings
from streamcat.errors import InputError
from streamcat.formats.limits import BATCH_EVENTS
from streamcat.formats.results.csv_lines import csv_blocks, csv_header
from streamcat.formats.results.lines import FEW_EVENTS, json_blocks
from streamcat.formats.results.table import CODED, coded_table
from streamcat.logs.output import StrPath, atomic_output, check_output
from streamcat.results.events import Results

_KINDS = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet"}
_KINDS |= dict.fromkeys((".jsonl", ".ndjson", ".json", ".txt", ".out", ""), "jsonl")
_DELIMITERS = {"csv": ",", "tsv": "\t"}
_TEXT_BYTES = 2**23  # about as much text is put together at once


class ResultWriter(Protocol):
    """What `open_results` gives."""

    def write(self, results: Results) -> None:
        """Add the results to the output."""


@contextmanager
def open_results(
    path: StrPath,
    settings: Settings,
    *,
    inputs: Iterable[StrPath | None] = (),
    live: bool = False,
) -> Iterator[ResultWriter]:
    """Write results in the format that the suffix names; `-` is JSON Lines on standard output.

    The file gets its name only if the block succeeds, and may be none of the `inputs`. With
    `live`, JSON Lines and CSV appear under that name at once, in whole lines.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with open_results(Path(folder, "out.csv"), Settings(count=["alarms"])):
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
        writer = _Parquet(file, stack) if kind == "parquet" else _Lines(file, kind)
        yield writer
        writer.finish(Results.empty(settings.channels, settings.risks, settings.shadow))


class _Lines:
    def __init__(self, file: IO[bytes], kind: str) -> None:
        self._file, self._delimiter = file, _DELIMITERS.get(kind)
        self._started = False

    def write(self, results: Results) -> None:
        if len(results):
            self._start(results)
            rows, delimiter = _rows_at_once(results), self._delimiter
            blocks = (
                csv_blocks(results, delimiter, rows) if delimiter else json_blocks(results, rows)
            )
            for block in blocks:
                self._file.write(block)
        self._file.flush()

    def finish(self, nothing: Results) -> None:
        self._start(nothing)

    def _start(self, results: Results) -> None:
        if self._delimiter and not self._started:
            self._file.write(csv_header(results, self._delimiter))
        self._started = True


def _rows_at_once(results: Results) -> int:
    """How many of these results make about `_TEXT_BYTES` of text."""
    if len(results) <= FEW_EVENTS:
        return FEW_EVENTS
    line_bytes = 100.0 + 10 * len(results.channels)
    for channel in results.channels.values():
        line_bytes += 200 * (1.0 - np.isnan(channel.p).mean())
        if channel.label_sets:
            line_bytes += sum(
                25 + len(label) for label in channel.label_sets[channel.label_set.max()]
            )
    return max(int(_TEXT_BYTES / line_bytes), FEW_EVENTS)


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
        if len(self._held) > 1:  # a row group has one dictionary
            table = table.unify_dictionaries()
        if self._writer is None:
            # Probabilities neither repeat nor compress, and trying costs more than writing them.
            coded = [f.name for f in table.schema if f.type in (CODED, pa.int64())]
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
