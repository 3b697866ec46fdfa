import io
import math

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamcat.engine.settings import Settings
from streamcat.logs import LogFormat, open_log


class Read:
    """What came of reading a log."""

    def __init__(self, path, *, categorical=(), count=(), numbers=(), options=None, **how):
        bins = {name: [0] for name in numbers}
        channels = Settings(categorical=categorical, count=count, bins=bins).channels
        self.told = []
        with open_log(
            path, channels, LogFormat(**how), report=self.told.append, **(options or {})
        ) as log:
            batch = log.read_all()
        self.rejected = log.rejected
        self.entity = batch.entity.tolist()
        self.time = _plain(batch.time)
        self.channels = {name: _plain(column) for name, column in batch.channels.items()}
        self.events = list(zip(self.entity, self.time, *self.channels.values(), strict=True))
        self.report = "\n".join(self.told)

    def __getitem__(self, name):
        return self.channels[name]


def _plain(column):
    return [None if isinstance(v, float) and math.isnan(v) else v for v in column.tolist()]


@pytest.fixture
def read(tmp_path):
    """Read a path, or some text or bytes as the content of a file."""

    def read(content, name="log", **how):
        if isinstance(content, str | bytes):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / name
        return Read(content, **how)

    return read


@pytest.fixture
def parquet():
    """Arrow columns, or a pandas frame, as the bytes of a Parquet file."""

    def parquet(table, **options):
        pq.write_table(pa.table(table), file := io.BytesIO(), **options)
        return file.getvalue()

    return parquet


@pytest.fixture
def small_blocks(monkeypatch):
    """Make every row and character fall across the edges of blocks."""
    monkeypatch.setattr("streamcat.logs.source.BLOCK_BYTES", 23)
    monkeypatch.setattr("streamcat.logs.files.delimited.SAMPLE_ROWS", 5)
    monkeypatch.setattr("streamcat.logs.files.jsonl._FIRST_LINES", 1)
