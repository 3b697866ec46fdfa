"""Time order, batches, and pipes."""

import gzip
import io
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from streamcat.channels.registry import new_channel
from streamcat.logs import LogFormat, open_log, order

X = [new_channel("x", "categorical")]
SIZE = 3000
TIMES = {
    "sorted": lambda random: np.arange(SIZE) // 7,
    "reversed": lambda random: -(np.arange(SIZE) // 7),
    "all tied": lambda random: np.zeros(SIZE),
    "many ties": lambda random: random.integers(5, size=SIZE),
    "by entity": lambda random: np.arange(SIZE) % 400,
    "nearly sorted": lambda random: np.arange(SIZE) + random.integers(90, size=SIZE),
    "with a wild one": lambda random: np.append(random.random(SIZE - 2), [1e308, -1e308]),
}


@pytest.mark.parametrize("fan_in", [3, 128])
@pytest.mark.parametrize("times", TIMES)
def test_the_external_sort_is_a_stable_sort(read, monkeypatch, times, fan_in):
    monkeypatch.setattr("streamcat.logs.source.BLOCK_BYTES", 1000)
    monkeypatch.setattr(order, "MEMORY_BYTES", 4000)
    monkeypatch.setattr(order, "FAN_IN", fan_in)
    time = TIMES[times](np.random.default_rng(0)).tolist()
    text = "t,x\n" + "".join(f"{t},{i}\n" for i, t in enumerate(time))
    log = read(text, time="t", categorical="x")
    assert list(map(int, log["x"])) == sorted(range(SIZE), key=time.__getitem__)


@pytest.mark.parametrize("time", [None, "t"])
def test_batches_are_full_and_progress_rises(tmp_path, time):
    (tmp_path / "log").write_text("t,x\n" + "".join(f"{-i},label\n" for i in range(200_000)))
    with open_log(tmp_path / "log", X, LogFormat(time=time)) as log:
        sizes, fractions = zip(*[(len(batch), log.fraction) for batch in log], strict=True)
    assert sizes == (65_536, 65_536, 65_536, 3392)
    assert list(fractions) == sorted(fractions)
    assert fractions[-1] == 1


@pytest.fixture
def pipe(monkeypatch):
    """The writing end of standard input."""
    reading, writing = os.pipe()
    with open(reading) as stdin, open(writing, "wb", buffering=0) as feed:
        monkeypatch.setattr(sys, "stdin", stdin)
        yield feed


@pytest.mark.parametrize(
    ("first", "second"),
    [(b"x\na\n", b"b\n"), (b"y,x\r\n1,a\r\n2,", b"b\r\n"), (b'{"x":"a"}\n', b'{"x":"b"}\n')],
)
def test_a_pipe_yields_what_has_arrived(pipe, first, second):
    rescue = threading.Timer(20, pipe.close)  # so that waiting fails the test instead of hanging it
    rescue.start()
    pipe.write(first)
    with open_log("-", X) as log:
        batches = iter(log)
        assert next(batches).channels["x"].tolist() == ["a"]
        pipe.write(second)
        assert next(batches).channels["x"].tolist() == ["b"]
        assert log.fraction is None
    rescue.cancel()


def test_a_compressed_pipe_is_sorted(pipe):
    pipe.write(gzip.compress(b"t,x\n02/01/2024,b\n01/01/2024,a\n13/01/2024,c\n"))
    pipe.close()
    with open_log("-", X, LogFormat(time="t")) as log:
        assert log.read_all().channels["x"].tolist() == ["a", "b", "c"]


def test_standard_input_from_memory(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"x\na\n")))
    with open_log("-", X) as log:
        assert log.read_all().channels["x"].tolist() == ["a"]


def test_csv_to_parquet_does_not_import_pandas(tmp_path):
    (tmp_path / "log").write_text('e;t;x;n\na;13.1.2024;"b";1,0\n;;;\na;14.1.2024; ;-1\nb\n')
    script = """
import sys
from streamcat.engine.settings import Settings
from streamcat.logs import LogFormat, open_log, open_results
channels = Settings(categorical="x", count="n").channels
with open_log("log", channels, LogFormat(entity="e", time="t")) as log:
    assert len(log.read_all()) == 2
for name in ("out.parquet", "out.csv"):
    with open_results(name, Settings(count="n")):
        pass
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
