"""A log as batches of events. This first version holds a CSV or Parquet file in memory."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from streamcat.engine.batch import SOLE_ENTITY, Batch, Column, Problem, Text
from streamcat.engine.settings import Channel
from streamcat.errors import InputError
from streamcat.logs.format import LogFormat


class Log:
    def __init__(self, batch: Batch, rejected: int) -> None:
        self._batch, self.rejected = batch, rejected
        self.fraction: float | None = None

    def __iter__(self) -> Iterator[Batch]:
        for start in range(0, len(self._batch), 65_536):
            yield self._batch[start : start + 65_536]

    def read_all(self) -> Batch:
        return self._batch


def partitions(path: Any) -> list[Path]:
    return sorted(Path(path).rglob("*.parquet")) if Path(path).is_dir() else [Path(path)]


@contextmanager
def open_log(path: Any, channels: Sequence[Channel], how: LogFormat | None = None) -> Iterator[Log]:
    how = how or LogFormat()
    if str(path).endswith(".parquet") or Path(path).is_dir():
        table = pa.parquet.read_table(path)
    else:
        text = [how.entity or "", *(c.name for c in channels if c.kind == "categorical")]
        options = pa.csv.ConvertOptions(column_types=dict.fromkeys(text, pa.string()))
        table = pa.csv.read_csv(sys.stdin.buffer if path == "-" else path, convert_options=options)
    batch, problems = batch_from_table(table, channels, how.entity, how.time)
    yield Log(batch[np.argsort(batch.time, kind="stable")], len({p.row for p in problems}))


def batch_from_table(
    table: Any, channels: Sequence[Channel], entity: str | None = None, time: str | None = None
) -> tuple[Batch, list[Problem]]:
    table = pa.table(table)
    for name in filter(None, [entity, time, *(c.name for c in channels)]):
        if name not in table.column_names:
            raise InputError(f"there is no column {name!r}")

    def text(name: str) -> Text:
        return Text.of(v or None for v in table[name].cast(pa.string()).to_pylist())

    columns: dict[str, Column] = {}
    problems = []
    for channel in channels:
        if channel.kind == "categorical":
            columns[channel.name] = text(channel.name)
            continue
        values = columns[channel.name] = np.array(table[channel.name].to_pylist(), float)
        if channel.kind == "count":
            for row in np.flatnonzero((values < 0) | (values % 1 > 0)).tolist():
                problems.append(Problem(row, channel.name, "is not a count"))
                values[row] = np.nan
    times = np.full(len(table), np.nan)
    if time:
        column = table[time]
        if pa.types.is_temporal(column.type):
            times = column.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy() / 1e6
        else:
            times = np.array(column.to_pylist(), float)
    who = text(entity) if entity else Text([SOLE_ENTITY], np.zeros(len(table), np.int32))
    return Batch(who, times, columns)[who.codes >= 0], problems
